"""Atom-centred functions f(r) r^l Y_lm(r̂) of finite range, as tables that compiled kernels evaluate."""

from dataclasses import dataclass
from functools import cache
from math import comb, factorial, pi, sqrt

import numpy as np
from scipy.interpolate import CubicSpline

from dcdft.base.arrays import Array

MAX_ANGULAR_MOMENTUM = 4
# Powers (a, b, c) of x^a y^b z^c, by rising degree.
MONOMIALS = np.array(
    [(a, b, n - a - b) for n in range(MAX_ANGULAR_MOMENTUM + 1) for a in range(n + 1) for b in range(n - a + 1)]
)


@cache
def solid_harmonics(ell: int) -> Array:
    """Coefficients (2l + 1, monomials) of the real, orthonormal r^l Y_lm.

    Helgaker, Jørgensen and Olsen, Molecular Electronic-Structure Theory, Eq. 6.4.47.
    """
    position = {tuple(powers): i for i, powers in enumerate(MONOMIALS.tolist())}
    table = np.zeros((2 * ell + 1, len(MONOMIALS)))
    for m in range(-ell, ell + 1):
        order, odd = abs(m), int(m < 0)
        norm = sqrt(2 * factorial(ell + order) * factorial(ell - order) / (2 if m == 0 else 1))
        norm *= sqrt((2 * ell + 1) / (4 * pi)) / (2**order * factorial(ell))
        for t in range((ell - order) // 2 + 1):
            for u in range(t + 1):
                for w in range(odd, order + 1, 2):
                    value = comb(ell, t) * comb(ell - t, order + t) * comb(t, u) * comb(order, w) / 4**t
                    powers = (2 * t + order - 2 * u - w, 2 * u + w, ell - 2 * t - order)
                    table[m + ell, position[powers]] += (-1) ** (t + (w - odd) // 2) * norm * value
    return table


@dataclass(frozen=True, eq=False)
class RadialSet:
    """Functions spline[radial[i]](r) × Σ_k angular[i, k] monomial_k(x, y, z), which vanish beyond `cutoff`."""

    step: float
    cutoff: float
    splines: Array  # (intervals, radial functions, 4), highest power first
    radial: Array  # (functions,)
    angular: Array  # (functions, monomials in use)

    def __len__(self) -> int:
        return len(self.radial)

    @classmethod
    def spherical(cls, radii: Array, values: Array) -> "RadialSet":
        """One function f(r), from values on a uniform mesh that starts at 0 and ends at the cutoff."""
        return cls(radii[1], radii[-1], _splines(radii, values[None]), np.zeros(1, int), np.ones((1, 1)))

    @classmethod
    def shells(cls, radii: Array, values: Array, momenta: list[int]) -> "RadialSet":
        """The 2l + 1 functions values[i](r) Y_lm of each row i."""
        reduced = np.zeros((max(len(momenta), 1), len(radii)))
        for i, ell in enumerate(momenta):
            reduced[i, 1:] = values[i, 1:] / radii[1:] ** ell
        reduced[:, 0] = (4 * reduced[:, 1] - reduced[:, 2]) / 3  # even in r
        radial = np.array([i for i, ell in enumerate(momenta) for _ in range(2 * ell + 1)], int)
        angular = np.concatenate([np.zeros((0, len(MONOMIALS))), *map(solid_harmonics, momenta)])
        in_use = comb(max(momenta, default=0) + 3, 3)
        return cls(radii[1], radii[-1], _splines(radii, reduced), radial, np.ascontiguousarray(angular[:, :in_use]))


def _splines(radii: Array, values: Array) -> Array:
    spline = CubicSpline(radii, values.T, bc_type="clamped")
    return np.ascontiguousarray(spline.c.transpose(1, 2, 0))
