"""The dipole of a periodic cell, for the methods that have the full states of the whole system at Γ."""

import numpy as np

from dcdft.base.arrays import Array
from dcdft.base.units import HARTREE
from dcdft.methods.conventional.phases import electron_phases
from dcdft.methods.conventional.solver import ConventionalSolver
from dcdft.methods.recombined.solver import RecombinedSolver
from dcdft.plan.choices import Plan
from dcdft.result import band_gap
from dcdft.scf.loop import Electrons

_NARROWEST_GAP = 0.05 / HARTREE  # below which it is a matter of chance which states are full


def periodic_dipole(plan: Plan, solver: Electrons) -> Array | None:
    """Σ Z R - ∫ n r along the periodic axes, (3,), in atomic units. None without states or a gap. Collective.

    It is defined only up to whole cell vectors, and is given within half of each from zero.
    """
    axes = np.flatnonzero(plan.grid.periodic).tolist()
    if not axes or plan.embedding or any(channel.kpoint.any() for channel in plan.channels):
        return None
    if not isinstance(solver, ConventionalSolver | RecombinedSolver) or _lacks_gap(plan, solver):
        return None
    if isinstance(solver, ConventionalSolver):
        phases: Array | None = electron_phases(solver, axes)
    else:
        phases = solver.basis_solve.electron_phases(axes)
    if phases is None:
        return None
    ions, cell = solver.ions, solver.ions.grid.cell
    moment = ions.valences @ ions.positions + (ions.valences.sum() - plan.electrons) * plan.origin
    fractions = (moment @ np.linalg.inv(cell))[axes] - phases / (2 * np.pi)
    return (fractions - np.round(fractions)) @ cell[axes]


def _lacks_gap(plan: Plan, solver: Electrons) -> bool:
    """Localised states have no levels, but watch their gap themselves."""
    if (states := solver.states(thorough=False)) is None:
        return False
    levels, occupations = states
    electrons = [[filled * 2 / plan.spins] for filled in occupations]
    gap = band_gap([[each] for each in levels], electrons, plan.occupier.fixes_moment)
    in_full_states = sum(int((filled > 0.5).sum()) for filled in occupations) * 2 / plan.spins
    return abs(in_full_states - plan.electrons) > 1e-6 or (gap is not None and gap < _NARROWEST_GAP)
