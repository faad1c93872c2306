"""When an SCF is done, and how exactly its orbitals must be solved on the way."""

from dataclasses import dataclass

import numpy as np

from dcdft.base.arrays import Array
from dcdft.base.units import BOHR, HARTREE
from dcdft.errors import warn
from dcdft.plan.choices import Plan
from dcdft.scf.far_field import first_moment
from dcdft.terms.registry import Terms

# The orbitals are solved for an expected residual, which is held within these limits.
_LOWEST_EXPECTED = 2  # tolerances; solving more exactly would not end the SCF sooner
_FASTEST_RISE = 2  # per iteration, so that one bad step does not undo the orbitals
# In tolerances. A small residual means little if the orbitals were solved for a much larger one.
_HIGHEST_TRUSTED = 20

# In a long cell, a residual that is too small to matter to the energy still tilts the potential, and every level
# with it.
_STEADY_POTENTIAL = 0.1 / HARTREE
_UNSCREENED_SHARE = 0.1  # of the tilt, which is left as the levels' error
# The residual's dipole makes a step in the potential across the box: at most 0.05 eV at low accuracy.
_STEP_PER_TOLERANCE = 100 / HARTREE
_TIGHTENING = 3
_TIGHTEST = 1e-5  # the tolerance that single precision is known to reach


@dataclass(frozen=True)
class Start:
    """What is known about the starting point."""

    residual: float = 0.2  # to expect at the first iteration; this is typical of a sum of free atoms
    orbital_tolerance: float = 0.03  # the orbitals' residual norm to aim for, per unit of density residual


class Convergence:
    """Follows one SCF. A residual is ∫|ρ_out - ρ_in| per electron."""

    def __init__(self, plan: Plan, terms: Terms, start: Start) -> None:
        self._plan, self._terms, self._start = plan, terms, start
        self._tolerance, self._expected = plan.tolerance, start.residual

    @property
    def orbital_tolerance(self) -> float:
        """For the next iteration."""
        return self._start.orbital_tolerance * max(self._expected, _LOWEST_EXPECTED * self._tolerance)

    def judge(self, residual: float, difference: Array, solver_settled: bool) -> bool:
        """Take an iteration's outcome, with difference = ρ_out - ρ_in. Returns whether it is the last."""
        density_is_steady = residual < self._tolerance
        orbitals_were_exact = self._expected < _HIGHEST_TRUSTED * self._tolerance
        self._expected = min(residual, _FASTEST_RISE * self._expected)
        if not (density_is_steady and orbitals_were_exact and solver_settled):
            return False
        complaint = self._unsettled(difference.sum(axis=0))
        tightest = _TIGHTEST / 10 if self._plan.for_curvature else _TIGHTEST  # which starts at _TIGHTEST
        if complaint and self._tolerance > tightest and not self._plan.settings.scf.tolerance:
            self._tolerance = max(min(self._tolerance, residual) / _TIGHTENING, tightest)
            return False
        if complaint:  # the tolerance is the user's, or at its limit
            warn(f"{complaint} Lower scf.tolerance.")
        return True

    def _unsettled(self, difference: Array) -> str | None:
        """What the run reports that a small residual still leaves uncertain, in words."""
        plan, grid = self._plan, self._terms.ions.grid
        if plan.for_levels:
            tilt = float(np.sqrt(grid.mean(self._terms.tools.poisson(difference) ** 2)))
            if tilt > _STEADY_POTENTIAL:
                error = _UNSCREENED_SHARE * tilt * HARTREE
                return f"The potential has not settled, so levels may be off by {error:.2f} eV."
        if not (plan.dynamics or plan.embedding or all(grid.periodic)):
            moment = first_moment(grid, difference, np.zeros(3))
            step = 4 * np.pi * abs(grid.cell @ moment).max() / grid.volume
            if step > _STEP_PER_TOLERANCE * max(plan.tolerance, _TIGHTEST * _TIGHTENING):
                return f"The dipole has not settled, and may be off by {np.linalg.norm(moment) * BOHR:.3f} e·Å."
        return None
