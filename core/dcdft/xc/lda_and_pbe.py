"""Exchange-correlation energy densities and their derivatives, for a SIMD value of grid points at a time.

LDA: Perdew and Zunger, Phys. Rev. B 23, 5048 (1981).
PBE: Perdew, Burke and Ernzerhof, Phys. Rev. Lett. 77, 3865 (1996), on the electron gas of
Perdew and Wang, Phys. Rev. B 45, 13244 (1992).
"""

import numpy as np
from numba import njit

from dcdft.base.arrays import Array
from dcdft.base.compiling import kernel
from dcdft.linalg.lane_functions import Lanes, at_least, exponential, if_greater, logarithm, power
from dcdft.linalg.lanes import LANES, load_part, store_part, zeros

_NEGLIGIBLE = 1e-10  # electrons per bohr³
_MOST_POLARISED = 1 - 1e-6  # PBE's potential for the empty spin diverges at 1
SLATER = -0.75 * (3 / np.pi) ** (1 / 3)
FERMI = (3 * np.pi**2) ** (1 / 3)
RADIUS = (3 / (4 * np.pi)) ** (1 / 3)
_KAPPA, BETA = 0.804, 0.06672455060314922
_MU, GAMMA = BETA * np.pi**2 / 3, (1 - np.log(2)) / np.pi**2
_SPIN_NORM = 2 ** (4 / 3) - 2
_SPIN_CURVATURE = 8 / (9 * _SPIN_NORM)

# γ, β₁, β₂, A, B, C, D.
_ZUNGER_UNPOLARISED = -0.1423, 1.0529, 0.3334, 0.0311, -0.048, 0.0020, -0.0116
_ZUNGER_POLARISED = -0.0843, 1.3981, 0.2611, 0.01555, -0.0269, 0.0007, -0.0048
# A, α₁, β₁ to β₄.
WANG_UNPOLARISED = 0.0310907, 0.21370, 7.5957, 3.5876, 1.6382, 0.49294
_WANG_POLARISED = 0.01554535, 0.20548, 14.1189, 6.1977, 3.3662, 0.62517
_WANG_STIFFNESS = 0.0168869, 0.11125, 10.357, 3.6231, 0.88026, 0.49671

Vector = tuple[Lanes, Lanes, Lanes]


@njit
def _exchange(n: Lanes, inverse_root: Lanes, sigma: Lanes) -> Vector:
    """e, ∂e/∂n and ∂e/∂σ of an unpolarised density, with inverse_root = n^(-1/3) and σ = |∇n|²."""
    square = inverse_root * inverse_root
    per_electron = SLATER * n * square
    to_s2 = (square * square) * (square * square) * (0.25 / FERMI**2)
    damping = 1.0 / (1.0 + _MU / _KAPPA * sigma * to_s2)
    factor, slope = 1.0 + _KAPPA * (1.0 - damping), _MU * damping * damping * to_s2
    uniform = n * per_electron
    return uniform * factor, per_electron * (4 / 3 * factor - 8 / 3 * slope * sigma), uniform * slope


@njit
def _zunger(root: Lanes, p: tuple[float, ...]) -> tuple[Lanes, Lanes]:
    """ε and rs ∂ε/∂rs, with root = √rs."""
    rs = root * root
    log, inverse = logarithm(rs), 1.0 / (1.0 + p[1] * root + p[2] * rs)
    dense, dense_slope = p[3] * log + p[4] + (p[5] * log + p[6]) * rs, p[3] + (p[5] * (log + 1.0) + p[6]) * rs
    dilute_slope = -p[0] * (0.5 * p[1] * root + p[2] * rs) * inverse * inverse
    return if_greater(1.0, rs, dense, p[0] * inverse), if_greater(1.0, rs, dense_slope, dilute_slope)


@njit
def _wang(root: Lanes, p: tuple[float, ...]) -> tuple[Lanes, Lanes]:
    """ε and rs ∂ε/∂rs, with root = √rs."""
    rs = root * root
    series = 2 * p[0] * root * (p[2] + root * (p[3] + root * (p[4] + root * p[5])))
    slope = p[0] * root * (p[2] + root * (2 * p[3] + root * (3 * p[4] + root * (4 * p[5]))))
    inverse = 1.0 / (series * (series + 1.0))
    log, front = logarithm(1.0 + (series + 1.0) * inverse), -2 * p[0] * (1.0 + p[1] * rs)
    return front * log, -2 * p[0] * p[1] * rs * log - front * slope * inverse


@njit
def _polarised_gas(root: Lanes, zeta: Lanes, up: Lanes, down: Lanes, pbe: bool) -> Vector:
    """ε, rs ∂ε/∂rs and ∂ε/∂ζ of the uniform gas's correlation. `up` and `down` are ∛(1 ± ζ)."""
    f = ((1.0 + zeta) * up + (1.0 - zeta) * down - 2.0) * (1 / _SPIN_NORM)
    df = (up - down) * (4 / 3 / _SPIN_NORM)
    if not pbe:
        (e0, d0), (e1, d1) = _zunger(root, _ZUNGER_UNPOLARISED), _zunger(root, _ZUNGER_POLARISED)
        return e0 + f * (e1 - e0), d0 + f * (d1 - d0), df * (e1 - e0)
    (e0, d0), (e1, d1) = _wang(root, WANG_UNPOLARISED), _wang(root, _WANG_POLARISED)
    a, da = _wang(root, _WANG_STIFFNESS)
    a, da, z3 = a * (-1 / _SPIN_CURVATURE), da * (-1 / _SPIN_CURVATURE), zeta * zeta * zeta
    z4 = z3 * zeta
    mixed = a * (1.0 - z4) + (e1 - e0) * z4
    return e0 + f * mixed, d0 + f * (da * (1.0 - z4) + (d1 - d0) * z4), df * mixed + 4.0 * f * z3 * (e1 - e0 - a)


@njit(error_model="numpy")
def _gradient_correction(gas: Lanes, inverse_root: Lanes, phi: Lanes, sigma: Lanes) -> tuple[Lanes, ...]:
    """PBE's H(ε, t², φ), then ∂H/∂ε, t² ∂H/∂t² and ∂H/∂σ. Without spin, φ is the number 1."""
    inverse_phi, ratio = 1.0 / phi, BETA / GAMMA
    scale, inverse_scale = GAMMA * phi * phi * phi, inverse_phi * inverse_phi * inverse_phi * (1 / GAMMA)
    inverse_n = inverse_root * inverse_root * inverse_root
    to_t2 = np.pi / (16 * FERMI) * inverse_phi * inverse_phi * inverse_root * inverse_n * inverse_n
    t2, growth = sigma * to_t2, exponential(-1.0 * inverse_scale * gas)
    a = ratio / (growth - 1.0)
    y = a * t2
    below = 1.0 + y + y * y
    above = below + ratio * t2 * (1.0 + y)
    inverse = 1.0 / (above * below)
    outer = ratio * inverse
    by_t2 = scale * outer * (1.0 + 2.0 * y)
    by_gas = (-1 / ratio) * outer * y * y * y * (2.0 + y) * growth
    return scale * logarithm(above * above * inverse), by_gas, t2 * by_t2, to_t2 * by_t2


@njit
def load_slopes(slopes: Array, spin: int, point: int, count: int, metric: Array, pbe: bool) -> tuple[Vector, Vector]:
    """One spin's derivatives by grid index, and the metric times them. Both are zero for LDA."""
    points = slopes.shape[2]
    x = y = z = zeros(slopes)
    if pbe:
        first = 3 * spin * points + point
        x, y = load_part(slopes, first, count), load_part(slopes, first + points, count)
        z = load_part(slopes, first + 2 * points, count)
    return (x, y, z), (
        metric[0, 0] * x + metric[0, 1] * y + metric[0, 2] * z,
        metric[1, 0] * x + metric[1, 1] * y + metric[1, 2] * z,
        metric[2, 0] * x + metric[2, 1] * y + metric[2, 2] * z,
    )


@njit
def dot(first: Vector, second: Vector) -> Lanes:
    return first[0] * second[0] + first[1] * second[1] + first[2] * second[2]


@kernel()
def _unpolarised(
    density: Array, slopes: Array, metric: Array, potential: Array, first: int, energy: Array,
    pbe: bool, exchange_share: float,
) -> None:  # fmt: skip
    points = density.shape[1]
    for done in range(0, len(energy), LANES):
        point, count = first + done, len(energy) - done
        n = load_part(density, point, count)
        counts, n = if_greater(n, _NEGLIGIBLE, 1.0, 0.0), at_least(n, _NEGLIGIBLE)
        lowered, raised = load_slopes(slopes, 0, point, count, metric, pbe)
        sigma, sixth_root = dot(lowered, raised), power(n, -1 / 6)
        inverse_root, root_rs = sixth_root * sixth_root, np.sqrt(RADIUS) * sixth_root
        x, x_by_n, x_by_sigma = _exchange(n, inverse_root, sigma)
        if pbe:
            gas, gas_slope = _wang(root_rs, WANG_UNPOLARISED)
            h, h_by_gas, h_by_log_t2, h_by_sigma = _gradient_correction(gas, inverse_root, 1.0, sigma)
            c, c_by_log_n = gas + h, -1 / 3 * gas_slope * (1.0 + h_by_gas) - 7 / 3 * h_by_log_t2
            by_sigma = counts * (exchange_share * x_by_sigma + n * h_by_sigma)
            for axis in range(3):
                store_part(slopes, axis * points + point, count, 2.0 * by_sigma * raised[axis])
        else:
            c, gas_slope = _zunger(root_rs, _ZUNGER_UNPOLARISED)
            c_by_log_n = -1 / 3 * gas_slope
        store_part(potential, point, count, counts * (exchange_share * x_by_n + c + c_by_log_n))
        store_part(energy, done, count, counts * (exchange_share * x + n * c))


@njit
def _polarised_correlation(up: Lanes, down: Lanes, sigma: Lanes, pbe: bool) -> tuple[Lanes, ...]:
    """e, ∂e/∂n↑, ∂e/∂n↓ and ∂e/∂σ, where σ is of the total density."""
    counts, n = if_greater(up + down, _NEGLIGIBLE, 1.0, 0.0), at_least(up + down, _NEGLIGIBLE)
    zeta, sixth_root = at_least((up - down) / n, -_MOST_POLARISED), power(n, -1 / 6)
    zeta = if_greater(zeta, _MOST_POLARISED, _MOST_POLARISED, zeta)
    more, less = power(1.0 + zeta, 1 / 3), power(1.0 - zeta, 1 / 3)
    c, gas_slope, by_zeta = _polarised_gas(np.sqrt(RADIUS) * sixth_root, zeta, more, less, pbe)
    by_log_n, by_sigma = -1 / 3 * gas_slope, 0.0 * n
    if pbe:
        phi, phi_slope = 0.5 * (more * more + less * less), (less - more) / (3.0 * more * less)
        h, h_by_gas, h_by_log_t2, h_by_sigma = _gradient_correction(c, sixth_root * sixth_root, phi, sigma)
        h_by_phi = (3.0 * h - 3.0 * c * h_by_gas - 2.0 * h_by_log_t2) / phi
        by_zeta = by_zeta * (1.0 + h_by_gas) + h_by_phi * phi_slope
        c, by_log_n, by_sigma = c + h, by_log_n * (1.0 + h_by_gas) - 7 / 3 * h_by_log_t2, n * h_by_sigma
    by_n = c + by_log_n - zeta * by_zeta
    return counts * n * c, counts * (by_n + by_zeta), counts * (by_n - by_zeta), counts * by_sigma


@kernel()
def _polarised(
    density: Array, slopes: Array, metric: Array, potential: Array, first: int, energy: Array,
    pbe: bool, exchange_share: float,
) -> None:  # fmt: skip
    points = density.shape[1]
    for done in range(0, len(energy), LANES):
        point, count = first + done, len(energy) - done
        n = at_least(load_part(density, point, count), 0.0), at_least(load_part(density, points + point, count), 0.0)
        lowered_up, raised_up = load_slopes(slopes, 0, point, count, metric, pbe)
        lowered_down, raised_down = load_slopes(slopes, 1, point, count, metric, pbe)
        sigma, raised = (dot(lowered_up, raised_up), dot(lowered_down, raised_down)), (raised_up, raised_down)
        total_sigma = at_least(sigma[0] + sigma[1] + 2.0 * dot(lowered_up, raised_down), 0.0)
        e, c_by_up, c_by_down, c_by_sigma = _polarised_correlation(n[0], n[1], total_sigma, pbe)
        for spin, c_by_n in enumerate((c_by_up, c_by_down)):
            # Each spin has half the exchange of an unpolarised gas of twice its density.
            share = if_greater(2.0 * n[spin], _NEGLIGIBLE, exchange_share, 0.0)
            doubled = at_least(2.0 * n[spin], _NEGLIGIBLE)
            x, x_by_n, x_by_sigma = _exchange(doubled, power(doubled, -1 / 3), 4.0 * sigma[spin])
            e += 0.5 * share * x
            store_part(potential, spin * points + point, count, c_by_n + share * x_by_n)
            for axis in range(3 if pbe else 0):
                flux = 2.0 * share * x_by_sigma * raised[spin][axis]
                flux += c_by_sigma * (raised_up[axis] + raised_down[axis])
                store_part(slopes, (3 * spin + axis) * points + point, count, 2.0 * flux)
        store_part(energy, done, count, e)


def evaluate(
    density: Array, slopes: Array, metric: Array, potential: Array, points: slice, *,
    pbe: bool, exchange_share: float = 1.0,
) -> Array:  # fmt: skip
    """LDA or PBE as a `functionals.Formula`, with exchange scaled by `exchange_share`."""
    energy = np.empty(points.stop - points.start)
    compiled = _unpolarised if len(density) == 1 else _polarised
    compiled(density, slopes, metric, potential, points.start, energy, pbe, exchange_share)
    return energy


def spherical(density: Array, slope: Array | None = None) -> tuple[Array, Array, Array]:
    """e, ∂e/∂n and ∂e/∂slope of an unpolarised radial density: PBE if its slope is given, else LDA."""
    values, slopes = np.array([density], float), np.zeros((1, 3, len(density)))
    if slope is not None:
        slopes[0, 0] = slope
    energy = evaluate(values, slopes, np.eye(3), values, slice(0, len(density)), pbe=slope is not None)
    return energy, values[0], slopes[0, 0]
