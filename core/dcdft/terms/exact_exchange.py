"""Exact exchange within one box, compressed to low rank: Lin, J. Chem. Theory Comput. 12, 2242 (2016)."""

from itertools import product

import numpy as np
from ase.geometry import minkowski_reduce
from scipy import fft
from scipy.special import erf, erfc, wofz

from dcdft.base.arrays import Array
from dcdft.base.parallel.threads import even_slices, parallel_map
from dcdft.grids.grid import Grid
from dcdft.grids.poisson import SPLIT_PER_POINT, Convolution, padded_grid, short_range_kernel
from dcdft.linalg.dense import combine, gram, orthonormaliser
from dcdft.model.neighbours import shortest_images

_LARGEST_SPHERE = 0.65  # radius over the shortest period; that of a cube is 0.62
_NEGLIGIBLE_OCCUPATION = 1e-6
_BATCH_POINTS = 2**20  # of pair densities transformed at once


def exchange_kernel(grid: Grid, cutoff: float | None, screening: float = 0.0) -> Convolution:
    """erfc(ωr)/r with ω the `screening`, cut off so that an orbital does not exchange with its own periodic images.

    It ends at the `cutoff`, if one is given. Otherwise a compact periodic cell takes the sphere of its own volume:
    Spencer and Alavi, Phys. Rev. B 77, 193110 (2008). Any other takes its Wigner-Seitz cell, which is unbounded along
    open axes: Sundararaman and Arias, Phys. Rev. B 87, 165122 (2013).
    """
    radius = cutoff or (3 * grid.volume / (4 * np.pi)) ** (1 / 3)
    if cutoff is None:
        shortest_period = np.linalg.norm(minkowski_reduce(grid.cell)[0], axis=1).min()
        if not all(grid.periodic) or radius > _LARGEST_SPHERE * shortest_period:
            return _wigner_seitz_kernel(grid, screening)
    padding = np.ceil(radius / grid.plane_spacings).astype(int)
    shape = tuple(
        n if p else fft.next_fast_len(int(n + d), True)
        for n, p, d in zip(grid.shape, grid.periodic, padding, strict=True)
    )
    padded = Grid(grid.steps, shape, grid.periodic)
    wave_numbers = np.sqrt(padded.squared_wave_numbers())
    if screening:
        return Convolution(grid, padded, _screened_sphere(wave_numbers, radius, screening))
    return Convolution(grid, padded, 2 * np.pi * radius**2 * np.sinc(wave_numbers * radius / (2 * np.pi)) ** 2)


def _wigner_seitz_kernel(grid: Grid, screening: float) -> Convolution:
    """erfc(ωr)/r = erfc(ar)/r + [erf(ar) - erf(ωr)]/r. The first part is short-ranged, and the second smooth."""
    padded, split = padded_grid(grid), SPLIT_PER_POINT / grid.spacings.max()
    distances = _distances_to_nearest_image(padded)
    at_origin = np.full(padded.shape, 2 * (split - screening) / np.sqrt(np.pi))
    smooth = np.divide(erf(split * distances) - erf(screening * distances), distances, at_origin, where=distances > 0)
    return Convolution(grid, padded, short_range_kernel(padded, split) + padded.dv * fft.rfftn(smooth).real)


def _distances_to_nearest_image(grid: Grid) -> Array:
    """From each point to the first, if the grid repeats along every axis."""
    cell = minkowski_reduce(grid.cell)[0]
    vectors = shortest_images(np.indices(grid.shape).reshape(3, -1).T @ grid.steps, cell, (True,) * 3)
    squares = np.einsum("pi,pi->p", vectors, vectors)
    shortening = np.zeros(len(vectors))
    for shift in [] if grid.orthogonal else np.array(list(product((-1, 0, 1), repeat=3))) @ cell:
        np.minimum(shortening, 2 * vectors @ shift + shift @ shift, out=shortening)
    return np.sqrt(np.maximum(squares + shortening, 0)).reshape(grid.shape)


def _screened_sphere(wave_numbers: Array, radius: float, screening: float) -> Array:
    """The Fourier transform of erfc(ωr)/r within a radius R, which with a = ωR and b = G/2ω is

        4π/G² [1 - erfc(a) cos GR - exp(-b²) Re erf(a + ib)].

    The last product overflows as it stands, so it is written with Faddeeva's function w.
    """
    a, b, phases = screening * radius, wave_numbers / (2 * screening), wave_numbers * radius
    damped_erf = np.exp(-(b**2)) - (np.exp(-(a**2) - 1j * phases) * wofz(1j * a - b)).real
    numerator = 4 * np.pi * (1 - erfc(a) * np.cos(phases) - damped_erf)
    integral = np.pi / screening**2 * (2 * a**2 * erfc(a) + erf(a) - 2 * a * np.exp(-(a**2)) / np.sqrt(np.pi))
    return np.divide(numerator, wave_numbers**2, out=np.full_like(numerator, integral), where=wave_numbers > 0)


def compress_exchange(kernel: Convolution, vectors: Array, occupations: Array, share: float) -> Array:
    """ξ with -ξ ξᵀ ψ_i = share · V_x ψ_i for each of the real orbitals (points, bands) of one spin.

    V_x ψ_i = -Σ_j f_j ψ_j (kernel * ψ_j ψ_i). Each pair's potential serves both of its orbitals.
    """
    grid, count = kernel.grid, vectors.shape[1]
    kernel = Convolution(grid, kernel.padded, (kernel.kernel * (share / grid.dv)).astype(vectors.dtype))
    orbitals, filled = np.ascontiguousarray(vectors.T), occupations.astype(vectors.dtype)
    occupied, batch = np.flatnonzero(occupations > _NEGLIGIBLE_OCCUPATION), max(1, _BATCH_POINTS // kernel.padded.size)
    workers = len(even_slices(count))

    def part(worker: int) -> Array:
        applied = np.zeros_like(orbitals)
        for j in occupied[worker::workers]:
            for start in range(j, count, batch):
                others = slice(start, start + batch)
                potentials = kernel((orbitals[others] * orbitals[j]).reshape(-1, *grid.shape)).reshape(-1, grid.size)
                applied[others] += potentials * (filled[j] * orbitals[j])
                weights = filled[others] * (np.arange(count)[others] > j)
                applied[j] += np.einsum("i,ir,ir->r", weights, potentials, orbitals[others])
        return applied

    applied = np.ascontiguousarray(np.sum(parallel_map(part, range(workers)), axis=0).T)
    if not len(occupied):
        return applied[:, :0]
    matrix = gram(vectors, applied)
    return combine(applied, orthonormaliser((matrix + matrix.T) / 2, 1e-6))
