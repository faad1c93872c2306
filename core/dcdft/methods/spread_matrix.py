"""The Hamiltonian in a basis of domain functions, of which each rank holds the rows of its own domains.

The vectors are spread in the same way. All ranks work on one block of bands at a time, and for each product they get
the block's rows on neighbouring domains from the owners of those.
"""

from collections.abc import Callable, Iterable

import numpy as np

from dcdft.base.arrays import Array
from dcdft.base.parallel.communicator import SERIAL
from dcdft.linalg.block_matrix import DomainOperator, Halves, row_slices, start_step
from dcdft.linalg.block_row import BlockRow
from dcdft.linalg.dense import adjoint
from dcdft.linalg.products import for_real_view
from dcdft.linalg.projected_matrix import DomainProjectors
from dcdft.linalg.spread import Spread
from dcdft.methods.ownership import Halo, Ownership

Places = list[tuple[int, Array]]  # for some other ranks, places in this rank's list of projectors


def whole_rows(halves: Halves, ownership: Ownership) -> Halves:
    """The blocks of this rank's rows. The other half of each may come from another rank."""
    outgoing: dict[int, dict[tuple[int, int], Array]] = {}
    for i, row in halves.items():
        for j, block in row.items():
            outgoing.setdefault(ownership.owners[j], {})[i, j] = block
    blocks = {i: dict(row) for i, row in halves.items()}
    for received in ownership.comm.deliver(outgoing).values():
        for (i, j), block in received.items():
            blocks[j][i] = blocks[j][i] + adjoint(block) if i in blocks[j] else adjoint(block)
    return blocks


def _places_by_rank(masks: Iterable[tuple[int, Array]]) -> Places:
    return [(rank, np.flatnonzero(mask)) for rank, mask in masks if mask.any()]


class SharedProjectors:
    """Σ |β⟩ D ⟨β| on this rank's domains. A projector that reaches several ranks gets its ⟨β|ψ⟩ from all of them."""

    def __init__(self, projectors: dict[int, DomainProjectors], ownership: Ownership, near: set[int]) -> None:
        """`near` must have every domain that shares a projector with one of this rank's."""
        self._projectors, self._ownership, comm = projectors, ownership, ownership.comm
        numbers = np.unique(np.concatenate([each.rows for each in projectors.values()]))
        self._count = len(numbers)
        self._places = {i: np.searchsorted(numbers, each.rows) for i, each in projectors.items()}
        neighbours = {ownership.owners[j] for j in near} | {comm.rank}
        lists = sorted(comm.deliver(dict.fromkeys(neighbours, numbers)).items())
        ranks, reached = np.array([rank for rank, _ in lists]), np.array([np.isin(numbers, each) for _, each in lists])
        # The ranks that a projector reaches take turns, by its number, at adding up their parts.
        adders = ranks[(reached.cumsum(axis=0) > numbers % reached.sum(axis=0)).argmax(axis=0)]
        others = [(rank, row) for rank, row in zip(ranks.tolist(), reached, strict=True) if rank != comm.rank]
        self._added_there = _places_by_rank((rank, adders == rank) for rank, _ in others)
        self._added_here = _places_by_rank((rank, row & (adders == comm.rank)) for rank, row in others)

    def _traded(self, projections: Array, outgoing: Places, incoming: Places) -> list[tuple[Array, Array]]:
        """Send some projections, and return the places and values of those that come in."""
        received = {rank: np.empty((len(rows), projections.shape[1]), projections.dtype) for rank, rows in incoming}
        self._ownership.comm.trade([(rank, projections[rows]) for rank, rows in outgoing], list(received.items()))
        return [(rows, received[rank]) for rank, rows in incoming]

    def apply(self, block: Array, out: Array, slices: dict[int, slice], scale: float) -> None:
        """out += scale · Σ |β⟩ D ⟨β|block⟩. Collective."""
        ownership, projections = self._ownership, np.zeros((self._count, block.shape[1]), block.dtype)
        for i, part in ownership.each(lambda i: self._projectors[i].overlaps @ block[slices[i]]).items():
            projections[self._places[i]] += part
        for places, part in self._traded(projections, self._added_there, self._added_here):
            projections[places] += part
        for places, total in self._traded(projections, self._added_here, self._added_there):
            projections[places] = total
        projections *= scale

        def add(i: int) -> None:
            out[slices[i]] += self._projectors[i].coupled @ projections[self._places[i]]

        ownership.each(add)


class SpreadMatrix(DomainOperator):
    """Every rank must own a domain. Making one is collective, and so is every method."""

    team = SERIAL

    def __init__(
        self, halves: Halves, ownership: Ownership, sizes: dict[int, int], projectors: SharedProjectors | None = None
    ) -> None:
        """`halves` are those of this rank's domains, and `sizes` the numbers of functions of all domains."""
        self._ownership, self._sizes, self._projectors = ownership, sizes, projectors
        self.size = sum(sizes.values())
        self.spread = Spread(ownership.comm, self.size)  # for its sums: the rows go by domains, not by its `rows`
        self.slices = row_slices({i: sizes[i] for i in halves})
        self.dtype = next(row[i].dtype for i, row in halves.items())
        blocks = whole_rows(halves, ownership)
        self._near = row_slices({j: sizes[j] for j in sorted({j for row in blocks.values() for j in row})})
        self._halo = Halo(ownership, self._near)
        self._rows = {i: BlockRow(blocks.pop(i), self._near, self.dtype) for i in halves}

    def step(self, block: Array, out: Array, scale: float = 1.0, shift: float = 0.0, keep: float = 0.0) -> Array:
        """out ← scale (H - shift) block + keep · out, for this rank's rows."""
        mine = {i: block[rows] for i, rows in self.slices.items()}
        near = self._halo.arrays(mine, lambda j: np.empty((self._sizes[j], block.shape[1]), block.dtype))
        start_step(block, out, scale, shift, keep)
        factor = for_real_view(np.multiply(np.vstack([near[j] for j in self._near]), scale, dtype=self.dtype))
        self._ownership.each(lambda i: self._rows[i].add_product(out[self.slices[i]], factor))
        if self._projectors is not None:
            self._projectors.apply(block, out, self.slices, scale)
        return out

    def block_dots(self, first: Array, second: Array) -> Array:
        return self.spread.column_dots(first, second)

    def _transform(self, function: Callable[[Array, slice], Array], vectors: Array, blocks: list[slice]) -> None:
        for columns in blocks:  # in turn, since only the main thread may call MPI
            vectors[:, columns] = function(vectors[:, columns].copy(), columns)

    def draws(self, draw: Callable[[int], Array]) -> Array:
        draws = ((i, draw(size)) for i, size in self._sizes.items())  # those for other ranks' domains are dropped
        return np.vstack([values for i, values in draws if i in self.slices]).astype(self.dtype)

    def noise(self, like: Array, count: int) -> Array:
        generator = np.random.default_rng((self.size, like.shape[1]))
        return self.draws(lambda rows: generator.standard_normal((rows, count), np.float32))
