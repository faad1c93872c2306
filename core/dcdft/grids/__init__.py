"""Real-space grids, their operators and Poisson solvers."""
