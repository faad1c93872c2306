"""Orbitals of a domain's own on the grid, and plain and lean DC, which join their densities."""
