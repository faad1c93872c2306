"""Replaces what lies inside a radius by something smooth: an orbital with its potential, or the core density."""

import numpy as np
from numpy.polynomial import Polynomial
from scipy.optimize import brentq
from scipy.special import poch

from dcdft.base.arrays import Array
from dcdft.pseudo.generator.mesh import LogMesh


def _even_powers(count: int, derivatives: int) -> Array:
    """The derivatives of 1, t², t⁴ ... at t = 1: (derivatives + 1, count)."""
    powers, orders = 2.0 * np.arange(count), np.arange(derivatives + 1)[:, None]
    return poch(powers - orders + 1, orders)


def _polynomial(coefficients: Array, radius: float) -> Polynomial:
    """Σ c_k (r/radius)^2k."""
    return Polynomial(np.kron(coefficients, [1, 0]), domain=[-radius, radius])


def troullier_martins(
    mesh: LogMesh, ell: int, energy: float, orbital: Array, potential: Array, radius: float
) -> tuple[Array, Array]:
    """The nodeless P and its screened potential: Troullier and Martins, Phys. Rev. B 43, 1993 (1991).

    Inside, P = r^(l+1) exp p(r) with p even and of degree 12. It keeps the norm and four derivatives
    at `radius`, and its potential has no curvature at the origin. Raises ValueError if there is none.
    """
    r, k, inside = radius, ell + 1, mesh.r < radius
    (value, slope), (v, v1, v2) = mesh.derivatives_at(orbital, r, 1), mesh.derivatives_at(potential, r, 2)
    p1 = slope / value - k / r
    p2 = 2 * (v - energy) - p1**2 - 2 * k * p1 / r
    p3 = 2 * v1 + 2 * k * (p1 / r - p2) / r - 2 * p1 * p2
    p4 = 2 * v2 - 4 * k * (p1 / r - p2) / r**2 - 2 * k * p3 / r - 2 * p2**2 - 2 * p1 * p3
    targets, table = np.array([np.log(abs(value) / r**k), p1, p2, p3, p4]) * r ** np.arange(5), _even_powers(7, 4)
    norm, (nodes, weights) = mesh.running_integral(orbital**2)(np.log(r)), np.polynomial.legendre.leggauss(40)
    nodes, weights = r * (nodes + 1) / 2, r * weights / 2

    def exponent(second: float) -> Polynomial:
        known = [second, -(second**2) / (2 * ell + 5)]
        rest = np.linalg.solve(table[:, [0, 3, 4, 5, 6]], targets - table[:, 1:3] @ known)
        return _polynomial(np.insert(rest, 1, known), r)

    def excess(second: float) -> float:
        return float(np.log(weights @ (nodes**k * np.exp(exponent(second)(nodes))) ** 2 / norm))

    trials = np.linspace(-25, 25, 101)
    crossings = np.flatnonzero(np.diff(np.sign([excess(trial) for trial in trials])))
    if not len(crossings):
        raise ValueError("no smooth orbital has its norm")
    first = crossings[abs(trials[crossings] + 0.25).argmin()]
    p, near = exponent(brentq(excess, *trials[first : first + 2], xtol=1e-13)), mesh.r[inside]
    orbital, potential = np.sign(value) * orbital, potential.copy()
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
