"""Ways to get the density from a potential, with or without dividing space."""
