"""Blocks of bands: contiguous (points, LANES) arrays that stay in cache while a kernel works on them."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np
from numpy.typing import DTypeLike

from dcdft.arrays import Array
from dcdft.compiling import kernel
from dcdft.grids.lanes import LANES
from dcdft.parallel.threads import parallel_map

Result = TypeVar("Result")
_CACHE_LINE = 64


def real_type(dtype: DTypeLike) -> np.dtype:
    return np.zeros(0, dtype).real.dtype


def as_real(block: Array) -> Array:
    """Complex columns as pairs of real ones, so that kernels with real coefficients serve both."""
    return block.view(real_type(block.dtype))


def block_width(dtype: DTypeLike) -> int:
    return LANES // 2 if np.dtype(dtype).kind == "c" else LANES


def _aligned(shape: tuple[int, int], dtype: DTypeLike) -> Array:
    size = shape[0] * shape[1] * np.dtype(dtype).itemsize
    raw = np.empty(size + _CACHE_LINE, np.uint8)
    skip = -raw.ctypes.data % _CACHE_LINE
    return raw[skip : skip + size].view(dtype).reshape(shape)


def empty_block(points: int, dtype: DTypeLike) -> Array:
    """An uninitialised block whose rows start on cache lines."""
    return _aligned((points, block_width(dtype)), dtype)


def empty_like(block: Array) -> Array:
    return _aligned(block.shape, block.dtype)


def _copy(source: Array, target: Array) -> None:
    """NumPy copies short rows several times faster if it sees each as one item."""
    if source.dtype == target.dtype and source.strides[1] == target.strides[1] == source.itemsize:
        row = np.dtype((np.void, source.shape[1] * source.itemsize))
        source, target = source.view(row), target.view(row)
    target[...] = source


def set_columns(vectors: Array, columns: slice, block: Array) -> None:
    """Put a block back, without its padding."""
    _copy(block[:, : columns.stop - columns.start], vectors[:, columns])


def map_blocks(
    function: Callable[[Array, slice], Result], vectors: Array, blocks: list[slice] | None = None
) -> list[Result]:
    """Call function(block, columns) on a zero-padded copy of each block of `vectors` (points, bands)."""

    def run(columns: slice) -> Result:
        used = columns.stop - columns.start
        block = empty_block(len(vectors), vectors.dtype)
        _copy(vectors[:, columns], block[:, :used])
        block[:, used:] = 0
        return function(block, columns)

    blocks = column_blocks(vectors.shape[1], block_width(vectors.dtype)) if blocks is None else blocks
    return parallel_map(run, blocks[::-1])[::-1]  # from the top down, as the top bands take longest


def column_blocks(count: int, width: int) -> list[slice]:
    return [slice(start, min(start + width, count)) for start in range(0, count, width)]


def transform_blocks(
    function: Callable[[Array, slice], Array], vectors: Array, blocks: list[slice] | None = None
) -> None:
    """Replace each block of `vectors` by function(block, columns)."""

    def run(block: Array, columns: slice) -> None:
        set_columns(vectors, columns, function(block, columns))

    map_blocks(run, vectors, blocks)


@kernel(fastmath=True)
def _column_dots(first: Array, second: Array) -> Array:
    total = np.zeros(first.shape[1])
    for row in range(first.shape[0]):
        for column in range(first.shape[1]):
            total[column] += first[row, column] * second[row, column]
    return total


def column_dots(first: Array, second: Array) -> Array:
    """Re Σ_r conj(first[r, n]) second[r, n] for each column n, summed in float64."""
    dots = _column_dots(as_real(np.ascontiguousarray(first)), as_real(np.ascontiguousarray(second)))
    return dots.reshape(-1, 2).sum(axis=1) if first.dtype.kind == "c" else dots


@kernel(fastmath=True)
def _weighted_squares(vectors: Array, weights: Array) -> Array:
    result = np.empty(vectors.shape[0])
    for row in range(vectors.shape[0]):
        total = 0.0
        for column in range(weights.size):
            total += weights[column] * (vectors[row, column] * vectors[row, column])
        result[row] = total
    return result


def weighted_squares(vectors: Array, weights: Array) -> Array:
    """Σ_n weights[n] |vectors[r, n]|² for each row r, in float64."""
    return _weighted_squares(as_real(vectors), np.repeat(weights, 2 if vectors.dtype.kind == "c" else 1))
