"""Real matrices of dense blocks between domains, of which each rank holds the rows of its own domains.

A domain stands for its basis functions or for the states that are at home in it, and may have none of those.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np
from numpy.typing import DTypeLike

from dcdft.base.arrays import Array
from dcdft.base.parallel.threads import free_threads, map_slices, parallel_map
from dcdft.linalg.sparse_rows import Rows, add_products, scale_blocks, transpose_into
from dcdft.methods.recombined.localised.pattern import Pattern

Result = TypeVar("Result")
_PIECES_PER_THREAD = 4
_AT_ONCE = 2**16  # numbers, which stay in cache, and are summed in their own precision


def _rows(listed: tuple[Array, Array], heights: Array, sizes: Array, values: Array) -> Rows:
    firsts, columns = listed
    widths = np.diff(np.append(0, np.cumsum(sizes[columns]))[firsts])
    return Rows(firsts, columns, heights, widths, np.append(0, np.cumsum(heights * widths)), sizes, values)


def _places(domains: Array, count: int) -> Array:
    """For each of so many domains, its place in a list of some, or -1."""
    places = np.full(count, -1)
    places[domains] = np.arange(len(domains))
    return places


def _on_threads(work: Callable[[int, int], None], rows: int, pieces: int) -> None:
    edges = np.unique(np.linspace(0, rows, pieces * free_threads() + 1).astype(int)).tolist()
    parallel_map(lambda pair: work(*pair), zip(edges, edges[1:], strict=False))


def _in_parts(work: Callable[[slice], Result], length: int) -> list[Result]:
    """work(part) for short slices that make up range(length), on all threads."""
    parts = [slice(first, first + _AT_ONCE) for first in range(0, length, _AT_ONCE)]
    found = map_slices(lambda some: list(map(work, parts[some])), len(parts), length)
    return [result for some in found for result in some]


def combination(weights: Sequence[float], matrices: Sequence["Sparse"]) -> "Sparse":
    """Σ weight × matrix, in one pass over memory."""
    (first, *others), values = zip(map(float, weights), matrices, strict=True), np.empty_like(matrices[0].values)

    def add_up(part: slice) -> None:
        np.multiply(first[1].values[part], first[0], out=values[part])
        for weight, matrix in others:
            values[part] += matrix.values[part] if weight == 1 else weight * matrix.values[part]

    _in_parts(add_up, len(values))
    return matrices[0].like(values)


@dataclass(frozen=True, eq=False)
class Sparse:
    """Whatever takes or gives a whole matrix is collective. Arithmetic needs two with the same blocks."""

    pattern: Pattern
    row_sizes: Array  # of all domains
    rows: Rows

    @classmethod
    def zeros(cls, pattern: Pattern, row_sizes: Array, column_sizes: Array, dtype: DTypeLike) -> "Sparse":
        rows = _rows((pattern.firsts, pattern.columns), row_sizes[pattern.mine], column_sizes, np.zeros(0))
        return cls(pattern, row_sizes, rows._replace(values=np.zeros(rows.starts[-1], dtype)))

    @classmethod
    def from_strips(
        cls, pattern: Pattern, row_sizes: Array, column_sizes: Array, strips: Iterable[Array], dtype: DTypeLike
    ) -> "Sparse":
        """From each of this rank's rows of blocks as one array."""
        matrix = cls.zeros(pattern, row_sizes, column_sizes, dtype)
        for target, strip in zip(matrix.strips(), strips, strict=True):
            target[...] = strip
        return matrix

    @property
    def values(self) -> Array:
        return self.rows.values

    @property
    def column_sizes(self) -> Array:
        return self.rows.sizes

    def like(self, values: Array) -> "Sparse":
        return Sparse(self.pattern, self.row_sizes, self.rows._replace(values=values))

    def __add__(self, other: "Sparse") -> "Sparse":
        return combination((1, 1), (self, other))

    def __sub__(self, other: "Sparse") -> "Sparse":
        return combination((-1, 1), (other, self))

    def __mul__(self, factor: float) -> "Sparse":
        return combination((factor,), (self,))

    def strip(self, row: int) -> Array:
        """A view of this rank's row of blocks with that number."""
        rows = self.rows
        return rows.values[rows.starts[row] : rows.starts[row + 1]].reshape(rows.heights[row], rows.widths[row])

    def strips(self) -> Iterator[Array]:
        return map(self.strip, range(len(self.pattern.mine)))

    def blocks(self, row: int) -> dict[int, Array]:
        """Views, by their columns."""
        columns, strip = self.pattern.columns[self.pattern.of_row(row)], self.strip(row)
        ends = np.cumsum(self.column_sizes[columns]).tolist()
        return {j: strip[:, start:end] for j, start, end in zip(columns.tolist(), [0, *ends], ends, strict=False)}

    @cached_property
    def _own_starts(self) -> Array:
        """Where the diagonal block begins in each strip."""
        pattern = self.pattern
        is_before = pattern.columns < np.repeat(pattern.mine, np.diff(pattern.firsts))
        return np.add.reduceat(self.column_sizes[pattern.columns] * is_before, pattern.firsts[:-1])

    def own_block(self, row: int) -> Array:
        start = self._own_starts[row]
        return self.strip(row)[:, start : start + self.column_sizes[self.pattern.mine[row]]]

    def _diagonal(self) -> Array:
        """Its places among the values."""
        rows, heights = self.rows, self.rows.heights
        within = np.arange(heights.sum()) - np.repeat(np.cumsum(heights) - heights, heights)
        return np.repeat(rows.starts[:-1] + self._own_starts, heights) + within * np.repeat(rows.widths + 1, heights)

    def shifted(self, shift: float) -> "Sparse":
        """Adds a multiple of the unit matrix, in place."""
        self.values[self._diagonal()] += shift
        return self

    def scaled(self, factors: Array) -> "Sparse":
        """By one factor for each block of the pattern."""
        values, factors = np.empty_like(self.values), factors.astype(self.values.dtype)
        _on_threads(lambda *rows: scale_blocks(values, self.rows, factors, *rows), len(self.pattern.mine), 1)
        return self.like(values)

    def _total(self, number: float) -> float:
        ownership = self.pattern.ownership
        return ownership.comm.total(number if ownership.owned else 0.0)

    def trace(self) -> float:
        return self._total(self.values[self._diagonal()].sum(dtype=float))

    def dot(self, other: "Sparse") -> float:
        """Tr AᵀB."""
        return self._total(sum(_in_parts(lambda part: float(self.values[part] @ other.values[part]), len(self.values))))

    def largest(self) -> float:
        """The greatest magnitude of an element; infinite if one is not a number."""
        mine = np.max(_in_parts(lambda part: abs(self.values[part]).max(), len(self.values)), initial=0)
        return self.pattern.ownership.comm.largest(np.nan_to_num(mine, nan=np.inf))

    def _rows_around(self, other: Pattern) -> Rows:
        """The rows of the domains that a pattern reaches from this rank's."""
        if self.pattern.ownership.comm.size == 1:
            return self.rows
        rows = _rows(self.pattern.listed_around(other), self.row_sizes[other.near], self.column_sizes, np.zeros(0))
        values = np.empty(rows.starts[-1], self.values.dtype)
        near = dict(zip(other.near.tolist(), np.split(values, rows.starts[1:-1]), strict=True))
        mine = dict(zip(self.pattern.ownership.mine, np.split(self.values, self.rows.starts[1:-1]), strict=True))
        for i, part in other.halo.arrays(mine, near.__getitem__).items():
            if part is not near[i]:
                near[i][:] = part
        return rows._replace(values=values)

    def times(self, other: "Sparse", pattern: Pattern) -> "Sparse":
        """The blocks of the product that a pattern has."""
        zeros = Sparse.zeros(pattern, self.row_sizes, other.column_sizes, self.values.dtype)
        return zeros.add_product(self, other)

    def symmetric_times(self, other: "Sparse", pattern: Pattern) -> "Sparse":
        """The same in half the time, for a product and a pattern that are symmetric."""
        result = Sparse.zeros(pattern, self.row_sizes, other.column_sizes, self.values.dtype)
        return result.add_product(self, other, half=True)._fill_from(result, half=True)

    def add_product(self, left: "Sparse", right: "Sparse", half: bool = False) -> "Sparse":
        """In place. With `half`, to only one of each two mirror blocks."""
        assert self.values.dtype == left.values.dtype == right.values.dtype  # the kernel checks nothing
        assert np.array_equal(left.column_sizes, right.row_sizes) and np.array_equal(left.row_sizes, self.row_sizes)
        assert np.array_equal(right.column_sizes, self.column_sizes)
        near, places = right._rows_around(left.pattern), _places(left.pattern.near, len(right.row_sizes))
        arguments = self.rows, left.rows, near, places, np.where(half, self.pattern.mine, -1)
        _on_threads(lambda *rows: add_products(*arguments, *rows), len(self.pattern.mine), _PIECES_PER_THREAD)
        return self

    def transposed(self) -> "Sparse":
        """For a symmetric pattern."""
        return Sparse.zeros(self.pattern, self.column_sizes, self.row_sizes, self.values.dtype)._fill_from(self)

    def _fill_from(self, mirror: "Sparse", half: bool = False) -> "Sparse":
        """With the transposes of another's blocks; with `half`, only where `add_product` has left them out."""
        pattern = self.pattern
        near, places = mirror._rows_around(pattern), _places(pattern.mine, len(self.row_sizes))
        halves_of = np.where(half, pattern.near, -1)
        _on_threads(lambda *rows: transpose_into(self.rows, places, near, halves_of, *rows), len(pattern.mine), 1)
        return self
