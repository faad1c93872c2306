"""r²SCAN without spin, for a SIMD value of grid points at a time. Libxc's would take most of a time step.

Furness, Kaplan, Ning, Perdew and Sun, J. Phys. Chem. Lett. 11, 8208 (2020). Here p is the squared reduced gradient.
The safeguards for a grid are those of `meta_formula`.
"""

import numpy as np
from numba import njit

from dcdft.base.arrays import Array
from dcdft.base.compiling import kernel
from dcdft.linalg.lane_functions import Lanes, at_least, exponential, if_greater, logarithm, power
from dcdft.linalg.lanes import LANES, load_part, store_part
from dcdft.xc.lda_and_pbe import BETA, FERMI, GAMMA, RADIUS, SLATER, WANG_UNPOLARISED, Vector, dot, load_slopes
from dcdft.xc.libxc_formula import GRADIENT_FADES_AT, NEGLIGIBLE
from dcdft.xc.meta_formula import EXCESS_FADES_AT, MetaFormula

_ETA, _DAMPING = 1e-3, 0.361**-4
# The switch between one orbital (α = 0) and the uniform gas (α = 1): a polynomial, and then -d exp(c / (1 - α)).
_SWITCH_X = 1.0, -0.667, -0.4445555, -0.663086601049, 1.45129704449, -0.887998041597, 0.234528941479, -0.023185843322
_SWITCH_C = 1.0, -0.64, -0.4352, -1.535685604549, 3.061560252336, -1.915710236206, 0.516884468372, -0.051848879792
_TAIL_X, _TAIL_C, _TAIL_FROM = (1.24, 0.8), (0.7, 1.5), 2.5
_H0, _K1, _A1, _MU = 1.174, 0.065, 4.9479, 10 / 81
_B1, _B2, _B3, _CHI = 0.0285764, 0.0889, 0.125541, 0.12802585262625815
# These restore the gradient expansion, from the switches' slopes at α = 1.
_RESTORING_X = (20 / 27 + 5 * _ETA / 3) * (_H0 - 1) * float(np.arange(8) @ _SWITCH_X)
_RESTORING_C = float(np.arange(8) @ _SWITCH_C) / (27 * GAMMA)
_TO_T2 = (3 * np.pi**2 / 16) ** (2 / 3)  # t² over p / rs
_LOWEST_EXPONENT, _LEAST_P = -100.0, 1e-20


@njit
def _switch(alpha: Lanes, coefficients: tuple[float, ...], tail: tuple[float, float]) -> tuple[Lanes, Lanes]:
    """f(α) and its slope. The energy is linear in f, so continuing f to negative α continues the energy too."""
    signed, alpha = alpha, if_greater(alpha, 0.0, alpha, -1.0 * alpha)
    value, slope = 0.0 * alpha + coefficients[7], 0.0 * alpha
    for i in range(6, -1, -1):
        value, slope = value * alpha + coefficients[i], slope * alpha + value
    inverse = 1.0 / (1.0 - at_least(alpha, _TAIL_FROM))
    far = -tail[0] * exponential(tail[1] * inverse)
    far_slope = far * tail[1] * inverse * inverse
    value = if_greater(alpha, _TAIL_FROM, far, value)
    return if_greater(signed, 0.0, value, 2.0 - value), if_greater(alpha, _TAIL_FROM, far_slope, slope)


@njit
def _enhancement(p: Lanes, alpha: Lanes, damped: Lanes, damped_slope: Lanes) -> Vector:
    """Exchange's F, ∂F/∂p and ∂F/∂α. `damped` is p exp(-p²/d⁴)."""
    inverse = 1.0 / (1.0 + (_RESTORING_X * damped + _MU * p) * (1 / _K1))
    h1, h1_slope = 1.0 + _K1 * (1.0 - inverse), inverse * inverse * (_RESTORING_X * damped_slope + _MU)
    exponent = -_A1 * power(p, -0.25)
    decay = exponential(at_least(exponent, _LOWEST_EXPONENT))
    f, f_slope = _switch(alpha, _SWITCH_X, _TAIL_X)
    h, g = h1 + f * (_H0 - h1), 1.0 - decay
    return h * g, (1.0 - f) * h1_slope * g + 0.25 * h * decay * exponent / p, f_slope * (_H0 - h1) * g


@njit
def _uniform_gas(root: Lanes) -> Vector:
    """Perdew and Wang's ε, Dε and D²ε, with D = rs ∂/∂rs and root = √rs."""
    a, alpha, b1, b2, b3, b4 = WANG_UNPOLARISED
    series = 2 * a * root * (b1 + root * (b2 + root * (b3 + root * b4)))
    slope = a * root * (b1 + root * (2 * b2 + root * (3 * b3 + root * (4 * b4))))
    curvature = 0.5 * a * root * (b1 + root * (4 * b2 + root * (9 * b3 + root * (16 * b4))))
    inverse = 1.0 / (series * (series + 1.0))
    log, log_slope = logarithm(1.0 + (series + 1.0) * inverse), -1.0 * slope * inverse
    log_curvature = log_slope * log_slope * (2.0 * series + 1.0) - curvature * inverse
    rising = -2 * a * alpha * root * root
    front = rising - 2 * a
    return front * log, rising * log + front * log_slope, rising * (log + 2.0 * log_slope) + front * log_curvature


@njit
def _one_orbital_gas(root: Lanes) -> Vector:
    """The same for the local part of the correlation at α = 0."""
    inverse = 1.0 / (1.0 + root * (_B2 + _B3 * root))
    slope, curvature = root * (0.5 * _B2 + _B3 * root) * inverse, root * (0.25 * _B2 + _B3 * root) * inverse
    return -_B1 * inverse, _B1 * inverse * slope, _B1 * inverse * (curvature - 2.0 * slope * slope)


@njit
def _with_gradient(gas: Lanes, scale: float, w: Lanes, y: Lanes) -> Vector:
    """ε = gas + scale ln(1 + w (1 - (1 + 4y)^(-1/4))), with w = exp(-gas/scale) - 1; ∂ε/∂gas and ∂ε/∂y."""
    g = power(1.0 + 4.0 * y, -0.25)
    inside = 1.0 + w * (1.0 - g)
    inverse = 1.0 / inside
    return gas + scale * logarithm(inside), g * inverse, scale * w * inverse * g * (g * g) * (g * g)


@njit
def _slowly_varying(root: Lanes, p: Lanes, damped: Lanes, damped_slope: Lanes, local: Vector) -> Vector:
    """The correlation at α = 1: ε, Dε and ∂ε/∂p. `local` is the `_one_orbital_gas`."""
    rs, (gas, slope, curvature) = root * root, _uniform_gas(root)
    w = exponential((-1 / GAMMA) * gas) - 1.0
    inverse_w, above, inverse_below = 1.0 / w, 1.0 + 0.1 * rs, 1.0 / (1.0 + 0.1778 * rs)
    over_above = BETA / GAMMA * _TO_T2 * inverse_below / rs
    factor = over_above * above
    factor_slope = -1.0 * over_above - factor * 0.1778 * rs * inverse_below
    shift = _RESTORING_C * (20.0 * (local[1] - slope) - 45 * _ETA * (local[0] - gas))
    shift_slope = _RESTORING_C * (20.0 * (local[2] - curvature) - 45 * _ETA * (local[1] - slope))
    y = (factor * p - shift * damped) * inverse_w
    y_slope = (factor_slope * p - shift_slope * damped + y * (w + 1.0) * slope * (1 / GAMMA)) * inverse_w
    value, by_gas, by_y = _with_gradient(gas, GAMMA, w, y)
    return value, by_gas * slope + by_y * y_slope, by_y * (factor - shift * damped_slope) * inverse_w


@kernel()
def _unpolarised(fields: Array, slopes: Array, metric: Array, potential: Array, first: int, energy: Array) -> None:
    points = fields.shape[1]
    for done in range(0, len(energy), LANES):
        point, count = first + done, len(energy) - done
        n = load_part(fields, point, count)
        counts, n = if_greater(n, NEGLIGIBLE, 1.0, 0.0), at_least(n, NEGLIGIBLE)
        lowered, raised = load_slopes(slopes, 0, point, count, metric, True)
        sigma_kept, excess_kept = n * n / (n * n + GRADIENT_FADES_AT**2), n * n / (n * n + EXCESS_FADES_AT**2)
        sixth_root = power(n, -1 / 6)
        root, inverse_root = np.sqrt(RADIUS) * sixth_root, sixth_root * sixth_root
        square = inverse_root * inverse_root
        to_p = sigma_kept * (square * square) * (square * square) * (0.25 / FERMI**2)
        to_t = square * square * inverse_root * (1 / (0.3 * FERMI**2))  # t is τ over the uniform gas's
        p, t = at_least(dot(lowered, raised) * to_p, _LEAST_P), load_part(fields, points + point, count) * to_t
        regulariser = 1.0 / (1.0 + 5 / 3 * _ETA * p)
        alpha = excess_kept * (t - 5 / 3 * p) * regulariser
        damping = exponential(at_least(-_DAMPING * p * p, _LOWEST_EXPONENT))
        damped, damped_slope = p * damping, damping * (1.0 - 2 * _DAMPING * p * p)
        slater, (x, x_by_p, x_by_alpha) = SLATER * n * square, _enhancement(p, alpha, damped, damped_slope)
        local = _one_orbital_gas(root)
        c0, c0_by_local, c0_by_y = _with_gradient(local[0], _B1, exponential((-1 / _B1) * local[0]) - 1.0, _CHI * p)
        c1, c1_slope, c1_by_p = _slowly_varying(root, p, damped, damped_slope, local)
        f, f_slope = _switch(alpha, _SWITCH_C, _TAIL_C)
        per_electron, by_alpha = slater * x + c1 + f * (c0 - c1), slater * x_by_alpha + f_slope * (c0 - c1)
        by_t = by_alpha * regulariser * excess_kept
        by_p = slater * x_by_p + c1_by_p + f * (_CHI * c0_by_y - c1_by_p)
        by_p -= 5 / 3 * (by_t + _ETA * alpha * by_alpha * regulariser)
        by_log_rs = c1_slope + f * (c0_by_local * local[1] - c1_slope) - slater * x
        by_density = per_electron - (1 / 3) * (by_log_rs + 8.0 * p * by_p + 5.0 * t * by_t)
        by_density += 2.0 * ((1.0 - sigma_kept) * p * by_p + (1.0 - excess_kept) * alpha * by_alpha)
        store_part(energy, done, count, counts * n * per_electron)
        store_part(potential, point, count, counts * by_density)
        store_part(potential, points + point, count, counts * n * by_t * to_t)
        for axis in range(3):
            store_part(slopes, axis * points + point, count, 2.0 * counts * n * by_p * to_p * raised[axis])


class R2scan(MetaFormula):
    """It leaves spin to Libxc."""

    def __call__(self, density: Array, slopes: Array, metric: Array, potential: Array, points: slice) -> Array:
        if len(slopes) == 2:
            return super().__call__(density, slopes, metric, potential, points)
        energy = np.empty(points.stop - points.start)
        _unpolarised(density, slopes, metric, potential, points.start, energy)
        return energy
