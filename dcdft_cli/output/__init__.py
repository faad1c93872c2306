"""What the commands print and write: reports, progress, plots and error messages."""
