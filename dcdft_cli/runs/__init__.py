"""The work behind each command: output folder, checkpoints and signals."""
