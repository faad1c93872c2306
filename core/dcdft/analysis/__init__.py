"""Tables from states, fields and trajectories, in user units."""
