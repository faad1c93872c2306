"""What the eigensolvers need of a Hermitian operator."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from dcdft.base.arrays import Array
from dcdft.base.parallel.communicator import Communicator
from dcdft.linalg.blocks import column_blocks, column_dots, empty_like, set_columns
from dcdft.linalg.spread import WHOLE, Spread

_BOUND_MARGIN = 0.03  # of the spectrum's width, added to Lanczos's own error estimate


class Operator(ABC):
    """Acts on (size, bands), a block of bands at a time.

    Ranks can share the work in one of two ways. Those of `team` each hold all of the vectors, and work on some bands.
    Those of `spread` each hold only their rows, and the methods that take vectors are then collective.
    """

    team: Communicator
    spread: Spread = WHOLE
    width: int  # bands per block

    @abstractmethod
    def step(self, block: Array, out: Array, scale: float = 1.0, shift: float = 0.0, keep: float = 0.0) -> Array:
        """out ← scale (H - shift) block + keep · out, for one block."""

    @abstractmethod
    def upper_bound(self) -> float:
        """A number just above the highest eigenvalue."""

    @abstractmethod
    def _transform(self, function: Callable[[Array, slice], Array], vectors: Array, blocks: list[slice]) -> None:
        """`transform` for the given blocks of columns, on this rank's threads."""

    def smoothed(self, vectors: Array) -> Array:
        """With most of their part in the high levels removed, if there is a cheap way. They may be overwritten."""
        return vectors

    def block_dots(self, first: Array, second: Array) -> Array:
        """`column_dots` of two blocks as `step` takes them."""
        return column_dots(first, second)

    def noise(self, like: Array, count: int) -> Array:
        """Random columns to put beside the vectors `like`. They are the same, however the rows are spread."""
        comm = self.spread.comm
        length = int(comm.total(len(like)))
        generator = np.random.default_rng((length, like.shape[1]))
        for rank in range(comm.rank + 1):  # the draws for the ranks before this one are dropped
            rows = comm.share(length, rank)
            noise = generator.standard_normal((rows.stop - rows.start, count), np.float32)
        return noise.astype(like.dtype)

    @property
    def ranks(self) -> Communicator:
        """Those that share the work, in either way."""
        return self.team if self.spread.is_whole else self.spread.comm

    def owners(self, count: int) -> list[int]:
        """The rank for each of some jobs whose cost rises or falls steadily: they are dealt out back and forth."""
        turns = [*range(self.team.size), *reversed(range(self.team.size))]
        return [turns[(count - 1 - number) % len(turns)] for number in range(count)]

    def transform(self, function: Callable[[Array, slice], Array], vectors: Array) -> Array:
        """Replace each block of `vectors` by function(a copy of it, its columns)."""
        team = self.team
        blocks = column_blocks(vectors.shape[1], self.width)
        if team.size == 1:
            self._transform(function, vectors, blocks)
            return vectors
        owners = self.owners(len(blocks))
        results: dict[int, Array] = {}  # by first column

        def keep(block: Array, columns: slice) -> Array:
            results[columns.start] = function(block, columns)
            return results[columns.start]

        mine = [columns for columns, owner in zip(blocks, owners, strict=True) if owner == team.rank]
        self._transform(keep, vectors, mine)
        for columns, owner in zip(blocks, owners, strict=True):
            block = team.broadcast(results.pop(columns.start, vectors[:0]), owner)
            if owner != team.rank:
                set_columns(vectors, columns, block)
        return vectors

    def _times(self, block: Array, _columns: slice) -> Array:
        return self.step(block, empty_like(block))

    def __call__(self, vectors: Array) -> Array:
        return self.apply_alone(vectors) if self.team.size == 1 else self.transform(self._times, vectors.copy())

    def apply_alone(self, vectors: Array) -> Array:
        """The same as a call, without the help of the `team`."""
        vectors = vectors.copy()
        self._transform(self._times, vectors, column_blocks(vectors.shape[1], self.width))
        return vectors


def lanczos_bounds(operator: Operator, start: Array, steps: int) -> tuple[float, float]:
    """Just below and just above the spectrum. The columns of the block `start` serve as one long vector."""
    current, previous = start, empty_like(start)
    current /= float(np.sqrt(operator.block_dots(current, current).sum()))
    matrix = np.zeros((steps + 1, steps + 1))  # tridiagonal; only the lower triangle is filled
    norm = 0.0
    for i in range(steps):
        operator.step(current, previous, keep=-norm)
        matrix[i, i] = operator.block_dots(current, previous).sum()
        previous -= float(matrix[i, i]) * current
        matrix[i + 1, i] = norm = float(np.sqrt(operator.block_dots(previous, previous).sum())) + 1e-20
        previous /= norm
        current, previous = previous, current
    levels, vectors = np.linalg.eigh(matrix[:steps, :steps])
    residual_norms = norm * abs(vectors[-1])
    margins = residual_norms + _BOUND_MARGIN * (levels[-1] - levels[0])
    return float(levels[0] - margins[0]), float(levels[-1] + margins[-1])
