"""Linear algebra on blocks of bands, and eigensolvers for any Hermitian operator. It knows no physics."""
