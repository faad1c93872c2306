"""Exchange-correlation functionals, and their evaluation on a grid."""
