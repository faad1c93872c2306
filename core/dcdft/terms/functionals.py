"""Exchange-correlation energy densities and their derivatives, point by point.

LDA: Perdew and Zunger, Phys. Rev. B 23, 5048 (1981).
PBE: Perdew, Burke and Ernzerhof, Phys. Rev. Lett. 77, 3865 (1996), on the electron gas of
Perdew and Wang, Phys. Rev. B 45, 13244 (1992).
"""

import numpy as np

from dcdft.arrays import Array
from dcdft.compiling import kernel

_NEGLIGIBLE = 1e-10  # electrons per bohr³
_SLATER = -0.75 * (3 / np.pi) ** (1 / 3)
_FERMI = (3 * np.pi**2) ** (1 / 3)
_RADIUS = (3 / (4 * np.pi)) ** (1 / 3)
_KAPPA, _BETA = 0.804, 0.06672455060314922
_MU, _GAMMA = _BETA * np.pi**2 / 3, (1 - np.log(2)) / np.pi**2
_SPIN_NORM = 2 ** (4 / 3) - 2
_SPIN_CURVATURE = 8 / (9 * _SPIN_NORM)

_compiled = kernel(error_model="numpy")


@_compiled
def _exchange(n: float, root: float, sigma: float) -> tuple[float, float, float]:
    """e, ∂e/∂n and ∂e/∂σ of an unpolarised density, with root = ∛n and σ = |∇n|²."""
    uniform = _SLATER * root * n
    to_s2 = 1 / (2 * _FERMI * root * n) ** 2
    damping = 1 / (1 + _MU * sigma * to_s2 / _KAPPA)
    factor, slope = 1 + _KAPPA * (1 - damping), _MU * damping**2
    return uniform * factor, uniform / n * (4 / 3 * factor - 8 / 3 * slope * sigma * to_s2), uniform * slope * to_s2


@_compiled
def _zunger(rs: float, p: tuple[float, ...]) -> tuple[float, float]:
    if rs < 1:
        log = np.log(rs)
        return p[3] * log + p[4] + p[5] * rs * log + p[6] * rs, p[3] / rs + p[5] * (log + 1) + p[6]
    root = np.sqrt(rs)
    below = 1 + p[1] * root + p[2] * rs
    return p[0] / below, -p[0] * (0.5 * p[1] / root + p[2]) / below**2


@_compiled
def _wang(rs: float, p: tuple[float, ...]) -> tuple[float, float]:
    root = np.sqrt(rs)
    series = 2 * p[0] * root * (p[2] + root * (p[3] + root * (p[4] + root * p[5])))
    slope = p[0] * (p[2] / root + 2 * p[3] + 3 * p[4] * root + 4 * p[5] * rs)
    log, front = np.log1p(1 / series), -2 * p[0] * (1 + p[1] * rs)
    return front * log, -2 * p[0] * p[1] * log - front * slope / (series * (series + 1))


@_compiled
def _gas_correlation(rs: float, zeta: float, pbe: bool) -> tuple[float, float, float]:
    """ε, ∂ε/∂rs and ∂ε/∂ζ of the uniform gas."""
    if pbe:
        e0, d0 = _wang(rs, (0.0310907, 0.21370, 7.5957, 3.5876, 1.6382, 0.49294))
    else:
        e0, d0 = _zunger(rs, (-0.1423, 1.0529, 0.3334, 0.0311, -0.048, 0.0020, -0.0116))
    if zeta == 0:
        return e0, d0, 0.0
    up, down = (1 + zeta) ** (1 / 3), (1 - zeta) ** (1 / 3)
    f, df = ((1 + zeta) * up + (1 - zeta) * down - 2) / _SPIN_NORM, 4 / 3 * (up - down) / _SPIN_NORM
    if not pbe:
        e1, d1 = _zunger(rs, (-0.0843, 1.3981, 0.2611, 0.01555, -0.0269, 0.0007, -0.0048))
        return e0 + f * (e1 - e0), d0 + f * (d1 - d0), df * (e1 - e0)
    e1, d1 = _wang(rs, (0.01554535, 0.20548, 14.1189, 6.1977, 3.3662, 0.62517))
    a, da = _wang(rs, (0.0168869, 0.11125, 10.357, 3.6231, 0.88026, 0.49671))
    a, da, z4 = -a / _SPIN_CURVATURE, -da / _SPIN_CURVATURE, zeta**4
    mixed = a * (1 - z4) + (e1 - e0) * z4
    return e0 + f * mixed, d0 + f * (da * (1 - z4) + (d1 - d0) * z4), df * mixed + 4 * f * zeta**3 * (e1 - e0 - a)


@_compiled
def _correlation(n: float, root: float, zeta: float, sigma: float, pbe: bool) -> tuple[float, float, float, float]:
    """e, ∂e/∂n at fixed ζ, (∂e/∂ζ)/n and ∂e/∂σ."""
    rs = _RADIUS / root
    gas, by_rs, by_zeta = _gas_correlation(rs, zeta, pbe)
    n_by_n = -rs / 3 * by_rs
    if not pbe:
        return n * gas, gas + n_by_n, by_zeta, 0.0
    phi, phi_slope = 1.0, 0.0
    if zeta != 0:
        up, down = (1 + zeta) ** (1 / 3), (1 - zeta) ** (1 / 3)
        phi, phi_slope = (up * up + down * down) / 2, (1 / up - 1 / down) / 3
    scale, ratio = _GAMMA * phi**3, _BETA / _GAMMA
    to_t2 = np.pi / (16 * phi**2 * _FERMI * root * n * n)
    t2, growth = sigma * to_t2, np.expm1(-gas / scale)
    a = ratio / growth
    y = a * t2
    below = 1 + y + y * y
    inside = ratio * t2 * (1 + y) / below
    h, outer = scale * np.log1p(inside), scale * ratio / ((1 + inside) * below**2)
    h_t2 = outer * (1 + 2 * y)
    h_gas = -outer * t2 * t2 * y * (2 + y) * a * (growth + 1) / (growth * scale)
    h_phi = (3 * h - 3 * gas * h_gas - 2 * t2 * h_t2) / phi
    by_n = gas + h + n_by_n * (1 + h_gas) - 7 / 3 * t2 * h_t2
    return n * (gas + h), by_n, by_zeta * (1 + h_gas) + h_phi * phi_slope, n * h_t2 * to_t2


@_compiled
def evaluate(
    density: Array, slopes: Array, metric: Array, exchange_share: float, potential: Array, first: int, last: int
) -> Array:
    """The energy density e at points first..last. Stores ∂e/∂density in `potential`, and ∂e/∂slopes in `slopes`.

    density is (spins, points); without spin, the one channel holds all electrons. slopes is
    (spins, 3, points), with |∇n|² = slopes · metric · slopes, for PBE; it has no points for LDA.
    """
    spins, pbe = len(density), slopes.size > 0
    energy, raised = np.zeros(last - first), np.zeros((2, 3))
    sigma, by_sigma = np.zeros(2), np.zeros(2)
    for i in range(first, last):
        total_sigma = 0.0
        for s in range(spins if pbe else 0):
            sigma[s] = 0.0
            for a in range(3):
                raised[s, a] = (
                    metric[a, 0] * slopes[s, 0, i] + metric[a, 1] * slopes[s, 1, i] + metric[a, 2] * slopes[s, 2, i]
                )
                sigma[s] += raised[s, a] * slopes[s, a, i]
                total_sigma += (raised[s, a] + 2 * s * raised[0, a]) * slopes[s, a, i]
        up, down = max(density[0, i], 0.0), max(density[spins - 1, i], 0.0)
        n = (up + down) * spins / 2
        e = by_n = by_zeta = by_total = zeta = root = 0.0
        if n > _NEGLIGIBLE:
            zeta, root = min(max((up - down) / n, -1 + 1e-6), 1 - 1e-6), n ** (1 / 3)
            e, by_n, by_zeta, by_total = _correlation(n, root, zeta, max(total_sigma, 0.0), pbe)
        for s in range(spins):
            potential[s, i], by_sigma[s], doubled = by_n + by_zeta * (1 - 2 * s - zeta), 0.0, spins * density[s, i]
            if doubled > _NEGLIGIBLE:
                x, x_by_n, x_by_sigma = _exchange(
                    doubled, root if spins == 1 else doubled ** (1 / 3), spins**2 * sigma[s]
                )
                e += exchange_share * x / spins
                potential[s, i] += exchange_share * x_by_n
                by_sigma[s] = exchange_share * spins * x_by_sigma
            for a in range(3 if pbe else 0):
                slopes[s, a, i] = 2 * (by_sigma[s] * raised[s, a] + by_total * (raised[0, a] + raised[1, a]))
        energy[i - first] = e
    return energy


def spherical(density: Array, slope: Array | None = None) -> tuple[Array, Array, Array]:
    """e, ∂e/∂n and ∂e/∂slope of an unpolarised radial density: PBE if its slope is given, else LDA."""
    slopes = np.zeros((1, 3, 0)) if slope is None else np.array([[slope, 0 * slope, 0 * slope]])
    potential = np.empty((1, len(density)))
    return evaluate(density[None], slopes, np.eye(3), 1.0, potential, 0, len(density)), potential[0], slopes[0, 0]
