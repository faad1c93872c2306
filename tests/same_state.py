"""How far two ground states of one input may differ, if they differ only in the order of their sums."""

import numpy as np

from dcdft.base.units import BOHR, HARTREE

ROUNDING = np.finfo(np.float32).eps
COULOMB = HARTREE * BOHR  # e² in eV Å
VALENCE, BOND = 4, 2.35  # of silicon; Å


def assert_same_state(first, second, plan):
    """Each SCF may leave a share `plan.tolerance` of the electrons misplaced, so the two differ by twice that.

    The forces' error is of first order: an atom feels its share of that charge from a bond's length away.
    The energy's is of second order: it is the self-energy of those shares. Rounding adds to it in proportion to
    the size of the terms, once for each of the two runs.
    """
    misplaced = 2 * plan.tolerance * VALENCE  # for each atom
    rounding = 2 * ROUNDING * sum(map(abs, first["energy_terms"].values()))
    energy_limit = rounding + len(plan.system) * COULOMB * misplaced**2 / BOND
    force_limit = COULOMB * VALENCE * misplaced / BOND**2
    energy, force = first["free_energy"] - second["free_energy"], np.subtract(first["forces"], second["forces"])
    assert abs(energy) < energy_limit, (energy, energy_limit)
    assert abs(force).max() < force_limit, (abs(force).max(), force_limit)
