"""Orbital-free DFT: the kinetic energy as a functional of the density alone."""
