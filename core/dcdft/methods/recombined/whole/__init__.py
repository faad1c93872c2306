"""Solves the basis for the eigenstates of the whole system."""
