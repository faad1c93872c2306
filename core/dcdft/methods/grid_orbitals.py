"""Orbitals of the whole system on the global grid, of which each rank works out the values at some points."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from dcdft.base.arrays import Array, Shape
from dcdft.base.parallel.communicator import Communicator
from dcdft.grids.grid import Box
from dcdft.linalg.spread import Spread
from dcdft.methods.ownership import Ownership
from dcdft.plan.partition import Partition

# The numbers of some points in the flattened grid, and the values there (points, states).
Piece = tuple[Array, Array]


@dataclass(frozen=True, eq=False)
class GridOrbitals:
    """Unit vectors. The pieces of all `holders` cover the grid once."""

    shape: Shape
    count: int
    dtype: np.dtype
    holders: Communicator
    pieces: Callable[[slice], Iterator[Piece]]  # this rank's, of some states; not collective

    @classmethod
    def by_rows(cls, shape: Shape, vectors: Array, spread: Spread) -> "GridOrbitals":
        def pieces(states: slice) -> Iterator[Piece]:
            first = 0 if spread.is_whole else spread.rows.start
            yield first + np.arange(len(vectors)), vectors[:, states]

        return cls(shape, vectors.shape[1], vectors.dtype, spread.comm, pieces)

    @classmethod
    def by_cores(
        cls, partition: Partition, ownership: Ownership, count: int, dtype: np.dtype,
        on_core: Callable[[int, Box, slice], Array],
    ) -> "GridOrbitals":  # fmt: skip
        """on_core(domain, its core, states) gives the values there."""

        def pieces(states: slice) -> Iterator[Piece]:
            for i in ownership.owned:
                core = partition.core_box(i)
                yield np.ravel_multi_index(np.ix_(*core.planes), partition.grid.shape).ravel(), on_core(i, core, states)

        return cls(partition.grid.shape, count, dtype, ownership.comm, pieces)

    def __call__(self, states: slice) -> Array:
        """Some of them whole, on every rank: (nx, ny, nz, states). Collective."""
        whole = np.zeros((np.prod(self.shape), len(range(self.count)[states])), self.dtype)
        for points, values in self.pieces(states):
            whole[points] = values
        return self.holders.sum(whole).reshape(*self.shape, -1)
