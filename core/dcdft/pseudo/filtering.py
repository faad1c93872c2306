"""Removes from a radial function the Fourier components that a grid would alias, keeping it short-ranged.

After King-Smith, Payne and Lin, Phys. Rev. B 44, 13063 (1991). On a grid, a component of f at
wave number q couples to an orbital at q, as it should, and at 2π/h - q, as it should not. With
w(q) a model of the orbitals' spectrum, the filtered function g minimises

    ∫ q² dq [w(q) + w(2π/h - q)] |g(q) - window(q) f(q)|²

among the functions that vanish, with their slope, at a given radius.
"""

import numpy as np
from scipy.special import expit

from dcdft.base.arrays import Array
from dcdft.pseudo.bessel import MEASURE, bessel, vanishing_wave_numbers
from dcdft.pseudo.model import RADII

_SPECTRUM_DECAY = 10.0  # w = exp(-decay · q h/π)


def window(x: Array) -> Array:
    """What is kept at x = q h/π. The edge lies above 1, as the corners of a grid's Fourier cube do."""
    return expit((1.08 - x) / 0.045)


def band_limit(values: Array, ell: int, spacing: float, radius: float) -> Array:
    """Filter radial functions (..., radii) of angular momentum l. The result is zero beyond `radius`."""
    nyquist = np.pi / spacing
    q = np.arange(0.04, min(2.6 * nyquist, 79), 0.12)
    x, transform = q / nyquist, bessel(ell, q) * MEASURE
    basis = bessel(ell, vanishing_wave_numbers(ell, radius, min(1.7 * nyquist, 70)))
    basis *= np.clip(1 - (RADII / radius) ** 8, 0, None)
    weight = (q + 0.5) * np.sqrt(np.exp(-_SPECTRUM_DECAY * x) + np.exp(-_SPECTRUM_DECAY * np.maximum(2 - x, 0.3)))
    target = (values @ transform.T) * weight * window(x)
    coefficients = np.linalg.lstsq(weight[:, None] * (transform @ basis.T), target.T, rcond=1e-10)[0]
    return coefficients.T @ basis


def extent(values: Array, tail: float) -> float:
    """The radius outside which each function (..., radii) has less than `tail` of its squared norm."""
    norms = np.cumsum(np.atleast_2d(values) ** 2 * MEASURE, axis=1)
    return float(RADII[(norms < (1 - tail) * norms[:, -1:]).sum(axis=1).max(initial=0)])
