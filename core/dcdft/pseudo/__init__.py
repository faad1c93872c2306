"""Norm-conserving pseudopotentials: files, the free atom and filtering."""
