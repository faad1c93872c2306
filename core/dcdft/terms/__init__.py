"""The terms of the energy, one in each module, behind the interface in `term` and listed in `registry`."""
