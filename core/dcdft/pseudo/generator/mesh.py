"""The logarithmic mesh of an all-electron atom, and the potentials of a spherical density on it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.interpolate import CubicSpline, make_interp_spline

from dcdft.base.arrays import Array
from dcdft.xc import lda_and_pbe

STEP = 0.008  # in x = ln r
_FIRST, _LAST = np.exp(-7.0), 80.0  # bohr; the first over the nuclear charge
_LOCAL_POINTS = 25  # to each side of a radius, for the spline that gives derivatives there


@dataclass(frozen=True, eq=False)
class LogMesh:
    charge: int  # of the nucleus

    @cached_property
    def x(self) -> Array:
        return np.arange(np.log(_FIRST / self.charge), np.log(_LAST), STEP)

    @cached_property
    def r(self) -> Array:
        return np.exp(self.x)

    def integral(self, values: Array) -> float:
        """∫ values dr, for values that vanish at both ends."""
        return float(STEP * values @ self.r)

    def running_integral(self, values: Array) -> CubicSpline:
        """∫₀ʳ values dr, as a function of ln r."""
        return CubicSpline(self.x, values * self.r).antiderivative()

    def slope(self, values: Array) -> Array:
        return CubicSpline(self.x, values)(self.x, 1) / self.r

    def derivatives_at(self, values: Array, radius: float, count: int) -> list[float]:
        """The value, and its first `count` derivatives."""
        near = abs(self.x - np.log(radius)) < _LOCAL_POINTS * STEP
        spline = make_interp_spline(self.r[near][::2], values[near][::2], 5)
        return [float(spline(radius, order)) for order in range(count + 1)]

    def screening(self, density: Array, core_density: Array | float, xc: str) -> tuple[Array, float]:
        """The Hartree and exchange-correlation potential, and their energy. The core counts in the second alone."""
        r = self.r
        shells = 4 * np.pi * r**2
        enclosed = self.running_integral(shells * density)(self.x)
        outer = self.running_integral(shells * density / r)(self.x)
        hartree = enclosed / r + outer[-1] - outer  # the charge within r, and the shells beyond it
        total = density + core_density
        energy, potential, flux = lda_and_pbe.spherical(total, self.slope(total) if xc == "pbe" else None)
        if xc == "pbe":
            potential -= self.slope(shells * flux) / shells
        return hartree + potential, self.integral(shells * (0.5 * hartree * density + energy))
