"""Exact exchange within one box, compressed to low rank: Lin, J. Chem. Theory Comput. 12, 2242 (2016)."""

import numpy as np
from scipy import fft
from scipy.special import erf, erfc, wofz

from dcdft.base.arrays import Array
from dcdft.base.parallel.threads import even_slices, parallel_map
from dcdft.grids.grid import Grid
from dcdft.grids.poisson import Convolution, coulomb_solver
from dcdft.linalg.dense import combine, gram, orthonormaliser

_NEGLIGIBLE_OCCUPATION = 1e-6
_BATCH_POINTS = 2**20  # of pair densities transformed at once


def exchange_kernel(grid: Grid, cutoff: float | None, screening: float = 0.0) -> Convolution:
    """erfc(ωr)/r for r < cutoff, with ω the `screening`: Spencer and Alavi, Phys. Rev. B 77, 193110 (2008).

    With no cutoff, an isolated box gets the whole of it, and any other the sphere of its own volume. A screened kernel
    needs that too: HSE06's reaches over 10 Å, and an orbital would exchange with its own periodic images.
    """
    if cutoff is None and not any(grid.periodic):
        bare = coulomb_solver(grid)
        return Convolution(grid, bare.padded, bare.kernel - _long_range(bare.padded, screening)) if screening else bare
    radius = cutoff or (3 * grid.volume / (4 * np.pi)) ** (1 / 3)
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


def _long_range(padded: Grid, screening: float) -> Array:
    """The real FFT of erf(ωr)/r in an isolated box. It is smooth, so it can be sampled."""
    offsets = [step * fft.fftfreq(n, 1 / n) for step, n in zip(padded.spacings, padded.shape, strict=True)]
    distances = np.sqrt(sum(along**2 for along in np.ix_(*offsets)))
    at_origin = np.full(padded.shape, 2 * screening / np.sqrt(np.pi))
    values = np.divide(erf(screening * distances), distances, out=at_origin, where=distances > 0)
    return padded.dv * fft.rfftn(values).real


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
