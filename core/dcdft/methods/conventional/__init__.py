"""Conventional DFT, with the orbitals of the undivided system on the grid."""
