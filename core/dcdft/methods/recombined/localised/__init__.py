"""Solves the basis for localised occupied states, at a cost in proportion to the number of atoms."""
