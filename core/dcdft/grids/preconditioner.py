"""An approximation to (T + shift)⁻¹ on blocks of bands, for about the cost of applying T.

Short waves get a local filter: a constant, plus an average over the 27 nearest points. That cannot reach
the long waves, so those are taken out by matrix products along the axes, and given what they still lack.
Both parts are Hermitian and positive. The grid must be orthogonal.
"""

import numpy as np
from numpy.typing import DTypeLike

from dcdft.base.arrays import Array
from dcdft.base.compiling import kernel
from dcdft.grids.fourier import turned
from dcdft.grids.grid import Grid
from dcdft.grids.stencils import along_axis, axis_matrix
from dcdft.linalg.blocks import as_real, empty_block, real_type
from dcdft.linalg.lanes import load, store, zeros
from dcdft.linalg.products import stacked

_LONG_WAVES = 0.35  # share of an axis's waves; beyond them, the local filter gives 0.6 to 1.15 of what it should
# With 2 in the middle, the average would vanish on all faces of the zone, and not tell them from its corners.
_MIDDLE = 2.75
_NEIGHBOURS = np.array([1.0, _MIDDLE, 1.0])


@kernel()
def _add_local_filter(
    source: Array, out: Array, plane: Array, shape: tuple[int, ...], wraps: Array, constant: float, weight: float
) -> None:
    """out += constant · source + weight · (1, _MIDDLE, 1)³ source.

    wraps[axis] is the factor on a value from beyond the upper end: its Bloch phase, or 0 at a wall.
    `plane` is room for one plane with a border.
    """
    nx, ny, nz = shape
    width = nz + 2
    for x in range(nx):
        below, here, above = (x - 1) % nx * ny * nz, x * ny * nz, (x + 1) % nx * ny * nz
        for y in range(ny):
            start, first = y * nz, (y + 1) * width + 1
            for z in range(nz):
                lower, upper = load(source, below + start + z), load(source, above + start + z)
                if x == 0:
                    lower = turned(lower, np.conj(wraps[0]))
                if x == nx - 1:
                    upper = turned(upper, wraps[0])
                store(plane, first + z, lower + upper + _MIDDLE * load(source, here + start + z))
            store(plane, first - 1, turned(load(plane, first + nz - 1), np.conj(wraps[2])))
            store(plane, first + nz, turned(load(plane, first), wraps[2]))
        for z in range(width):
            store(plane, z, turned(load(plane, ny * width + z), np.conj(wraps[1])))
            store(plane, (ny + 1) * width + z, turned(load(plane, width + z), wraps[1]))
        for y in range(ny):
            before = middle = zeros(source)
            for z in range(width):
                place = (y + 1) * width + z
                after = load(plane, place - width) + load(plane, place + width) + _MIDDLE * load(plane, place)
                if z >= 2:
                    row = here + y * nz + z - 2
                    filtered = constant * load(source, row) + weight * (before + after + _MIDDLE * middle)
                    store(out, row, load(out, row) + filtered)
                before, middle = middle, after


class Preconditioner:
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
        """Apply to one block (points, width). `out` must be another."""
        nx, ny, nz = self._shape
        values = block.reshape(nx, ny, nz, -1)
        for axis in 2, 1, 0:  # the most work is then in small products, which stay in cache
            values = along_axis(self._forward[axis], values, axis)
        values *= self._factors
        for axis in 0, 1:
            values = along_axis(self._backward[axis], values, axis)
        stacked(self._backward[2], values.reshape(nx * ny, *values.shape[2:]), out.reshape(nx * ny, nz, -1))
        plane = empty_block((ny + 2) * (nz + 2), self._real)
        _add_local_filter(as_real(block), as_real(out), plane, self._shape, self._wraps, self._constant, self._weight)
        return out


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
