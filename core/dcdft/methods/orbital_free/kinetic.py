"""Kinetic energy functionals: Thomas-Fermi, von Weizsäcker, and a kernel term that gives Lindhard's response.

Wang and Teter, Phys. Rev. B 45, 13196 (1992); Wang, Govind and Carter, Phys. Rev. B 58, 13465 (1998)
for the density-independent kernel, and Phys. Rev. B 60, 16350 (1999) for the density-dependent one.
"""

from functools import cache

import numpy as np
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline

from dcdft.base.arrays import Array
from dcdft.grids.grid import Grid
from dcdft.grids.poisson import field_of, padded_grid, spectrum_of

THOMAS_FERMI = 0.3 * (3 * np.pi**2) ** (2 / 3)
_WGC = (5 + np.sqrt(5)) / 6, (5 - np.sqrt(5)) / 6
_EXPONENTS = {"wang-teter": (5 / 6, 5 / 6), "wgc98": _WGC, "wgc99": _WGC}  # α and β
_GAMMA = 2.7  # the exponent with which wgc99 averages the Fermi wave numbers of two points
_SERIES_FROM = 20  # η beyond which Lindhard's closed form loses its digits
_SMALLEST_ETA, _LARGEST_ETA, _KERNEL_POINTS = 1e-4, 200, 4001  # of wgc99's table
_KERNEL_AT_INFINITY = -1.6  # the limit of F - 3η² - 1, and so of w

Kernels = dict[tuple[int, int], Array]  # K_ij on this rank's wave vectors of a real FFT


def lindhard(eta: Array) -> Array:
    """F(η) = χ(0)/χ(q) of free electrons, at η = q/2k_F: 1/F = ½ + (1 - η²)/4η ln|(1 + η)/(1 - η)|."""
    x = np.clip(eta, 1e-6, None)
    far = x > _SERIES_FROM
    logarithm = np.log((1 + x) / np.maximum(abs(1 - x), 1e-300))
    response = 0.5 + (1 - np.minimum(x, _SERIES_FROM) ** 2) / (4 * x) * logarithm
    series = 3 * x**2 - 3 / 5 - 24 / 175 / x**2 - 8 / 125 / x**4
    return np.where(far, series, 1 / np.where(far, 1, response))


def _beyond_local(eta: Array) -> Array:
    """What Thomas-Fermi and von Weizsäcker leave of F."""
    return lindhard(eta) - 3 * eta**2 - 1


@cache
def _wgc99_kernel() -> CubicSpline:
    """w and dw/dt at t = ln η, from w'' + (γ - 10) w' + 20 w = 20 (F - 3η² - 1). Inwards, the equation is stable."""
    times = np.linspace(np.log(_LARGEST_ETA), np.log(_SMALLEST_ETA), _KERNEL_POINTS)

    def slopes(t: float, values: Array) -> list[float]:
        w, slope = values
        source = _beyond_local(np.exp(np.array(t)))
        return [slope, float(20 * (source - w) - (_GAMMA - 10) * slope)]

    solution = solve_ivp(slopes, times[[0, -1]], [_KERNEL_AT_INFINITY, 0], "DOP853", times, rtol=1e-9, atol=1e-11)
    return CubicSpline(times[::-1], solution.y[:, ::-1], axis=1)


def _wgc99_expansion(eta: Array) -> Kernels:
    """The Taylor coefficients of the density-dependent kernel in θ and θ'. All vanish at q = 0."""
    times = np.log(np.clip(eta, _SMALLEST_ETA, _LARGEST_ETA))
    w, first = _wgc99_kernel()(times) * (eta > 0)  # the second is η dw/dη
    second = 20 * (_beyond_local(eta) - w) * (eta > 0) - (_GAMMA - 9) * first  # η² d²w/dη²
    linear = -first / 6
    square = (second + (7 - _GAMMA) * first) / 72
    mixed = (second + (1 + _GAMMA) * first) / 36
    return {(0, 0): w, (0, 1): linear, (1, 0): linear, (0, 2): square, (2, 0): square, (1, 1): mixed}


class KineticFunctional:
    """T = C ∫ρ^(5/3) + ½∫|∇√ρ|² + C Σ_ij ∫∫ ρ^α θ^i K_ij ρ'^β θ'^j, with θ = ρ/ρ₀ - 1.

    Only wgc99 has terms with θ: its kernel is expanded to second order about ρ₀.
    """

    def __init__(self, grid: Grid, name: str, reference: float) -> None:
        self.grid, self.reference, self._padded = grid, reference, padded_grid(grid)
        self.fermi_wave_number = (3 * np.pi**2 * reference) ** (1 / 3)
        self._squares = self._padded.squared_wave_numbers()
        self._kernels: Kernels = {}
        self._alpha, self._beta = _EXPONENTS.get(name, (1.0, 1.0))
        eta = np.sqrt(self._squares) / (2 * self.fermi_wave_number)
        if name == "wgc99":
            self._kernels = _wgc99_expansion(eta)
        elif name != "tf-vw":
            self._kernels = {(0, 0): 5 * _beyond_local(eta) * (eta > 0) / (9 * self._alpha * self._beta)}

    def _forward(self, field: Array) -> Array:
        return spectrum_of(field, self._padded)

    def _backward(self, spectrum: Array) -> Array:
        return field_of(spectrum, self.grid, self._padded)

    def __call__(self, root: Array) -> tuple[float, Array]:
        """T and δT/δφ, for ρ = φ². Both fields are this rank's block of the grid. Collective."""
        density = root * root
        local = THOMAS_FERMI * np.cbrt(density) ** 2  # per electron
        curvature = self._backward(self._squares * self._forward(root))  # -∇²φ
        energy = self.grid.dot(local, density) + self.grid.dot(root, curvature) / 2
        slope = 10 / 3 * local * root + curvature
        if not self._kernels:
            return energy, slope

        magnitude = np.maximum(abs(root), 1e-30)
        theta = density / self.reference - 1
        orders = range(max(i for i, _ in self._kernels) + 1)
        exponents = self._alpha, self._beta
        powers = [magnitude ** (2 * exponent) for exponent in exponents]  # ρ^α and ρ^β
        spectra = [[self._forward(power * theta**i if i else power) for i in orders] for power in powers]
        # Each side of the double integral gives its part of the slope, and half of the energy.
        for exponent, power, other_side in zip(exponents, powers, reversed(spectra), strict=True):
            for i in orders:
                felt = self._convolve(i, other_side)
                felt *= THOMAS_FERMI * power
                factor = theta**i if i else 1.0
                energy += self.grid.integrate(felt * factor) / 2
                slope += felt * (2 * exponent * factor * np.sign(root) / magnitude)  # through the power of ρ
                if i:
                    slope += felt * (2 * i / self.reference) * root * theta ** (i - 1)  # through θ
        return energy, slope

    def _convolve(self, order: int, spectra: list[Array]) -> Array:
        """Σ_j ∫ K_ij f_j for i = `order`, from the spectra of the fields f_j."""
        first, *rest = (kernel * spectra[j] for (i, j), kernel in self._kernels.items() if i == order)
        return self._backward(sum(rest, first))
