"""Approximations to (T + shift)⁻¹ on blocks of bands.

On an orthogonal grid, one can be had for about the cost of applying T. Short waves get a local filter: a constant, plus
an average over the 27 nearest points. That cannot reach the long waves, so those are taken out by matrix products along
the axes, and given what they still lack. Both parts are Hermitian and positive.
"""

from abc import ABC, abstractmethod
from math import prod

import numpy as np
from numba import njit
from numpy.typing import DTypeLike

from dcdft.base.arrays import Array
from dcdft.base.compiling import kernel
from dcdft.grids.fourier import PlaneWaves, turned
from dcdft.grids.grid import Grid
from dcdft.grids.separable import along_y_in_plane
from dcdft.grids.stencils import along_axis, axis_matrix
from dcdft.linalg.blocks import aligned_rows, as_real, column_dots, empty_block, real_type
from dcdft.linalg.lanes import LANES, load, prefetch, store, zeros
from dcdft.linalg.narrow_products import block_product
from dcdft.linalg.products import stacked

_LONG_WAVES = 0.35  # share of an axis's waves; beyond them, the local filter gives 0.6 to 1.15 of what it should
# With 2 in the middle, the average would vanish on all faces of the zone, and not tell them from its corners.
_MIDDLE = 2.75
_NEIGHBOURS = np.array([1.0, _MIDDLE, 1.0])
_LINES_AHEAD = 2  # that are fetched into cache


@kernel()
def _to_long_waves(source: Array, along_y: Array, along_z: Array, out: Array) -> None:
    """Two real matrices on (nx, ny, nz, LANES), while each plane is in cache."""
    (nx, ny, nz, _), waves = source.shape, len(along_z)
    lines = aligned_rows(ny * waves, source)
    for x in range(nx):
        for y in range(ny):
            for z in range(nz):
                prefetch(source, ((x * ny + y + _LINES_AHEAD) * nz + z) * LANES)
            block_product(lines[y * waves :], along_z, (0, nz, 1), source[x, y], waves, nz, False)
        along_y_in_plane(out[x], along_y, lines.reshape(ny, waves, LANES), False)


@njit(inline="always")
def _sum_along_x(source: Array, x: int, y: int, wraps: Array, line: Array) -> None:
    """(1, _MIDDLE, 1) along x for one line, which may lie one step beyond a face in y. Its ends get a border."""
    nx, ny, nz, _ = source.shape
    across = np.conj(wraps[1]) if y < 0 else wraps[1] if y == ny else 1.0 + 0j
    below, here, above = ((x - 1) % nx * ny + y % ny) * nz, (x * ny + y % ny) * nz, ((x + 1) % nx * ny + y % ny) * nz
    for z in range(nz):
        lower, upper = load(source, below + z), load(source, above + z)
        if x == 0:
            lower = turned(lower, np.conj(wraps[0]))
        if x == nx - 1:
            upper = turned(upper, wraps[0])
        total = lower + upper + _MIDDLE * load(source, here + z)
        store(line, z + 1, total if 0 <= y < ny else turned(total, across))
    store(line, 0, turned(load(line, nz), np.conj(wraps[2])))
    store(line, nz + 1, turned(load(line, 1), wraps[2]))


@kernel()
def _join(
    source: Array, waves: Array, along_y: Array, along_z: Array, wraps: Array, constant: float, weight: float,
    out: Array,
) -> Array:  # fmt: skip
    """out = long waves + constant · source + weight · (1, _MIDDLE, 1)³ source. Returns Σ source · out in each lane.

    The long waves are two real matrices on `waves`; or, if those have no columns, what `out` holds.
    wraps[axis] is the factor on a value from beyond the upper end: its Bloch phase, or 0 at a wall.
    """
    (nx, ny, nz, _), count = source.shape, along_z.shape[1]
    lines, dots = aligned_rows(ny * count, source), np.zeros(LANES)
    long, sums = aligned_rows(nz, source), aligned_rows(1, source)
    back, centre, front = aligned_rows(nz + 2, source), aligned_rows(nz + 2, source), aligned_rows(nz + 2, source)
    for x in range(nx):
        if count:
            along_y_in_plane(lines.reshape(ny, count, LANES), along_y, waves[x], False)
        _sum_along_x(source, x, -1, wraps, centre)
        _sum_along_x(source, x, 0, wraps, front)
        for y in range(ny):
            back, centre, front, start = centre, front, back, (x * ny + y) * nz
            _sum_along_x(source, x, y + 1, wraps, front)
            if count:
                block_product(long, along_z, (0, count, 1), lines[y * count :], nz, count, False)
            before = middle = total = zeros(source)
            for z in range(nz + 2):
                after = load(back, z) + load(front, z) + _MIDDLE * load(centre, z)
                if z >= 2:
                    point = start + z - 2
                    prefetch(source, (point + (ny + 1 + _LINES_AHEAD) * nz) * LANES)
                    prefetch(out, (point + _LINES_AHEAD * nz) * LANES)
                    value = load(long, z - 2) if count else load(out, point)
                    value += constant * load(source, point) + weight * (before + after + _MIDDLE * middle)
                    store(out, point, value)
                    total += value * load(source, point)
                before, middle = middle, after
            store(sums, 0, total)
            for lane in range(LANES):
                dots[lane] += sums[0, lane]
    return dots


class Preconditioner(ABC):
    """About (T + shift)⁻¹, on one block (points, width). `out` must be another."""

    @abstractmethod
    def __call__(self, block: Array, out: Array) -> Array:
        """Returns `out`."""

    def with_gains(self, block: Array, out: Array) -> Array:
        """Returns ⟨block|out⟩ for each column."""
        return column_dots(block, self(block, out))


class ByPlaneWaves(Preconditioner):
    def __init__(self, waves: PlaneWaves, inverse: Array) -> None:
        self._waves, self._inverse = waves, waves.prepared(inverse)

    def __call__(self, block: Array, out: Array) -> Array:
        return self._waves.multiply(self._inverse, block, out)


class ByLocalFilter(Preconditioner):
    def __init__(self, grid: Grid, kpoint: Array, matrices: list[Array], shift: float, dtype: DTypeLike) -> None:
        """T is the sum of `matrices`, one for each axis."""
        self._shape, self._real = grid.shape, real_type(dtype)
        self._wraps = np.exp(2j * np.pi * kpoint) * grid.periodic
        energies, averages, self._backward = [], [], []
        for axis, matrix in enumerate(matrices):
            levels, waves = np.linalg.eigh(matrix)
            neighbours = axis_matrix(_NEIGHBOURS, len(matrix), grid.periodic[axis], kpoint[axis])
            energies.append(levels)
            averages.append((waves.conj() * (neighbours @ waves)).sum(axis=0).real)
            count = int(_LONG_WAVES * len(levels)) | 1  # odd, so that no sine is parted from its cosine
            self._backward.append(np.ascontiguousarray(waves[:, :count], dtype))
        self._forward = [np.ascontiguousarray(waves.conj().T) for waves in self._backward]
        exact = np.reciprocal(sum(np.ix_(*energies)) + shift)
        average = np.einsum("i,j,k->ijk", *averages)
        long = tuple(slice(len(waves)) for waves in self._forward)
        self._constant, self._weight = _fit_local_filter(exact, average, long)
        lacking = exact[long] - self._constant - self._weight * average[long]
        self._factors = np.maximum(lacking, 0)[..., None].astype(self._real)

    def __call__(self, block: Array, out: Array) -> Array:
        self.with_gains(block, out)
        return out

    def with_gains(self, block: Array, out: Array) -> Array:
        source, target = (each.reshape(*self._shape, -1) for each in (block, out))
        local_filter = self._wraps, self._constant, self._weight
        if block.dtype.kind == "c":
            waves = along_axis(self._forward[1], along_axis(self._forward[2], source, 2), 1)
            waves = along_axis(self._backward[1], self._scaled(waves), 1)
            stacked(self._backward[2], waves.reshape(-1, *waves.shape[2:]), target.reshape(-1, *target.shape[2:]))
            none = np.zeros((0, 0), self._real)
            dots = _join(as_real(source), as_real(waves), none, none, *local_filter, as_real(target))
            return dots[::2] + dots[1::2]
        shape = len(source), *self._factors.shape[1:3]
        waves = empty_block(prod(shape), self._real).reshape(*shape, LANES)
        _to_long_waves(source, self._forward[1], self._forward[2], waves)
        return _join(source, self._scaled(waves), self._backward[1], self._backward[2], *local_filter, target)

    def _scaled(self, waves: Array) -> Array:
        """Planes of long waves along y and z, with those along x given what the local filter lacks."""
        spectrum = along_axis(self._forward[0], waves, 0)
        spectrum *= self._factors
        return along_axis(self._backward[0], spectrum, 0)


def _fit_local_filter(exact: Array, average: Array, long: tuple[slice, ...]) -> tuple[float, float]:
    """c and w such that c + w · average comes closest to `exact` for the short waves, in relative terms.

    Those next to the long waves count the most, as orbitals have little of the very shortest.
    """
    importance = exact.copy()
    importance[long] = 0
    terms = np.stack([1 / exact, average / exact]).reshape(2, -1)
    weighted = terms * importance.ravel()
    constant, weight = np.linalg.lstsq(weighted @ terms.T, weighted.sum(axis=1))[0]
    return float(max(constant, exact.min())), float(max(weight, 0.0))
