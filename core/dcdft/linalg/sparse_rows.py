"""Compiled work on matrices of dense blocks, of which each row of blocks is stored as one contiguous array."""

from typing import NamedTuple

import numpy as np

from dcdft.base.arrays import Array
from dcdft.base.compiling import kernel
from dcdft.linalg.register_tile import TILE_ROWS, TILE_VECTORS, VECTOR_BYTES, tile_product


class Rows(NamedTuple):
    """Row r has the blocks of `columns[firsts[r] : firsts[r + 1]]`, in ascending order and side by side."""

    firsts: Array
    columns: Array
    heights: Array  # (rows,)
    widths: Array  # (rows,)
    starts: Array  # (rows + 1,), in `values`
    sizes: Array  # the width of a block, by its column
    values: Array


@kernel()
def add_products(out: Rows, left: Rows, right: Rows, right_rows: Array, first: int, last: int) -> None:
    """out += left @ right in some rows, for the blocks that `out` has. Column k of `left` meets row right_rows[k]."""
    tile_width = TILE_VECTORS * VECTOR_BYTES // out.values.itemsize
    places = np.full(len(out.sizes), -1)  # of each block in the present row of `out`
    runs = np.empty((len(out.sizes) + 1, 3), np.intp)  # blocks that follow each other in both rows are taken together
    arrays = out.values, left.values, right.values
    for row in range(first, last):
        height, place = out.heights[row], 0
        for column in out.columns[out.firsts[row] : out.firsts[row + 1]]:
            places[column] = place
            place += out.sizes[column]
        in_left = left.starts[row]
        for inner in left.columns[left.firsts[row] : left.firsts[row + 1]]:
            depth, partner = left.sizes[inner], right_rows[inner]
            count, source, next_source, next_target = 0, 0, -1, -1
            for entry in range(right.firsts[partner], right.firsts[partner + 1] if depth * height else 0):
                size, target = out.sizes[right.columns[entry]], places[right.columns[entry]]
                if size and target >= 0:
                    if source != next_source or target != next_target:
                        runs[count, 0], runs[count, 1], runs[count, 2] = source, target, 0
                        count += 1
                    runs[count - 1, 2] += size
                    next_source, next_target = source + size, target + size
                source += size
            strides = out.widths[row], left.widths[row], right.widths[partner]
            for run in range(count):
                in_right, in_out, length = right.starts[partner] + runs[run, 0], runs[run, 1], runs[run, 2]
                for j in range(0, length, tile_width):
                    for i in range(0, height, TILE_ROWS):
                        offsets = out.starts[row] + i * strides[0] + in_out + j, in_left + i * strides[1], in_right + j
                        layout = height - i, depth, strides[0], strides[1], 1, strides[2]
                        tile_product(arrays, offsets, layout, length - j, True)
            in_left += depth
        for column in out.columns[out.firsts[row] : out.firsts[row + 1]]:
            places[column] = -1


@kernel()
def transpose_into(out: Rows, out_rows: Array, source: Rows, first: int, last: int) -> None:
    """Fills some rows of `out`, from all the rows that reach them. Column k of `source` becomes row out_rows[k]."""
    filled = np.zeros(len(out.heights), np.intp)
    for row in range(len(source.heights)):
        height, place = source.heights[row], source.starts[row]
        for column in source.columns[source.firsts[row] : source.firsts[row + 1]]:
            target = out_rows[column]
            if first <= target < last:
                for j in range(source.sizes[column]):
                    start = out.starts[target] + j * out.widths[target] + filled[target]
                    for i in range(height):
                        out.values[start + i] = source.values[place + i * source.widths[row] + j]
                filled[target] += height
            place += source.sizes[column]
