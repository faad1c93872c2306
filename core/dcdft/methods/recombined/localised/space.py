"""The patterns of the matrices that go with localised states of one radius, and the simplest of those matrices."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import DTypeLike

from dcdft.base.arrays import Array
from dcdft.methods.ownership import Ownership
from dcdft.methods.recombined.localised.pattern import Ball, Pattern
from dcdft.methods.recombined.localised.sparse import Sparse
from dcdft.plan.partition import Partition


class Space:
    def __init__(self, partition: Partition, ownership: Ownership, radius: float, dtype: DTypeLike) -> None:
        self.partition, self.ownership, self.radius, self.dtype = partition, ownership, radius, np.dtype(dtype)
        self.reach = Ball(partition, ownership, radius)  # of a state, from its home
        # Of HΦ, and of the matrices between states. What it leaves out is a product of two tails.
        self.wide = Ball(partition, ownership, partition.one_core_beyond(radius))
        self.touching = Ball(partition, ownership, 0.0)
        self.own = Pattern(ownership, lambda i: np.array([i]))
        self._one_column = Pattern(ownership, lambda _: np.zeros(1, int))

    def sizes(self, mine: Sequence[int]) -> Array:
        """Of all domains, from those of this rank's. Collective."""
        return self.ownership.of_all(dict(zip(self.ownership.mine, mine, strict=True)))

    def block_diagonal(self, blocks: Sequence[Array]) -> Sparse:
        """From a block for each of this rank's domains. Collective."""
        heights, widths = zip(*(block.shape for block in blocks), strict=True)
        return Sparse.from_strips(self.own, self.sizes(heights), self.sizes(widths), blocks, self.dtype)

    def on_pattern(self, matrix: Sparse, pattern: Pattern) -> Sparse:
        """The same blocks, as far as the pattern has them."""
        return Sparse.zeros(self.own, matrix.row_sizes, matrix.row_sizes, self.dtype).shifted(1).times(matrix, pattern)

    def applied(self, matrices: Sequence[Sparse], vectors: Array) -> Array:
        """The product of some matrices with (rows, count), whose rows are those of this rank's domains."""
        result = Sparse.zeros(self._one_column, matrices[-1].column_sizes, np.array([vectors.shape[1]]), self.dtype)
        result.values[:] = vectors.ravel()
        for matrix in reversed(matrices):
            result = matrix.times(result, self._one_column)
        return result.values.reshape(-1, vectors.shape[1])

    def by_domain(self, vectors: Array, sizes: Array) -> dict[int, Array]:
        mine = self.ownership.mine
        return dict(zip(mine, np.split(vectors, np.cumsum(sizes[mine])[:-1]), strict=True))
