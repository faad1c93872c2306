"""Compiled work on matrices of dense blocks, of which each row of blocks is stored as one contiguous array."""

from typing import NamedTuple

import numpy as np

from dcdft.base.arrays import Array
from dcdft.base.compiling import kernel
from dcdft.linalg.lanes import LANES, load_part, prefetch, store_part
from dcdft.linalg.register_tile import TILE_ROWS, TILE_VECTORS, VECTOR_BYTES, tile_product

_LARGE = 32  # rows or columns, from which a block makes a quick product by itself
_PANEL = 48  # small blocks are put together until they have so many rows, and their products so many terms
_ROWS_FOR_LARGE = 192  # they need more rows to pay for reading a large block's row of the other factor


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
def _is_in_half(row: int, column: int, count: int) -> bool:
    """Of two mirror blocks among so many domains, one is, and so is the diagonal. All rows get about as many."""
    ahead = column - row if column >= row else column - row + count
    return 2 * ahead < count or (2 * ahead == count and row < column)


@kernel()
def _runs(matrix: Rows, row: int, places: Array, runs: Array, half_of: int) -> int:
    """Lists (place in the row, place in a panel, width) for the blocks that have `places`, joined where they can be.

    If the row's domain is given as `half_of`, in place of -1, only for those in its half.
    """
    count, here = 0, 0
    for column in matrix.columns[matrix.firsts[row] : matrix.firsts[row + 1]]:
        size, there = matrix.sizes[column], places[column]
        if size and there >= 0 and (half_of < 0 or _is_in_half(half_of, column, len(matrix.sizes))):
            last = count - 1
            if count and runs[last, 0] + runs[last, 2] == here and runs[last, 1] + runs[last, 2] == there:
                runs[last, 2] += size
            else:
                runs[count, 0], runs[count, 1], runs[count, 2] = here, there, size
                count += 1
        here += size
    return count


@kernel()
def _into_panel(matrix: Rows, row: int, runs: Array, panel: Array, start: int, stride: int) -> None:
    """Adds some runs of a row's blocks to a panel that has zeros there."""
    for run in range(len(runs)):
        at = matrix.starts[row] + runs[run, 0], matrix.widths[row]
        _add_block(panel, (start + runs[run, 1], stride), matrix.values, at, matrix.heights[row], runs[run, 2])


@kernel()
def _columns_of(matrix: Rows, first: int, halves_of: Array) -> Array:
    """Those of the rows from `first` on, each once, without the empty ones. Each row has its `half_of`, or -1."""
    start = matrix.firsts[first]
    columns = matrix.columns[start : matrix.firsts[first + len(halves_of)]].copy()
    for row, half_of in enumerate(halves_of, first):
        for place in range(matrix.firsts[row] - start, matrix.firsts[row + 1] - start):
            is_left_out = half_of >= 0 and not _is_in_half(half_of, columns[place], len(matrix.sizes))
            if is_left_out or not matrix.sizes[columns[place]]:
                columns[place] = -1
    return np.unique(columns[columns >= 0])


@kernel()
def _end_of_panel(sizes: Array, first: int, last: int, enough: int) -> int:
    """A large block is a panel by itself."""
    end, total = first + 1, sizes[first]
    while end < last and total < enough and max(sizes[first], sizes[end]) < _LARGE:
        total, end = total + sizes[end], end + 1
    return end


@kernel()
def _padded(width: int) -> int:
    """To an odd number of cache lines, so that rows do not evict each other."""
    return (-(-width // LANES) | 1) * LANES


@kernel()
def _multiply(products: Array, lefts: Array, rights: Array, shape: tuple[int, ...], stride: int, wanted: Array) -> None:
    """products = lefts @ rights, in the `wanted` tiles. `shape` is (rows, depth, width), and `stride` is rights'."""
    (rows, depth, width), tile_width = shape, TILE_VECTORS * VECTOR_BYTES // products.itemsize
    for j in range(0, width, tile_width):
        asked = False
        for i in range(0, rows, TILE_ROWS):
            if wanted[i // TILE_ROWS, j // tile_width]:
                for k in range(0 if asked else depth):
                    for ahead in range(j + tile_width, j + 2 * tile_width, LANES):
                        prefetch(rights, k * stride + ahead)
                asked, offsets = True, (i * _padded(width) + j, i * depth, j)
                layout = rows - i, depth, _padded(width), depth, 1, stride
                tile_product((products, lefts, rights), offsets, layout, min(_padded(width), stride) - j, False)


@kernel()
def _add_group(
    out: Rows, left: Rows, right: Rows, right_rows: Array, halves_of: Array, first: int, last: int, marks: Array
) -> None:
    """`add_products` for a few rows. `marks` is room for three numbers per domain, which are -1 before and after."""
    inner_places, places, is_reached = marks[0], marks[1], marks[2]
    inners = _columns_of(left, first, np.full(last - first, -1))
    columns, depths, dtype = _columns_of(out, first, halves_of[first:last]), left.sizes[inners], out.values.dtype
    if not len(inners) or not len(columns):
        return
    height, deepest = out.heights[first:last].sum(), max(_PANEL + _LARGE, depths.max())
    widest = _padded(out.sizes[columns].sum())
    tile_width, tops = TILE_VECTORS * VECTOR_BYTES // out.values.itemsize, np.zeros(last - first + 1, np.intp)
    lefts, panel = np.empty(height * deepest + LANES, dtype), np.empty(deepest * widest + LANES, dtype)
    products = np.empty(height * _padded(2 * widest), dtype)
    sums = np.zeros(out.starts[last] - out.starts[first] + LANES, dtype)
    wanted = np.empty((height // TILE_ROWS + 1, 2 * widest // tile_width + 1), np.bool_)
    runs = np.empty((len(inners) + len(columns) + out.firsts[last] - out.firsts[first], 3), np.intp)
    ends, end = np.zeros(last - first + 1, np.intp), 0  # of each row's runs in `out`; of the panel among the inners
    while end < len(inners):
        start, end, depth, width = end, _end_of_panel(depths, end, len(inners), _PANEL), 0, 0
        for inner in inners[start:end]:
            inner_places[inner], depth, partner = depth, depth + left.sizes[inner], right_rows[inner]
            for column in right.columns[right.firsts[partner] : right.firsts[partner + 1]]:
                is_reached[column] = start
        # One row of blocks is read where it lies, unless little of it is needed.
        in_place = end == start + 1 and right.widths[partner] <= 2 * widest
        if in_place:
            rights, stride = right.values[right.starts[partner] :], right.widths[partner]
            for column in right.columns[right.firsts[partner] : right.firsts[partner + 1]]:
                places[column], width = width, width + right.sizes[column]
        else:
            for column in columns:
                places[column] = width if is_reached[column] == start else -1
                width += out.sizes[column] * (is_reached[column] == start)
            rights, stride = panel, _padded(width)
            panel[: depth * stride] = 0
            for inner in inners[start:end]:
                count = _runs(right, right_rows[inner], places, runs, -1)
                _into_panel(right, right_rows[inner], runs[:count], panel, inner_places[inner] * stride, stride)
        for row in range(first, last):  # those that meet this panel are stacked
            top, count = tops[row - first], _runs(left, row, inner_places, runs, -1)
            tops[row - first + 1] = top + (out.heights[row] if count else 0)
            lefts[top * depth : tops[row - first + 1] * depth] = 0
            _into_panel(left, row, runs[:count], lefts, top * depth, depth)
        wanted[:] = False  # tiles that no block of `out` lies in are skipped
        for row in range(first, last):
            top, bottom, done = tops[row - first], tops[row - first + 1], ends[row - first]
            ends[row - first + 1] = done + (_runs(out, row, places, runs[done:], halves_of[row]) if bottom > top else 0)
            for run in range(done, ends[row - first + 1]):
                for i in range(top // TILE_ROWS, (bottom - 1) // TILE_ROWS + 1):
                    for j in range(runs[run, 1] // tile_width, (runs[run, 1] + runs[run, 2] - 1) // tile_width + 1):
                        wanted[i, j] = True
        _multiply(products, lefts, rights, (tops[-1], depth, width), stride, wanted)
        for row in range(first, last):
            for run in range(ends[row - first], ends[row - first + 1]):
                to = out.starts[row] - out.starts[first] + runs[run, 0], out.widths[row]
                at = tops[row - first] * _padded(width) + runs[run, 1], _padded(width)
                _add_block(sums, to, products, at, out.heights[row], runs[run, 2])
        for inner in inners[start:end]:
            inner_places[inner], partner = -1, right_rows[inner]
            for column in right.columns[right.firsts[partner] : right.firsts[partner + 1]]:
                places[column] = is_reached[column] = -1
    target = out.values[out.starts[first] : out.starts[last]]
    for place in range(len(target)):
        target[place] += sums[place]


@kernel()
def add_products(
    out: Rows, left: Rows, right: Rows, right_rows: Array, halves_of: Array, first: int, last: int
) -> None:
    """out += left @ right in some rows, for the blocks that `out` has. Column k of `left` meets row right_rows[k].

    A row whose domain is given in `halves_of`, in place of -1, gets only its own block and one of each mirror pair.

    A domain is home to only a few states, and products of such small blocks are slow. So neighbouring blocks are
    copied into dense panels, with zeros for those that are missing, and the panels are multiplied.
    """
    marks = np.full((3, max(len(out.sizes), len(left.sizes))), -1)
    enough = _ROWS_FOR_LARGE if left.sizes.max() >= _LARGE else _PANEL
    while first < last:
        end = _end_of_panel(out.heights, first, last, enough)
        _add_group(out, left, right, right_rows, halves_of, first, end, marks)
        first = end


@kernel()
def transpose_into(out: Rows, out_rows: Array, source: Rows, halves_of: Array, first: int, last: int) -> None:
    """Fills some rows of `out`, from all the rows that reach them. Column k of `source` becomes row out_rows[k].

    With `halves_of` as for `add_products`, it fills in what that has left out. The two may then be one matrix.
    """
    filled = np.zeros(len(out.heights), np.intp)
    for row in range(len(source.heights)):
        height, place, stride, half_of = source.heights[row], source.starts[row], source.widths[row], halves_of[row]
        for column in source.columns[source.firsts[row] : source.firsts[row + 1]]:
            target = out_rows[column]
            if first <= target < last:
                if half_of < 0 or not _is_in_half(column, half_of, len(source.sizes)):
                    for j in range(source.sizes[column]):
                        start = out.starts[target] + j * out.widths[target] + filled[target]
                        for i in range(height):
                            out.values[np.uint64(start + i)] = source.values[np.uint64(place + i * stride + j)]
                filled[target] += height
            place += source.sizes[column]


@kernel()
def scale_blocks(out: Array, matrix: Rows, factors: Array, first: int, last: int) -> None:
    """out = the values in some rows, each times the factor of its block."""
    for row in range(first, last):
        blocks, start = slice(matrix.firsts[row], matrix.firsts[row + 1]), matrix.starts[row]
        by_column = np.repeat(factors[blocks], matrix.sizes[matrix.columns[blocks]])
        for _ in range(matrix.heights[row]):
            for j in range(len(by_column)):
                out[np.uint64(start + j)] = by_column[j] * matrix.values[np.uint64(start + j)]
            start += len(by_column)
