"""The levels that [lcfo] asks for, and how they are found in a basis of domain functions."""

from dataclasses import dataclass

import numpy as np

from dcdft.base.arrays import Array
from dcdft.base.units import HARTREE
from dcdft.methods.domain_matrix import DomainMatrix
from dcdft.plan.choices import Plan

_DENSE_UP_TO = 10_000  # basis functions
_DEFAULT_WINDOW = 1.5 / HARTREE  # to each side of the Fermi level, for the iterative solver
_WINDOW_TOLERANCE = 1e-4  # residual norm of that solver's states
# Fragment functions that the cut left without an energy pile up at the shift. Stay this far below them, in hartree.
_WINDOW_CLEARANCE, _DENSE_CLEARANCE = 2e-3, 1e-4


@dataclass(frozen=True)
class LevelRange:
    plan: Plan
    fermi_level: float

    @property
    def high(self) -> float:
        """Up to which all states are wanted."""
        lcfo = self.plan.settings.lcfo
        return self.fermi_level + (lcfo.window[1] if lcfo.window else lcfo.energy_cut / 2) / HARTREE

    @property
    def window(self) -> tuple[float, float]:
        """Of the states that the iterative solver finds."""
        if given := self.plan.settings.lcfo.window:
            return self.fermi_level + given[0] / HARTREE, self.high
        return self.fermi_level - _DEFAULT_WINDOW, min(self.high, self.fermi_level + _DEFAULT_WINDOW)

    def is_window(self, size: int) -> bool:
        """Whether a basis of this size is solved only within the window."""
        solver = self.plan.settings.lcfo.solver
        return solver == "iterative" or (solver == "auto" and size > _DENSE_UP_TO)

    def solve(
        self, matrix: DomainMatrix, shift: float | None = None, bottom: float | None = None
    ) -> tuple[Array, dict[int, Array], bool]:
        """The states up to `high` and one more, or those in the window. And whether it was the first.

        A matrix of fragment orbitals measures its levels from a `shift`, and knows a `bottom` below them.
        """
        zero, ceiling = (0.0, np.inf) if shift is None else (shift, 0.0)
        if is_window := self.is_window(matrix.size):
            window = self.window[0] - zero, min(self.window[1] - zero, ceiling - _WINDOW_CLEARANCE)
            levels, rows = matrix.states_in(window, bottom, _WINDOW_TOLERANCE)
        else:
            levels, rows = matrix.states_through(min(self.high - zero, ceiling - _DENSE_CLEARANCE))
        return levels + zero, rows, not is_window
