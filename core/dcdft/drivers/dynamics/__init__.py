"""Moving atoms: molecular dynamics and relaxation."""
