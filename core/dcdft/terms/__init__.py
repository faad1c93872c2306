"""Terms of the energy, each with its potential and forces."""
