"""Compiled products between functions on parts of two cores, which meet point by point.

The parts are views (nx, ny, nz, columns) with contiguous columns and any other strides, as of mirrored planes. A few
points at a time are copied into the first-level cache, so NumPy's temporary copies of the whole are spared. Fields
(nx, ny, nz) must have the functions' precision, and strides that are not negative.
"""

import numpy as np
from numba import njit

from dcdft.base.arrays import Array
from dcdft.base.compiling import kernel
from dcdft.linalg.blocks import CACHE_LINE, as_real
from dcdft.linalg.lanes import LANES, load_part, prefetch, store_part, zeros
from dcdft.linalg.products import for_real_view, from_real_view
from dcdft.linalg.register_tile import TILE_ROWS, TILE_VECTORS, VECTOR_BYTES, tile_product

_POINTS = 48  # that are copied at a time; a multiple of a tile's rows
_SUMMED_CHUNKS = 64  # in the functions' own precision, before the sum goes on in float64

# A real view as the kernels take it: the row of its first point, its points along each axis, and their strides.
Part = tuple[Array, tuple[int, ...], tuple[int, ...]]


def _part(values: Array) -> Part:
    real = as_real(values)
    return real[0, 0, 0], real.shape[:3], tuple([stride // real.itemsize for stride in real.strides[:3]])


def weighted_overlaps(here: Array, there: Array, field: Array, lower: bool = False) -> Array:
    """Σ over points of here† field there, in double precision. With `lower`, only that triangle need be right."""
    total = _weighted_overlaps(_part(here), _part(there), _part(field[..., None]), lower)
    return from_real_view(total) if here.dtype.kind == "c" else total


def add_weighted_product(out: Array, field: Array, there: Array, factor: Array) -> None:
    """out += field × (there @ factor)."""
    small = for_real_view(factor.astype(there.dtype, copy=False))
    _add_weighted_product(_part(out), _part(field[..., None]), _part(there), small)


def point_forms(here: Array, there: Array, factor: Array, out: Array) -> None:
    """out = Re Σ conj(here) × (there @ factor) over the columns, at each point of that field."""
    small = for_real_view(factor.astype(there.dtype, copy=False))
    _point_forms(_part(out[..., None]), _part(here), _part(there), small)


@kernel()
def _places(part: Part) -> Array:
    """Of all points, from the first one. The last repeats, so that it is safe to look ahead."""
    _, (nx, ny, nz), (along_x, along_y, along_z) = part
    places, count = np.empty(nx * ny * nz + 3 * _POINTS, np.intp), 0
    for x in range(nx):
        for y in range(ny):
            for z in range(nz):
                places[count + z] = x * along_x + y * along_y + z * along_z
            count += nz
    places[count:] = places[count - 1]
    return places


@kernel()
def _room(like: Array, rows: int, columns: int) -> tuple[Array, int]:
    """For some rows that start on cache lines, and their stride."""
    stride, line = -(-columns // LANES) * LANES, CACHE_LINE // like.itemsize
    raw = np.zeros(rows * stride + line, like.dtype)
    return raw[(CACHE_LINE - np.intp(raw.ctypes.data) % CACHE_LINE) // like.itemsize :], stride


@njit(inline="always")
def _copy_point(room: Array, to: int, row: Array, place: int, weight: float) -> None:
    for column in range(0, len(row), LANES):
        store_part(room, to + column, LANES, weight * load_part(row, place + column, len(row) - column))


@njit(inline="always")
def _ask_for(row: Array, places: Array, first: int, count: int) -> None:
    """The processor cannot guess where the next points lie. Each tile asks for a few, to spread the waiting."""
    for point in range(first, first + count):
        for column in range(0, len(row), CACHE_LINE // row.itemsize):
            prefetch(row, places[point] + column)


@kernel()
def _weighted_overlaps(here: Part, there: Part, field: Part, lower: bool) -> Array:
    left, right, weights = here[0], there[0], field[0]
    at_left, at_right, at_weights = _places(here), _places(there), _places(field)
    rows, columns, points = len(left), len(right), len(at_left) - 3 * _POINTS
    (lefts, left_stride), (rights, stride) = _room(left, _POINTS, rows), _room(left, _POINTS, columns)
    (sums, _), total = _room(left, rows, columns), np.zeros((rows, columns))
    width = TILE_VECTORS * VECTOR_BYTES // left.itemsize
    share = -(-_POINTS // max(sum([-((j * lower - rows) // TILE_ROWS) for j in range(0, columns, width)]), 1))
    for chunk, first in enumerate(range(0, points, _POINTS)):
        depth, ahead = min(_POINTS, points - first), first + _POINTS
        for k in range(depth):
            _copy_point(lefts, k * left_stride, left, at_left[first + k], 1)
            _copy_point(rights, k * stride, right, at_right[first + k], weights[np.uint64(at_weights[first + k])])
        for j in range(0, columns, width):
            for i in range(j * lower, rows, TILE_ROWS):
                if ahead < first + 2 * _POINTS:
                    _ask_for(left, at_left, ahead, share)
                    _ask_for(right, at_right, ahead, share)
                    ahead += share
                layout = rows - i, depth, stride, 1, left_stride, stride
                tile_product((sums, lefts, rights), (i * stride + j, i, j), layout, stride - j, True)
        if chunk % _SUMMED_CHUNKS == _SUMMED_CHUNKS - 1 or first + depth == points:
            total += sums[: rows * stride].reshape(rows, stride)[:, :columns]
            sums[:] = 0
    return total


@njit(inline="always")
def _times(products: Array, stride: int, copies: Array, copy_stride: int, depth: int, small: Array) -> None:
    """products = copies @ small, for a tile's rows."""
    for j in range(0, small.shape[1], TILE_VECTORS * VECTOR_BYTES // small.itemsize):
        layout = TILE_ROWS, depth, stride, copy_stride, 1, small.shape[1]
        tile_product((products, copies, small), (j, 0, j), layout, small.shape[1] - j, False)


@kernel()
def _add_weighted_product(out: Part, field: Part, there: Part, small: Array) -> None:
    target, weights, source = out[0], field[0], there[0]
    at_target, at_weights, at_source = _places(out), _places(field), _places(there)
    columns, points = len(target), len(at_target) - 3 * _POINTS
    copies, copy_stride = _room(source, TILE_ROWS, len(source))
    products, stride = _room(source, TILE_ROWS, small.shape[1])
    for first in range(0, points, TILE_ROWS):
        _ask_for(source, at_source, first + 2 * TILE_ROWS, TILE_ROWS)
        _ask_for(target, at_target, first + TILE_ROWS, TILE_ROWS)
        for k in range(TILE_ROWS):
            weight = weights[np.uint64(at_weights[first + k])]
            _copy_point(copies, k * copy_stride, source, at_source[first + k], weight)
        _times(products, stride, copies, copy_stride, len(source), small)
        for k in range(min(TILE_ROWS, points - first)):
            for j in range(0, columns, LANES):
                place, added = at_target[first + k] + j, load_part(products, k * stride + j, LANES)
                store_part(target, place, columns - j, load_part(target, place, columns - j) + added)


@kernel(fastmath=True)
def _point_forms(out: Part, here: Part, there: Part, small: Array) -> None:
    target, left, source = out[0], here[0], there[0]
    at_target, at_left, at_source = _places(out), _places(here), _places(there)
    columns, points, lanes = len(left), len(at_left) - 3 * _POINTS, np.empty(LANES, source.dtype)
    copies, copy_stride = _room(source, TILE_ROWS, len(source))
    products, stride = _room(source, TILE_ROWS, small.shape[1])
    for first in range(0, points, TILE_ROWS):
        _ask_for(source, at_source, first + 2 * TILE_ROWS, TILE_ROWS)
        _ask_for(left, at_left, first + TILE_ROWS, TILE_ROWS)
        for k in range(TILE_ROWS):
            _copy_point(copies, k * copy_stride, source, at_source[first + k], 1)
        _times(products, stride, copies, copy_stride, len(source), small)
        for k in range(min(TILE_ROWS, points - first)):
            sums = zeros(source)
            for j in range(0, columns, LANES):
                values = load_part(left, at_left[first + k] + j, columns - j)
                sums += values * load_part(products, k * stride + j, columns - j)
            store_part(lanes, 0, LANES, sums)
            total = lanes[0]
            for lane in range(1, LANES):
                total += lanes[lane]
            target[np.uint64(at_target[first + k])] = total
