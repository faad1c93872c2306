"""Products of tall real arrays (points, columns) with few columns, or of which only a triangle is wanted.

BLAS copies both factors into its own layout first, which for these shapes costs more than the arithmetic.
"""

import numpy as np
from numba import njit

from dcdft.base.arrays import Array
from dcdft.base.compiling import kernel
from dcdft.linalg.lanes import LANES, load, load_part, prefetch, store, zeros

_AT_ONCE = 6  # sums in registers, as many as AVX2 has room for
_CACHED_ROWS = 32


@njit(inline="always")
def _six_from(first: int, length: int) -> tuple[np.uint64, ...]:
    """Indices that stop at the last one. What is summed for its repeats is dropped."""
    last = length - 1
    return (
        np.uint64(first), np.uint64(min(first + 1, last)), np.uint64(min(first + 2, last)),
        np.uint64(min(first + 3, last)), np.uint64(min(first + 4, last)), np.uint64(min(first + 5, last)),
    )  # fmt: skip


@kernel()
def _overlaps(left: Array, right: Array, lower: bool) -> Array:
    rows, columns = left.shape
    groups = -(-right.shape[1] // LANES)
    total, panel = (
        np.zeros((groups, columns + _AT_ONCE, LANES), left.dtype),
        np.empty((_CACHED_ROWS, LANES), left.dtype),
    )
    for first in range(0, rows, _CACHED_ROWS):
        count, ahead = min(_CACHED_ROWS, rows - first), (first + _CACHED_ROWS) * columns
        for group in range(groups):
            for row in range(count):
                offset = (first + row) * right.shape[1] + group * LANES
                prefetch(right, offset + _CACHED_ROWS * right.shape[1])
                store(panel, row, load_part(right, offset, right.size - offset))
            for j in range(group * LANES * lower, columns, _AT_ONCE):
                at = _six_from(j, columns)
                a = b = c = d = e = f = zeros(left)
                for i in range(np.uint64(count)):
                    if group == 0:
                        prefetch(left, ahead)
                        ahead += _AT_ONCE
                    value, point = load(panel, i), np.uint64(first) + i
                    a += left[point, at[0]] * value
                    b += left[point, at[1]] * value
                    c += left[point, at[2]] * value
                    d += left[point, at[3]] * value
                    e += left[point, at[4]] * value
                    f += left[point, at[5]] * value
                for k, value in enumerate((a, b, c, d, e, f)):
                    place = group * total.shape[1] + j + k
                    store(total, place, load(total, place) + value)
    return total


def overlaps(left: Array, right: Array, lower: bool = False) -> Array:
    """leftᵀ right, for contiguous arrays of one precision. With `lower`, only the lower triangle is right."""
    by_group = _overlaps(left, right, lower)[:, : left.shape[1]]
    return by_group.transpose(1, 0, 2).reshape(left.shape[1], -1)[:, : right.shape[1]]


@kernel()
def subtract_product(block: Array, vectors: Array, coefficients: Array) -> None:
    """block -= vectors @ coefficients, for contiguous arrays, where the block has LANES columns."""
    rows, columns = vectors.shape
    for i in range(0, rows, _AT_ONCE):
        at = _six_from(i, rows)
        a = b = c = d = e = f = zeros(block)
        for column in range(np.uint64(columns)):
            prefetch(vectors, (i + 4 * _AT_ONCE) * columns + _AT_ONCE * np.int64(column))
            value = load(coefficients, column)
            a += vectors[at[0], column] * value
            b += vectors[at[1], column] * value
            c += vectors[at[2], column] * value
            d += vectors[at[3], column] * value
            e += vectors[at[4], column] * value
            f += vectors[at[5], column] * value
        for k, value in enumerate((a, b, c, d, e, f)):
            if i + k < rows:
                store(block, i + k, load(block, i + k) - value)
