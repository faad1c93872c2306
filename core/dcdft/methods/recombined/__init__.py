"""Recombined divide and conquer: the whole system, solved in a basis of domain functions."""
