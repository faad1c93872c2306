"""Reading trajectories one frame at a time, for the analyses."""
