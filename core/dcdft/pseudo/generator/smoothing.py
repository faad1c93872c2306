"""Replaces what lies inside a radius by something smooth: an orbital with its potential, or the core density."""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import Polynomial
from scipy.optimize import brentq
from scipy.special import poch

from dcdft.base.arrays import Array
from dcdft.pseudo.generator.mesh import LogMesh

_NORM_NODES = 40  # of the Gauss-Legendre rule inside the radius
_TRIALS = np.linspace(-25, 25, 101)  # for the coefficient of (r/radius)² in p, among which the norm's root is sought


def _even_powers(count: int, derivatives: int) -> Array:
    """The derivatives of 1, t², t⁴ ... at t = 1: (derivatives + 1, count)."""
    powers, orders = 2.0 * np.arange(count), np.arange(derivatives + 1)[:, None]
    return poch(powers - orders + 1, orders)


def _polynomial(coefficients: Array, radius: float) -> Polynomial:
    """Σ c_k (r/radius)^2k."""
    return Polynomial(np.kron(coefficients, [1, 0]), domain=[-radius, radius])


def _exponent_derivatives(ell: int, energy: float, r: float, orbital: list[float], potential: list[float]) -> Array:
    """p and its first four derivatives at r, for P = r^(l+1) exp p, from P and P' and from V, V' and V''.

    The higher ones follow from the radial equation, p'' + p'² + 2 (l + 1) p'/r = 2 (V - E).
    """
    k = ell + 1
    value, slope = orbital
    v, v1, v2 = potential
    p1 = slope / value - k / r
    p2 = 2 * (v - energy) - p1**2 - 2 * k * p1 / r
    p3 = 2 * v1 + 2 * k * (p1 / r - p2) / r - 2 * p1 * p2
    p4 = 2 * v2 - 4 * k * (p1 / r - p2) / r**2 - 2 * k * p3 / r - 2 * p2**2 - 2 * p1 * p3
    return np.array([np.log(abs(value) / r**k), p1, p2, p3, p4])


def _root_nearest_zero(excess: Callable[[float], float]) -> float:
    crossings = np.flatnonzero(np.diff(np.sign([excess(trial) for trial in _TRIALS])))
    if not len(crossings):
        raise ValueError("no smooth orbital has its norm")
    middles = (_TRIALS[crossings] + _TRIALS[crossings + 1]) / 2
    first = crossings[abs(middles).argmin()]
    return brentq(excess, _TRIALS[first], _TRIALS[first + 1], xtol=1e-13)


def troullier_martins(
    mesh: LogMesh, ell: int, energy: float, orbital: Array, potential: Array, radius: float
) -> tuple[Array, Array]:
    """The nodeless P and its screened potential: Troullier and Martins, Phys. Rev. B 43, 1993 (1991).

    Inside, P = r^(l+1) exp p(r) with p even and of degree 12. It keeps the norm and four derivatives
    at `radius`, and its potential has no curvature at the origin. Raises ValueError if there is none.
    """
    k = ell + 1
    at_radius = mesh.derivatives_at(orbital, radius, 1)
    derivatives = _exponent_derivatives(ell, energy, radius, at_radius, mesh.derivatives_at(potential, radius, 2))
    targets = derivatives * radius ** np.arange(5)  # by r/radius
    table = _even_powers(7, 4)
    norm = mesh.running_integral(orbital**2)(np.log(radius))
    nodes, weights = np.polynomial.legendre.leggauss(_NORM_NODES)
    nodes, weights = radius * (nodes + 1) / 2, radius * weights / 2

    def exponent(second: float) -> Polynomial:
        """p, given c₂. A potential without curvature fixes c₄, and the targets fix the other five."""
        known = [second, -(second**2) / (2 * ell + 5)]
        rest = np.linalg.solve(table[:, [0, 3, 4, 5, 6]], targets - table[:, 1:3] @ known)
        return _polynomial(np.insert(rest, 1, known), radius)

    def excess(second: float) -> float:
        """The logarithm of the norm inside the radius, over the one that is wanted."""
        smooth = nodes**k * np.exp(exponent(second)(nodes))
        return float(np.log(weights @ smooth**2 / norm))

    p = exponent(_root_nearest_zero(excess))
    inside = mesh.r < radius
    near = mesh.r[inside]
    orbital = np.sign(at_radius[0]) * orbital
    potential = potential.copy()
    orbital[inside] = near**k * np.exp(p(near))
    potential[inside] = energy + k * p.deriv()(near) / near + (p.deriv(2)(near) + p.deriv()(near) ** 2) / 2
    return orbital, potential


def partial_core(mesh: LogMesh, density: Array, radius: float) -> Array:
    """For the core correction of Louie, Froyen and Cohen, Phys. Rev. B 26, 1738 (1982).

    Inside, it is the exponential of an even polynomial that keeps three derivatives.
    """
    targets = np.array(mesh.derivatives_at(np.log(density + 1e-300), radius, 3)) * radius ** np.arange(4)
    exponent = _polynomial(np.linalg.solve(_even_powers(4, 3), targets), radius)
    return np.where(mesh.r < radius, np.exp(exponent(np.minimum(mesh.r, radius))), density)
