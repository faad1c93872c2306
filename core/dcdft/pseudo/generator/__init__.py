"""Troullier-Martins pseudopotentials, from the all-electron atom."""
