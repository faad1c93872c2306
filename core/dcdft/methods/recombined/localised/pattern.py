"""Which pairs of domains a sparse matrix has blocks for."""

from collections.abc import Callable, Iterable
from functools import cached_property
from itertools import product

import numpy as np

from dcdft.base.arrays import Array
from dcdft.methods.ownership import Halo, Ownership
from dcdft.plan.partition import Partition


class Pattern:
    """columns_of(domain) gives the blocks in its row, in ascending order."""

    def __init__(self, ownership: Ownership, columns_of: Callable[[int], Array]) -> None:
        self.ownership, self.columns_of = ownership, columns_of
        self.mine = np.array(ownership.mine)
        self.firsts, self.columns = self.listed(self.mine)
        self._around: dict[bytes, tuple[Array, Array]] = {}

    def listed(self, rows: Iterable[int]) -> tuple[Array, Array]:
        """Where each of some rows begins in the list of their columns, and that list."""
        lists = [self.columns_of(i) for i in rows]
        return np.cumsum([0, *map(len, lists)]), np.concatenate(lists).astype(np.intp)

    def listed_around(self, other: "Pattern") -> tuple[Array, Array]:
        """`listed`, for the domains that another pattern reaches from this rank's."""
        if (key := other.near.tobytes()) not in self._around:
            self._around[key] = self.listed(other.near)
        return self._around[key]

    @cached_property
    def near(self) -> Array:
        """The domains in any of this rank's rows."""
        return np.unique(self.columns)

    @cached_property
    def halo(self) -> Halo:
        """Collective the first time."""
        return Halo(self.ownership, self.near.tolist())

    def among(self, other: "Pattern") -> Array:
        """For each block, whether another pattern has it too."""
        rows = range(len(self.mine))
        return np.concatenate([np.isin(self.columns[self.of_row(r)], other.columns[other.of_row(r)]) for r in rows])

    def of_row(self, row: int) -> slice:
        return slice(self.firsts[row], self.firsts[row + 1])


class Ball(Pattern):
    """The domains whose centres lie within a radius of each other."""

    def __init__(self, partition: Partition, ownership: Ownership, radius: float) -> None:
        self.radius, self._partition = radius, partition
        self.steps = partition.steps_within(radius)
        self.core_vectors = partition.core_vectors
        super().__init__(ownership, lambda i: self._neighbours(i)[0])

    def _neighbours(self, i: int) -> tuple[Array, Array]:
        """The domains, and the shortest step (domains, 3) from domain i to each."""
        counts, periodic = np.array(self._partition.counts), np.array(self._partition.grid.periodic)
        places = self.steps + np.unravel_index(i, counts)
        inside = (periodic | ((places >= 0) & (places < counts))).all(axis=1)
        domains, first = np.unique(np.ravel_multi_index(places[inside].T, counts, mode="wrap"), return_index=True)
        return domains, self.steps[inside][first]

    @cached_property
    def offsets(self) -> Array:
        """From the domain of each block's column to that of its row, (blocks, 3), bohr."""
        return -np.vstack([self._neighbours(i)[1] for i in self.mine]) @ self.core_vectors

    @cached_property
    def squared_distances(self) -> Array:
        return np.square(self.offsets).sum(axis=1)

    @property
    def is_complete(self) -> bool:
        """Whether it joins all domains."""
        corners = product(*((0, count - 1) for count in self._partition.counts))
        return all(len(self.columns_of(self._partition.index(place))) == len(self._partition) for place in corners)
