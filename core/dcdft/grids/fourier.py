"""Operators that are diagonal in plane waves, on blocks of bands: transform, multiply, and transform back.

A line of L points is transformed by sums over cosines and sines, which serve any L. Pairing point j with L - j, wave k
with L - k and, for even L, with L/2 ± k, leaves L/4 real products for each point. Two real bands go as one complex one.
"""

from functools import cache

import numpy as np
from numba import njit
from numpy.typing import DTypeLike
from scipy import fft

from dcdft.base.arrays import Array
from dcdft.base.compiling import kernel
from dcdft.grids.grid import Grid
from dcdft.linalg.blocks import as_real, column_blocks, empty_block, per_lane, real_type, weighted_squares
from dcdft.linalg.lane_functions import Lanes
from dcdft.linalg.lanes import LANES, load, prefetch, store, times_i, zeros

_FORWARD, _BACKWARD = 0, 1
_LINES_AHEAD = 2


@njit(inline="always")
def turned(value: Lanes, factor: complex) -> Lanes:
    """A complex factor times a value whose pairs of lanes are complex numbers."""
    return factor.real * value + factor.imag * times_i(value)


@cache
def _wave_table(length: int, precision: np.dtype) -> Array:
    """cos and ∓sin of 2πjk/L, as (direction, pair of waves k, pair of points j, 8), in the order they are used."""
    last_wave = length // 2 if length % 2 else length // 4
    waves = np.minimum(np.arange(last_wave // 2 * 2 + 2), last_wave)  # an odd one out is done twice
    points = np.arange(1, (length // 2 + 1) // 2 * 2 + 1)
    shares = np.where(2 * points == length, 0.5, 2 * points < length)  # the middle point is its own partner
    angles = 2 * np.pi / length * np.outer(waves, points)
    by_direction = [[shares * np.cos(angles), sign * shares * np.sin(angles)] for sign in (-1, 1)]
    table = np.reshape(by_direction, (2, 2, len(waves) // 2, 2, len(points) // 2, 2)).transpose(0, 2, 4, 3, 1, 5)
    return np.ascontiguousarray(table.reshape(*table.shape[:3], 8), precision)


@njit(inline="always")
def _store_waves(
    work: Array, start: int, stride: int, length: int, wave: int, cos_odd: Lanes, cos_even: Lanes, sin_odd: Lanes,
    sin_even: Lanes,
) -> None:  # fmt: skip
    """The waves that follow from one wave's sums over the odd and the even points."""
    cosines, sines = cos_even + cos_odd, sin_odd + sin_even
    store(work, start + stride * wave, cosines + sines)
    if wave:
        store(work, start + stride * (length - wave), cosines - sines)
    if length % 2 == 0:
        cosines, sines = cos_even - cos_odd, sin_odd - sin_even
        store(work, start + stride * (length // 2 - wave), cosines + sines)
        store(work, start + stride * (length // 2 + wave), cosines - sines)


@njit(_nrt=False)  # counting references to the arrays would cost as much as a short line
def _transform_lines(
    work: Array, first: int, count: int, spacing: int, length: int, stride: int, table: Array, direction: int,
    paired: Array,
) -> None:  # fmt: skip
    """In place, `count` lines that start `spacing` rows apart, and whose points lie `stride` rows apart."""
    last_wave = length // 2 if length % 2 else length // 4
    for line in range(count):
        start = first + line * spacing
        origin = load(work, start)
        for j in range(1, 2 * table.shape[2] + 1):
            low, high = start + stride * j, start + stride * (length - j)
            if stride > count:
                prefetch(work, (low + _LINES_AHEAD) * LANES)
                prefetch(work, (high + _LINES_AHEAD) * LANES)
            store(paired, 2 * j - 2, load(work, low) + load(work, high))
            store(paired, 2 * j - 1, times_i(load(work, low) - load(work, high)))
        for pair in range(np.uint64(table.shape[1])):
            a = c = d = e = g = h = zeros(work)
            b = f = origin
            for j in range(np.uint64(table.shape[2])):
                factors, row = table[direction, pair, j], 4 * np.int64(j)
                sum_odd, difference_odd = load(paired, row), load(paired, row + 1)
                sum_even, difference_even = load(paired, row + 2), load(paired, row + 3)
                a += factors[0] * sum_odd
                b += factors[1] * sum_even
                c += factors[2] * difference_odd
                d += factors[3] * difference_even
                e += factors[4] * sum_odd
                f += factors[5] * sum_even
                g += factors[6] * difference_odd
                h += factors[7] * difference_even
            wave = 2 * np.int64(pair)
            _store_waves(work, start, stride, length, wave, a, b, c, d)
            if wave < last_wave:
                _store_waves(work, start, stride, length, wave + 1, e, f, g, h)


@kernel()
def _multiply_waves(
    source: Array, out: Array, work: Array, symbol: Array, phases: Array, tables: tuple[Array, ...], diagonal: Array,
    scale: float, shifts: Array, keep: float,
) -> None:  # fmt: skip
    """out ← scale (symbol + diagonal - shifts) source + keep · out. An empty diagonal leaves out the shifts too."""
    (nx, ny, nz), (lx, ly, lz) = phases.shape, symbol.shape
    # Odd strides keep a line's points from competing for one set of the cache.
    row = lz | 1
    plane = (ly * row) | 1
    paired, shift, one = work[lx * plane :], load(shifts, 0), np.int64(1)
    forward, backward = np.int64(_FORWARD), np.int64(_BACKWARD)
    for x in range(lx):
        if x >= nx or ly > ny or lz > nz:
            for place in range(x * plane, (x + 1) * plane):
                store(work, place, zeros(work))
        if x < nx:
            for y in range(ny):
                for z in range(nz):
                    value = turned(load(source, (x * ny + y) * nz + z), np.conj(phases[x, y, z]))
                    store(work, x * plane + y * row + z, value)
            _transform_lines(work, x * plane, ny, row, lz, one, tables[2], forward, paired)
            _transform_lines(work, x * plane, lz, one, ly, row, tables[1], forward, paired)
    for y in range(ly):
        _transform_lines(work, y * row, lz, one, lx, plane, tables[0], forward, paired)
        for x in range(lx):
            for z in range(lz):
                place = x * plane + y * row + z
                store(work, place, symbol[x, y, z] * load(work, place))
        _transform_lines(work, y * row, lz, one, lx, plane, tables[0], backward, paired)
    for x in range(nx):
        _transform_lines(work, x * plane, lz, one, ly, row, tables[1], backward, paired)
        _transform_lines(work, x * plane, ny, row, lz, one, tables[2], backward, paired)
        for y in range(ny):
            for z in range(nz):
                point = (x * ny + y) * nz + z
                value = turned(load(work, x * plane + y * row + z), phases[x, y, z])
                if diagonal.size:
                    value += (diagonal[x, y, z] - shift) * load(source, point)
                store(out, point, scale * value + keep * load(out, point) if keep else scale * value)


class PlaneWaves:
    """The Bloch waves of a grid at one k-point.

    An open axis is padded with as many zeros as the kinetic stencil reaches, so that nothing wraps around.
    """

    def __init__(self, grid: Grid, kpoint: Array, dtype: DTypeLike) -> None:
        self._dtype, self._real = np.dtype(dtype), real_type(dtype)
        padded = ((n + grid.order // 2 + 1) // 2 * 2 for n in grid.shape)
        self.shape = tuple(n if p else more for n, more, p in zip(grid.shape, padded, grid.periodic, strict=True))
        # The phase per grid step of each wave, along each axis.
        self.angles = [2 * np.pi * (np.arange(n) + k) / n for n, k in zip(self.shape, kpoint, strict=True)]
        x, y, z = np.ix_(*(np.exp(2j * np.pi * k * np.arange(n) / n) for n, k in zip(grid.shape, kpoint, strict=True)))
        self._phases = (x * y * z).astype(np.promote_types(self._real, np.complex64))
        self._tables = tuple(_wave_table(length, self._real) for length in self.shape)
        lx, ly, lz = self.shape
        self._work_rows = lx * ((ly * (lz | 1)) | 1) + max(self.shape) + 4
        self._no_diagonal, self._no_shifts = np.zeros((0, 0, 0), self._real), per_lane(0.0, dtype)

    def prepared(self, symbol: Array) -> Array:
        """An operator's value for each wave, in the form that `multiply` and `apply` take."""
        return np.ascontiguousarray(symbol / symbol.size, self._real)

    def spectrum(self, vectors: Array, weights: Array) -> Array:
        """Σ_n weights[n] |⟨wave|vectors[:, n]⟩|² for each wave."""
        total = np.zeros(self.shape)
        for columns in column_blocks(len(weights), LANES):
            periodic_parts = vectors[:, columns].reshape(*self._phases.shape, -1) * self._phases.conj()[..., None]
            waves = fft.fftn(periodic_parts, self.shape, axes=(0, 1, 2), norm="ortho", overwrite_x=True)
            total += weighted_squares(waves.reshape(total.size, -1), weights[columns]).reshape(self.shape)
        return total

    def multiply(self, symbol: Array, block: Array, out: Array) -> Array:
        """out ← symbol · block."""
        self._run(symbol, block, out, self._no_diagonal, 1.0, self._no_shifts, 0.0)
        return out

    def apply(
        self, symbol: Array, block: Array, out: Array, diagonal: Array, scale: float, shift: Array | float, keep: float
    ) -> None:
        """out ← scale (symbol + diagonal - shift) block + keep · out, with a `diagonal` (nx, ny, nz) in real space."""
        self._run(symbol, block, out, diagonal, float(scale), per_lane(shift, self._dtype), float(keep))

    def _run(
        self, symbol: Array, block: Array, out: Array, diagonal: Array, scale: float, shifts: Array, keep: float
    ) -> None:
        work, waves = empty_block(self._work_rows, self._real), (symbol, self._phases, self._tables)
        _multiply_waves(as_real(block), as_real(out), work, *waves, diagonal, scale, shifts, keep)
