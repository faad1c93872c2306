"""Spherical Bessel functions on the radial mesh: transforms, and a basis that vanishes on a sphere."""

from functools import cache

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import spherical_jn

from dcdft.base.arrays import Array
from dcdft.pseudo.model import RADII

# r² dr. For functions that are smooth at the origin, the trapezoid rule converges faster than any power.
MEASURE = RADII**2 * RADII[1] * np.where(RADII[-1] > RADII, 1, 0.5)


@cache
def _table(ell: int) -> CubicSpline:
    arguments = np.linspace(0, 800, 16001)
    return CubicSpline(arguments, spherical_jn(ell, arguments), extrapolate=False)


def bessel(ell: int, wave_numbers: Array, radii: Array = RADII) -> Array:
    """j_l(q r), (wave numbers, radii), for q r under 800."""
    return _table(ell)(np.outer(wave_numbers, radii))


def vanishing_wave_numbers(ell: int, radius: float, largest: float) -> Array:
    """Every q up to `largest` with j_l(q · radius) = 0."""
    table = _table(ell)
    nodes = table.x[1 : np.searchsorted(table.x, largest * radius)]
    zeros = nodes[np.flatnonzero(np.diff(np.sign(table(nodes))))]
    for _ in range(3):
        zeros = zeros - table(zeros) / table(zeros, 1)
    return zeros / radius
