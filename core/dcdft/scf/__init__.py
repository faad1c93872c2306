"""The self-consistent loop and its parts."""
