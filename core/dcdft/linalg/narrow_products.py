"""Products of real arrays of which at most one side is long, such as (points, some hundred columns).

BLAS copies both factors into its own layout first, which for these shapes costs about as much as the arithmetic.
These kernels read them where they lie. All arrays are of one precision, and contiguous unless stated.
"""

import numpy as np
from numba import njit

from dcdft.base.arrays import Array
from dcdft.base.compiling import kernel
from dcdft.linalg.blocks import CACHE_LINE
from dcdft.linalg.lanes import LANES, prefetch
from dcdft.linalg.register_tile import (
    NARROW_TILE_ROWS,
    TILE_ROWS,
    TILE_VECTORS,
    VECTOR_BYTES,
    narrow_tile_product,
    tile_product,
)

_CACHED_ROWS = 64  # of a tile's columns, which the first-level cache holds while the other factor passes by
_LONG_ROWS = 8  # tiles


@kernel()
def overlaps(left: Array, right: Array, lower: bool) -> Array:
    """leftᵀ right. With `lower`, only the lower triangle is right."""
    (points, rows), columns, lanes = left.shape, right.shape[1], VECTOR_BYTES // left.itemsize
    line = CACHE_LINE // left.itemsize
    total, width = np.zeros((rows, columns), left.dtype), TILE_VECTORS * lanes
    tiles = max(sum([-((j * lower - rows) // TILE_ROWS) for j in range(0, columns, width)]), 1)
    # Tiles read across the rows, which hides from the processor what comes next. So each asks for a part of that.
    left_share, right_share = -(-_CACHED_ROWS * rows // tiles), -(-_CACHED_ROWS * columns // tiles)
    for first in range(0, points, _CACHED_ROWS):
        depth, after = min(_CACHED_ROWS, points - first), first + _CACHED_ROWS
        next_left, next_right = after * rows, after * columns
        for j in range(0, columns, width):
            for i in range(j * lower, rows, TILE_ROWS):
                for place in range(next_left, next_left + left_share, line):
                    prefetch(left, place)
                for place in range(next_right, next_right + right_share, line):
                    prefetch(right, place)
                next_left, next_right = next_left + left_share, next_right + right_share
                offsets = i * columns + j, first * rows + i, first * columns + j
                layout = rows - i, depth, columns, 1, rows, columns
                tile_product((total, left, right), offsets, layout, columns - j, True)
    return total


@kernel()
def tall_product(out: Array, tall: Array, small: Array, add: bool) -> None:
    """out = tall @ small, or += if `add`. `small` may have further columns, so that its rows start on cache lines."""
    (rows, depth), columns, lanes = tall.shape, out.shape[1], VECTOR_BYTES // tall.itemsize
    width = TILE_VECTORS * lanes
    share = -(-TILE_ROWS * depth // max(-(-columns // width), 1))
    for i in range(0, rows, TILE_ROWS):
        ahead = (i + 2 * TILE_ROWS) * depth
        for j in range(0, columns, width):
            for place in range(ahead, ahead + share, CACHE_LINE // tall.itemsize):
                prefetch(tall, place)
            ahead += share
            layout = rows - i, depth, columns, depth, 1, small.shape[1]
            tile_product((out, tall, small), (i * columns + j, i * depth, j), layout, columns - j, add)


@njit(inline="always")
def block_product(
    out: Array, matrix: Array, place: tuple[int, int, int], block: Array, rows: int, depth: int, add: bool
) -> None:
    """out = matrix @ block, or += if `add`, for the first `rows` and `depth` rows of two (any, LANES) arrays.

    `place` is the matrix's first number in its array, and its strides from row to row and from column to column.
    """
    origin, row_stride, column_stride = place
    for j in range(0, LANES, TILE_VECTORS * VECTOR_BYTES // out.itemsize):
        for i in range(0, rows, NARROW_TILE_ROWS):
            offsets = i * LANES + j, origin + i * row_stride, j
            layout = rows - i, depth, LANES, row_stride, column_stride, LANES
            narrow_tile_product((out, matrix, block), offsets, layout, LANES - j, add)


@kernel()
def add_piece_products(out: Array, values: Array, pieces: Array, factor: Array) -> None:
    """out += Σ piece @ its rows of `factor`. `values` has them in turn, and `pieces` their (first row, width)."""
    rows, start = len(out), 0
    for first, depth in pieces:
        piece = values[start : start + rows * depth].reshape(rows, depth)
        tall_product(out, piece, factor[first : first + depth], True)
        start += rows * depth


def stacked_product(out: Array, matrix: Array, stack: Array, add: bool) -> None:
    """out[n] = matrix @ stack[n], or += if `add`, for a small matrix. Only the others' rows need be contiguous."""
    strides = tuple([stride // stack.itemsize for stride in (*out.strides[:2], *stack.strides[:2])])
    strided_products(out[0, 0], matrix, stack[0, 0], len(stack), strides, add)


@kernel()
def strided_products(out: Array, matrix: Array, stack: Array, count: int, strides: tuple[int, ...], add: bool) -> None:
    """`stacked_product` for kernels. `out` and `stack` are first rows, and `strides` those of their layers and rows."""
    (rows, depth), columns, line = matrix.shape, len(stack), CACHE_LINE // stack.itemsize
    width, (out_layer, out_row, stack_layer, stack_row) = TILE_VECTORS * VECTOR_BYTES // stack.itemsize, strides
    for n in range(count):
        for j in range(0, columns, width):
            # Long rows are more streams than the processor can follow by itself.
            for ahead in range(j + 2 * width, j + 3 * width if columns > _LONG_ROWS * width else 0, line):
                for k in range(depth):
                    prefetch(stack, n * stack_layer + k * stack_row + ahead)
                for i in range(rows):
                    prefetch(out, n * out_layer + i * out_row + ahead)
            for i in range(0, rows, TILE_ROWS):
                offsets = n * out_layer + i * out_row + j, i * depth, n * stack_layer + j
                layout = rows - i, depth, out_row, depth, 1, stack_row
                tile_product((out, matrix, stack), offsets, layout, columns - j, add)
