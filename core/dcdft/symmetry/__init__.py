"""The symmetry of a crystal, and the work that it saves."""
