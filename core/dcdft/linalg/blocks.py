"""Blocks of bands: contiguous (points, LANES) arrays that stay in cache while a kernel works on them."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np
from numpy.typing import DTypeLike

from dcdft.base.arrays import Array
from dcdft.base.compiling import kernel
from dcdft.base.parallel.threads import map_slices, parallel_map
from dcdft.linalg.lanes import LANES, load, load_part, prefetch, store, store_part, zeros

Result = TypeVar("Result")
CACHE_LINE = 64  # bytes
SUMMED_ROWS = 64  # in the orbitals' own precision, before the sum goes on in float64
_ROWS_AHEAD = 24  # how far ahead of a copy its rows are fetched into cache
_REAL_TYPES: dict[str, DTypeLike] = {"F": np.float32, "D": np.float64}


def real_type(dtype: DTypeLike) -> np.dtype:
    return np.dtype(_REAL_TYPES.get(np.dtype(dtype).char, dtype))


def as_real(block: Array) -> Array:
    """Complex columns as pairs of real ones, so that kernels with real coefficients serve both."""
    return block.view(real_type(block.dtype))


def block_width(dtype: DTypeLike) -> int:
    return LANES // 2 if np.dtype(dtype).kind == "c" else LANES


def aligned_empty(shape: tuple[int, int], dtype: DTypeLike) -> Array:
    size = shape[0] * shape[1] * np.dtype(dtype).itemsize
    raw = np.empty(size + CACHE_LINE, np.uint8)
    skip = -raw.ctypes.data % CACHE_LINE
    return raw[skip : skip + size].view(dtype).reshape(shape)


def empty_block(points: int, dtype: DTypeLike) -> Array:
    """An uninitialised block whose rows start on cache lines."""
    return aligned_empty((points, block_width(dtype)), dtype)


@kernel()
def aligned_rows(count: int, like: Array) -> Array:
    """`empty_block` for kernels, in the precision of a real array."""
    raw = np.empty(count * LANES + CACHE_LINE, like.dtype)
    skip = -np.int64(raw.ctypes.data) % CACHE_LINE // like.itemsize
    return raw[skip : skip + count * LANES].reshape(count, LANES)


def empty_like(block: Array) -> Array:
    return aligned_empty(block.shape, block.dtype)


@kernel()
def _gather(vectors: Array, stride: int, used: int, block: Array) -> None:
    """A block's rows lie `stride` numbers apart, too far for the processor to fetch them ahead by itself."""
    for row in range(len(block)):
        prefetch(vectors, (row + _ROWS_AHEAD) * stride)
        prefetch(vectors, (row + _ROWS_AHEAD) * stride + used - 1)
        store(block, row, load_part(vectors, row * stride, used))


@kernel()
def _scatter(vectors: Array, stride: int, used: int, block: Array) -> None:
    for row in range(len(block)):
        prefetch(vectors, (row + _ROWS_AHEAD) * stride)
        prefetch(vectors, (row + _ROWS_AHEAD) * stride + used - 1)
        store_part(vectors, row * stride, used, load(block, row))


def _strided(columns: Array) -> tuple[Array, int, int]:
    """Some columns with contiguous rows, as the kernels take them: the first row, the stride, and the width."""
    real = as_real(columns)
    return real[0], real.strides[0] // real.itemsize, real.shape[1]


def _suits_kernels(columns: Array, block: Array) -> bool:
    alike = columns.dtype == block.dtype and columns.strides[1] == columns.itemsize and columns.size > 0
    return alike and block.flags.c_contiguous and block.shape[1] == block_width(block.dtype)


def block_of(vectors: Array, columns: slice, out: Array | None = None) -> Array:
    """A copy of some columns, padded with zeros."""
    source, block = vectors[:, columns], empty_block(len(vectors), vectors.dtype) if out is None else out
    if _suits_kernels(source, block):
        _gather(*_strided(source), as_real(block))
    else:
        block[:, : source.shape[1]], block[:, source.shape[1] :] = source, 0
    return block


def set_columns(vectors: Array, columns: slice, block: Array) -> None:
    """Put a block back, without its padding."""
    target = vectors[:, columns]
    if _suits_kernels(target, block):
        _scatter(*_strided(target), as_real(block))
    else:
        target[...] = block[:, : target.shape[1]]


def map_blocks(
    function: Callable[[Array, slice], Result], vectors: Array, blocks: list[slice] | None = None
) -> list[Result]:
    """Call function(block, columns) on a zero-padded copy of each block of `vectors` (points, bands)."""
    blocks = column_blocks(vectors.shape[1], block_width(vectors.dtype)) if blocks is None else blocks
    # From the top down, as the top bands take longest.
    return parallel_map(lambda columns: function(block_of(vectors, columns), columns), blocks[::-1])[::-1]


def column_blocks(count: int, width: int) -> list[slice]:
    return [slice(start, min(start + width, count)) for start in range(0, count, width)]


def transform_blocks(
    function: Callable[[Array, slice], Array], vectors: Array, out: Array, blocks: list[slice] | None = None
) -> None:
    """Set each block of `out` to function(that block of `vectors`, columns). The two may be one array."""
    map_blocks(lambda block, columns: set_columns(out, columns, function(block, columns)), vectors, blocks)


@kernel(fastmath=True)
def _column_dots(first: Array, second: Array) -> Array:
    """Σ_r first[r, n] second[r, n], for real arrays of any width."""
    total = np.zeros(first.shape[1])
    for row in range(first.shape[0]):
        for column in range(first.shape[1]):
            total[column] += first[row, column] * second[row, column]
    return total


@kernel()
def block_dots(first: Array, second: Array) -> Array:
    """The same for two real blocks of one precision, with a whole row in each vector operation."""
    total, partial = np.zeros(LANES), np.empty((1, LANES), first.dtype)
    for start in range(0, len(first), SUMMED_ROWS):
        sums = zeros(first)
        for row in range(start, min(start + SUMMED_ROWS, len(first))):
            sums += load(first, row) * load(second, row)
        store(partial, 0, sums)
        for lane in range(LANES):
            total[lane] += partial[0, lane]
    return total


@kernel()
def three_dots(direction: Array, image: Array, correction: Array) -> Array:
    """`block_dots` of the direction with the other two and with itself, (3, LANES), in one pass over memory."""
    totals, partial = np.zeros((3, LANES)), np.empty((3, LANES), direction.dtype)
    for start in range(0, len(direction), SUMMED_ROWS):
        a = b = c = zeros(direction)
        for row in range(start, min(start + SUMMED_ROWS, len(direction))):
            value = load(direction, row)
            a += value * load(image, row)
            b += value * load(correction, row)
            c += value * value
        for i, sums in enumerate((a, b, c)):
            store(partial, i, sums)
            for lane in range(LANES):
                totals[i, lane] += partial[i, lane]
    return totals


@kernel()
def _add_scaled(target: Array, source: Array, factors: Array) -> None:
    kept, added = load(factors, 0), load(factors, 1)
    for row in range(len(target)):
        store(target, row, kept * load(target, row) + added * load(source, row))


def per_lane(values: Array | float, dtype: DTypeLike) -> Array:
    """One real number for each column of a block, or one for all, as (LANES,) in the block's precision."""
    lanes = np.empty(LANES, real_type(dtype))
    lanes.reshape(block_width(dtype), -1).T[:] = values
    return lanes


def add_scaled(target: Array, kept: Array | float, source: Array, added: Array | float) -> None:
    """target ← kept · target + added · source, for blocks, with factors as `per_lane` takes them."""
    factors = np.array([per_lane(kept, target.dtype), per_lane(added, target.dtype)])
    _add_scaled(as_real(target), as_real(source), factors)


def column_dots(first: Array, second: Array) -> Array:
    """Re Σ_r conj(first[r, n]) second[r, n] for each column n, summed in float64."""
    left, right = as_real(np.ascontiguousarray(first)), as_real(np.ascontiguousarray(second))
    are_blocks = left.shape[1] == LANES and left.dtype == right.dtype
    dots = block_dots(left, right) if are_blocks else _column_dots(left, right)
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
    real = as_real(vectors)
    weights = np.repeat(weights, 2 if vectors.dtype.kind == "c" else 1)
    return np.concatenate(map_slices(lambda rows: _weighted_squares(real[rows], weights), len(real), real.size))
