"""States of the whole system from its Hamiltonian in a basis of domain functions, of which no rank holds all."""

import numpy as np
from numpy.typing import DTypeLike

from dcdft.base.arrays import Array
from dcdft.linalg.block_matrix import BlockMatrix, DomainOperator, Halves, row_slices
from dcdft.linalg.spread_eigenstates import lowest_eigenstates
from dcdft.linalg.window import states_in_window
from dcdft.methods.ownership import Halo, Ownership
from dcdft.methods.spread_matrix import SpreadMatrix, whole_rows


class DomainMatrix:
    """A rank gives the rows of the domains that it owns, and gets the states' coefficients on those.

    Making one is collective, and so is every method.
    """

    def __init__(self, halves: Halves, ownership: Ownership, dtype: DTypeLike) -> None:
        self._ownership, self._dtype = ownership, np.dtype(dtype)
        self._halves = {i: halves[i] for i in ownership.owned}
        self._sizes = dict(enumerate(ownership.of_all({i: len(row[i]) for i, row in self._halves.items()}).tolist()))
        self.size = sum(self._sizes.values())

    def levels(self) -> Array:
        """All of them, in cubic time."""
        return self._diagonalised(self._dtype, 0, -np.inf)[0]

    def states_through(self, highest: float) -> tuple[Array, dict[int, Array]]:
        """Those below a level and the next one, in cubic time."""
        levels, vectors = self._diagonalised(np.promote_types(self._dtype, np.float64), 1, highest)
        slices = row_slices({i: self._sizes[i] for i in self._halves})
        return levels[: vectors.shape[1]], {i: vectors[rows].astype(self._dtype) for i, rows in slices.items()}

    def states_in(
        self, window: tuple[float, float], bottom: float | None, tolerance: float
    ) -> tuple[Array, dict[int, Array]]:
        """By iteration, to a residual norm. `bottom` lies below the spectrum, if that is known."""
        ownership = self._ownership
        matrix: DomainOperator
        if ownership.is_spread:
            matrix = SpreadMatrix(self._halves, ownership, self._sizes)
        else:
            matrix = BlockMatrix(Halo(ownership, self._sizes)(self._halves), ownership.comm)
        levels, vectors = states_in_window(matrix, window, tolerance, bottom)
        return levels, {i: vectors[matrix.slices[i]] for i in ownership.owned}

    def _diagonalised(self, dtype: np.dtype, count: int, highest: float) -> tuple[Array, Array]:
        columns, mine = row_slices(self._sizes), row_slices({i: self._sizes[i] for i in self._halves})
        rows = np.array([row for i in mine for row in range(self.size)[columns[i]]], int)
        strip = np.zeros((len(rows), self.size), dtype)
        for i, blocks in whole_rows(self._halves, self._ownership).items():
            for j, block in blocks.items():
                strip[mine[i], columns[j]] = block
        return lowest_eigenstates(strip, rows, self._ownership.comm, count, highest)
