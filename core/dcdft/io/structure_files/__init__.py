"""One reader for each format of structure file. `formats` chooses among them."""
