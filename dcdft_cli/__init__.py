"""The dcdft command line."""
