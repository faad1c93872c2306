"""Coulomb potentials by FFT, for any mix of periodic and open axes."""

from dataclasses import replace
from functools import partial
from typing import Any, Protocol

import numpy as np
from scipy import fft

from dcdft.base.arrays import Array
from dcdft.base.parallel.threads import free_threads
from dcdft.grids.grid import Grid

SPLIT_PER_POINT = 0.35  # a h, at which erf(ar)/r has nothing left at the Nyquist frequency
_NODES_PER_PANEL = 10
_NEAR_ZERO = 1e-30
_LARGEST_INTERMEDIATE = 2**27  # numbers, while the Gaussians' factors are multiplied out


class PoissonSolver(Protocol):
    def __call__(self, charge: Array, /) -> Array:
        """v with ∇²v = -4π charge. In a periodic cell its mean is zero, as with a neutralising background."""


def spectrum_of(field: Array, padded: Grid) -> Array:
    """The real FFT of fields (..., nx, ny, nz) on a grid that may be larger, in blocks like the fields.

    Axis by axis, so that lines which are all padding are never transformed.
    """
    for axis, transform in (2, fft.rfft), (1, fft.fft), (0, fft.fft):
        overwrite = axis < 2  # the first transform reads the caller's array
        forward = partial(_transform, transform, padded.shape[axis], None, overwrite)
        field = padded.mesh.along_lines(forward, field, axis)
    return field


def field_of(spectrum: Array, grid: Grid, padded: Grid) -> Array:
    """The inverse of `spectrum_of`, on the points of `grid`. The spectrum is lost."""
    for axis, transform in enumerate((fft.ifft, fft.ifft, fft.irfft)):
        backward = partial(_transform, transform, padded.shape[axis], grid.shape[axis], True)
        spectrum = grid.mesh.along_lines(backward, spectrum, axis)
    return np.ascontiguousarray(spectrum)


def _transform(transform: Any, length: int, kept: int | None, scratch: bool, values: Array, axis: int) -> Array:
    """Along one axis: pad to `length`, transform, and keep the first points. With `scratch`, `values` may be lost."""
    values = transform(values, length, axis, overwrite_x=scratch, workers=free_threads())
    return values[(slice(None),) * axis + (slice(kept),)]


class Convolution:
    """Convolves fields (..., nx, ny, nz) with a kernel given on the real FFT of a grid that may be larger."""

    def __init__(self, grid: Grid, padded: Grid, kernel: Array) -> None:
        self.grid, self.padded, self.kernel = grid, padded, kernel

    def __call__(self, field: Array) -> Array:
        values = spectrum_of(field, self.padded)
        values *= self.kernel
        return field_of(values, self.grid, self.padded)


def padded_grid(grid: Grid) -> Grid:
    """Doubled along open axes, which keeps the images of a cyclic convolution out of reach."""
    shape = tuple(n if p else fft.next_fast_len(2 * n, True) for n, p in zip(grid.shape, grid.periodic, strict=True))
    return replace(grid, shape=shape)


def _inverse_squares(grid: Grid) -> Array:
    """1/|G|², and zero at G = 0."""
    squares = grid.squared_wave_numbers()
    return 1 / np.where(squares > 0, squares, np.inf)


def coulomb_solver(grid: Grid) -> Convolution:
    """The exact electrostatics of a crystal, slab, wire or isolated system. Open axes must be perpendicular."""
    if all(grid.periodic):
        return Convolution(grid, grid, 4 * np.pi * _inverse_squares(grid))
    padded = padded_grid(grid)
    return Convolution(grid, padded, _open_kernel(padded))


def coulomb_strain_derivative(grid: Grid, charge: Array) -> Array:
    """∂E/∂ε of a periodic cell's electrostatic energy, with each point keeping its charge: Σ_G E_G (2ĜĜ - 1)."""
    phases = np.broadcast_arrays(*grid.wave_vectors())
    inverse = _inverse_squares(grid).ravel()
    vectors = grid.to_index @ np.reshape(phases, (3, inverse.size))
    mirrored = np.where(np.isclose(np.sin(phases[2]), 0), 1, 2)  # a real FFT leaves out -G
    power = (mirrored * abs(spectrum_of(charge, grid)) ** 2).ravel()
    energies = 2 * np.pi * grid.dv / grid.size * power * inverse
    return grid.mesh.comm.sum(2 * (vectors * energies * inverse) @ vectors.T - energies.sum() * np.eye(3))


def short_range_kernel(grid: Grid, split: float) -> Array:
    """The Fourier transform of erfc(ar)/r, with a = `split`."""
    squares = grid.squared_wave_numbers()
    squares += _NEAR_ZERO  # which gives G = 0 its limit
    kernel = squares * (-0.25 / split**2)
    np.expm1(kernel, out=kernel)
    kernel /= squares
    kernel *= -4 * np.pi
    return kernel


def _open_kernel(padded: Grid) -> Array:
    """1/r = erfc(ar)/r + (2/√π) ∫₀ᵃ exp(-s²r²) ds, after Genovese et al., J. Chem. Phys. 125, 074105 (2006).

    The short-ranged part is known in Fourier space. Each Gaussian is separable: it is transformed
    analytically along periodic axes, and sampled along open ones.
    """
    open_axes = [axis for axis in range(3) if not padded.periodic[axis]]
    split = SPLIT_PER_POINT / padded.spacings[open_axes].max()  # a
    kernel = short_range_kernel(padded, split)

    exponents, weights = _exponent_quadrature(split, float(np.linalg.norm(padded.cell, axis=1).max()))
    periodic_count = 3 - len(open_axes)
    weights = weights * 2 / np.sqrt(np.pi) * (np.sqrt(np.pi) / exponents) ** periodic_count
    kernel += _gaussians_spectrum(padded, exponents, weights, kernel.shape)
    if periodic_count:
        # The potential of a charged slab or wire has no natural zero. Taking 1 from each Gaussian makes
        # its far field -2πσ|z|, or -2λ ln(ρ/bohr), with the constants below.
        constant = 2 * np.sqrt(np.pi) / split if periodic_count == 2 else -2 * np.log(split) - np.euler_gamma
        open_extent = np.prod(np.linalg.norm(padded.cell[open_axes], axis=1))
        kernel[padded.squared_wave_numbers() == 0] -= (weights.sum() + constant) * open_extent
    return kernel


def _gaussians_spectrum(padded: Grid, exponents: Array, weights: Array, shape: tuple[int, ...]) -> Array:
    """Σ_s weight_s exp(-G²/4s²) Π_x FFT[exp(-s²x²)], with G along the periodic axes and x along each open one."""
    periodic_axes = [axis for axis in range(3) if padded.periodic[axis]]
    open_axes = [axis for axis in range(3) if not padded.periodic[axis]]
    phases = padded.wave_vectors()
    in_plane = padded.squared_wave_numbers([np.zeros(()) if a in open_axes else phases[a] for a in range(3)])
    # Each factor is (exponents, wave vectors). The first serves all periodic axes together.
    factors = [weights[:, None] * np.exp(-np.outer(0.25 / exponents**2, np.ravel(in_plane)))]
    for axis in open_axes:
        length, step = padded.shape[axis], padded.spacings[axis]
        distances = step * np.fft.fftfreq(length, 1 / length)
        spectrum = step * fft.fft(np.exp(-(np.outer(exponents, distances) ** 2))).real
        held_here = np.rint(phases[axis].ravel() * length / (2 * np.pi)).astype(int)
        factors.append(spectrum[:, held_here])
    outer_product = {1: "sa,sb->ab", 2: "sa,sb,sc->abc", 3: "sa,sb,sc,sd->abcd"}[len(open_axes)]
    total = np.einsum(outer_product, *factors, optimize=("greedy", _LARGEST_INTERMEDIATE))
    order = periodic_axes + open_axes
    return total.reshape([shape[axis] for axis in order]).transpose(np.argsort(order))


def _exponent_quadrature(largest: float, length: float) -> tuple[Array, Array]:
    """Gauss-Legendre panels on (0, largest], halving until a Gaussian is flat over `length`."""
    halvings = int(np.ceil(np.log2(4 * largest * length)))
    edges = np.concatenate([[0], largest * 0.5 ** np.arange(halvings, -1, -1)])
    nodes, weights = np.polynomial.legendre.leggauss(_NODES_PER_PANEL)
    half_widths = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half_widths * (nodes + 1)).ravel(), (half_widths * weights).ravel()
