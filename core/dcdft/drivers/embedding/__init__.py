"""A quantum region in a classical metal: Choly, Lu, E and Kaxiras, "Multiscale simulations in simple metals"."""
