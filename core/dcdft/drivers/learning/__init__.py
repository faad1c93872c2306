"""A force field that is learned from DFT during dynamics."""
