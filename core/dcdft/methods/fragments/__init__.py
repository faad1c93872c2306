"""Conventional, plain and lean DFT, in which each domain has orbitals of its own on the grid."""
