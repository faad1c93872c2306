"""Division of space, and the ways of joining the domains."""
