"""The orthonormal basis of domain functions: how it starts, improves and follows the atoms, and H in it."""
