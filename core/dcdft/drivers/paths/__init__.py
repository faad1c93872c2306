"""The path of least energy between two structures."""
