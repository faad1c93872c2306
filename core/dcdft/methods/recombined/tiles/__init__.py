"""Solves the basis tile by tile."""
