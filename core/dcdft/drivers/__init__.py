"""Runs a method: for one geometry, along a trajectory, or inside a classical metal."""
