"""Exact exchange within one box, compressed to low rank: Lin, J. Chem. Theory Comput. 12, 2242 (2016)."""

import numpy as np
from scipy import fft

from dcdft.base.arrays import Array
from dcdft.base.parallel.threads import even_slices, parallel_map
from dcdft.grids.grid import Grid
from dcdft.grids.poisson import Convolution, coulomb_solver
from dcdft.linalg.dense import combine, gram, orthonormaliser

_NEGLIGIBLE_OCCUPATION = 1e-6
_BATCH_POINTS = 2**20  # of pair densities transformed at once


def exchange_kernel(grid: Grid, cutoff: float | None) -> Convolution:
    """1/r for r < cutoff: Spencer and Alavi, Phys. Rev. B 77, 193110 (2008).

    With no cutoff, an isolated box gets the whole of 1/r, and any other the sphere of its own volume.
    """
    if cutoff is None and not any(grid.periodic):
        return coulomb_solver(grid)
    radius = cutoff or (3 * grid.volume / (4 * np.pi)) ** (1 / 3)
    padding = np.ceil(radius / grid.plane_spacings).astype(int)
    shape = tuple(
        n if p else fft.next_fast_len(int(n + d), True)
        for n, p, d in zip(grid.shape, grid.periodic, padding, strict=True)
    )
    padded = Grid(grid.steps, shape, grid.periodic)
    half_phases = np.sqrt(padded.squared_wave_numbers()) * radius / 2
    return Convolution(grid, padded, 2 * np.pi * radius**2 * np.sinc(half_phases / np.pi) ** 2)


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
