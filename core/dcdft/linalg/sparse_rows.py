"""Compiled work on matrices of dense blocks, of which each row of blocks is stored as one contiguous array."""

from typing import NamedTuple

import numpy as np

from dcdft.base.arrays import Array
from dcdft.base.compiling import kernel
from dcdft.linalg.lanes import LANES, load_part, store_part
from dcdft.linalg.register_tile import TILE_ROWS, TILE_VECTORS, VECTOR_BYTES, tile_product

_PANEL = 48  # small blocks are put together until they have so many rows, and their products so many terms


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
def _add_block(target: Array, to: tuple[int, int], source: Array, at: tuple[int, int], rows: int, width: int) -> None:
    """`to` and `at` are each a first place and a stride. Zeros are added to up to LANES numbers beyond each row."""
    for j in range(0, width, LANES):
        for i in range(rows):
            place = to[0] + i * to[1] + j
            added = load_part(source, at[0] + i * at[1] + j, width - j)
            store_part(target, place, LANES, load_part(target, place, LANES) + added)


@kernel()
def _runs(matrix: Rows, row: int, places: Array, runs: Array) -> int:
    """Lists (place in the row, place in a panel, width) for the blocks that have `places`, joined where they can be."""
    count, here = 0, 0
    for column in matrix.columns[matrix.firsts[row] : matrix.firsts[row + 1]]:
        size, there = matrix.sizes[column], places[column]
        if size and there >= 0:
            last = count - 1
            if count and runs[last, 0] + runs[last, 2] == here and runs[last, 1] + runs[last, 2] == there:
                runs[last, 2] += size
            else:
                runs[count, 0], runs[count, 1], runs[count, 2] = here, there, size
                count += 1
        here += size
    return count


@kernel()
def _into_panel(matrix: Rows, row: int, places: Array, runs: Array, panel: Array, start: int, stride: int) -> bool:
    """Adds the blocks of a row that have `places`. Returns whether there are any."""
    count = _runs(matrix, row, places, runs)
    for run in range(count):
        at = matrix.starts[row] + runs[run, 0], matrix.widths[row]
        _add_block(panel, (start + runs[run, 1], stride), matrix.values, at, matrix.heights[row], runs[run, 2])
    return count > 0


@kernel()
def _columns_of(matrix: Rows, first: int, last: int) -> Array:
    """Those of some rows, each once, without the empty ones."""
    columns = np.unique(matrix.columns[matrix.firsts[first] : matrix.firsts[last]])
    return columns[matrix.sizes[columns] > 0]


@kernel()
def _end_of_panel(sizes: Array, first: int, last: int) -> int:
    total = 0
    while first < last and total < _PANEL:
        total, first = total + sizes[first], first + 1
    return first


@kernel()
def _add_group(out: Rows, left: Rows, right: Rows, right_rows: Array, first: int, last: int, marks: Array) -> None:
    """`add_products` for a few rows. `marks` is room for three numbers per domain, which are -1 before and after."""
    inner_places, places, is_reached = marks[0], marks[1], marks[2]
    inners, columns, dtype = _columns_of(left, first, last), _columns_of(out, first, last), out.values.dtype
    depths, tile_width = left.sizes[inners], TILE_VECTORS * VECTOR_BYTES // out.values.itemsize
    if not len(inners) or not len(columns):
        return
    height, deepest, widest = out.heights[first:last].sum(), _PANEL + depths.max(), out.sizes[columns].sum() + 3 * LANES
    lefts, rights = np.empty(height * deepest + LANES, dtype), np.empty(deepest * widest, dtype)
    products, sums = np.empty(height * widest, dtype), np.zeros(out.starts[last] - out.starts[first] + LANES, dtype)
    runs, tops = np.empty((len(inners) + len(columns), 3), np.intp), np.empty(last - first + 1, np.intp)
    end = 0
    while end < len(inners):
        start, end, depth, width = end, _end_of_panel(depths, end, len(inners)), 0, 0
        for inner in inners[start:end]:
            inner_places[inner], depth, partner = depth, depth + left.sizes[inner], right_rows[inner]
            for column in right.columns[right.firsts[partner] : right.firsts[partner + 1]]:
                is_reached[column] = start
        for column in columns:
            places[column] = width if is_reached[column] == start else -1
            width += out.sizes[column] * (is_reached[column] == start)
        stride = (-(-width // LANES) | 1) * LANES  # an odd number of cache lines, so that rows do not evict each other
        lefts[: height * depth], rights[: depth * stride], tops[0] = 0, 0, 0
        for row in range(first, last):
            top = tops[row - first]
            meets = _into_panel(left, row, inner_places, runs, lefts, top * depth, depth)
            tops[row - first + 1] = top + meets * out.heights[row]
        for inner in inners[start:end]:
            _into_panel(right, right_rows[inner], places, runs, rights, inner_places[inner] * stride, stride)
            inner_places[inner] = -1
        for j in range(0, width, tile_width):
            for i in range(0, tops[-1], TILE_ROWS):
                layout = tops[-1] - i, depth, stride, depth, 1, stride
                tile_product((products, lefts, rights), (i * stride + j, i * depth, j), layout, stride - j, False)
        for row in range(first, last):
            top, rows = tops[row - first], tops[row - first + 1] - tops[row - first]
            for run in range(_runs(out, row, places, runs) if rows else 0):
                to = out.starts[row] - out.starts[first] + runs[run, 0], out.widths[row]
                _add_block(sums, to, products, (top * stride + runs[run, 1], stride), rows, runs[run, 2])
    for inner in inners:
        for column in right.columns[right.firsts[right_rows[inner]] : right.firsts[right_rows[inner] + 1]]:
            is_reached[column] = -1
    places[columns] = -1
    target = out.values[out.starts[first] : out.starts[last]]
    for place in range(len(target)):
        target[place] += sums[place]


@kernel()
def add_products(out: Rows, left: Rows, right: Rows, right_rows: Array, first: int, last: int) -> None:
    """out += left @ right in some rows, for the blocks that `out` has. Column k of `left` meets row right_rows[k].

    A domain is home to only a few states, and products of such small blocks are slow. So neighbouring blocks are
    copied into dense panels, with zeros for those that are missing, and the panels are multiplied.
    """
    marks = np.full((3, max(len(out.sizes), len(left.sizes))), -1)
    while first < last:
        end = _end_of_panel(out.heights, first, last)
        _add_group(out, left, right, right_rows, first, end, marks)
        first = end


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
