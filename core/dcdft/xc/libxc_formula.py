"""A sum of Libxc's functionals as a `functionals.Formula`, made safe for the vacuum of a grid.

There the density is noise, and passes through zero with a slope that does not vanish. The potential of a functional
such as Becke's grows as |∇n|/n at such a place. So each spin's gradient is damped by t = n/√(n² + n₀²) before Libxc
sees it. The derivatives include those of t, which keeps the potential, forces and stress those of the energy.
"""

from dataclasses import dataclass

import numpy as np

from dcdft.base.arrays import Array
from dcdft.xc.libxc import Part

# In electrons per bohr³.
NEGLIGIBLE = 1e-10
GRADIENT_FADES_AT = 1e-6  # n₀; pw.x drops its gradient corrections at the same density
_LEAST_SPIN_SHARE = 5e-7  # of the density; the correlation potential of an empty spin diverges

_SPIN_PAIRS = {1: [(0, 0)], 2: [(0, 0), (0, 1), (1, 1)]}  # of Libxc's σ, by the number of spins


@dataclass(frozen=True)
class LibxcFormula:
    parts: tuple[Part, ...]

    @property
    def uses_gradient(self) -> bool:
        return any(part.uses_gradient for part in self.parts)

    def __call__(self, density: Array, slopes: Array, metric: Array, potential: Array, points: slice) -> Array:
        spins, fields = len(slopes), density[:, points].copy()
        positive = np.maximum(fields[:spins], 0, out=fields[:spins])
        if not self.uses_gradient:
            energy, potential[:, points], _ = self._sum(positive, np.zeros((0, positive.shape[1])))
            return energy
        lowered, pairs = slopes[:, :, points], _SPIN_PAIRS[spins]
        damping, damping_slope = _damping(positive)
        raised = metric @ lowered
        products = np.array([np.einsum("ap,ap->p", lowered[first], raised[second]) for first, second in pairs])
        dampings = np.array([damping[first] * damping[second] for first, second in pairs])
        energy, by_fields, by_sigma = self._sum(fields, dampings * products)
        lowered[:] = 0
        for (first, second), by_dampings, factor in zip(pairs, by_sigma * products, by_sigma * dampings, strict=True):
            for one, other in {(first, second), (second, first)}:
                times = 2 if one == other else 1
                by_fields[one] += times * by_dampings * damping_slope[one] * damping[other]
                lowered[one] += (times * factor) * raised[other]
        potential[:, points] = by_fields
        return energy

    def _sum(self, density: Array, sigma: Array) -> tuple[Array, Array, Array]:
        """e, ∂e/∂density and ∂e/∂sigma, for (spins, points) and (pairs of spins, points)."""
        energy, by_density, by_sigma = self._from_libxc(self._floored(density), sigma)
        return energy, by_density, by_sigma

    @staticmethod
    def _floored(density: Array) -> Array:
        total = density.sum(axis=0)
        return np.maximum(density, _LEAST_SPIN_SHARE * total) * (total > NEGLIGIBLE)

    def _from_libxc(self, density: Array, *others: Array) -> list[Array]:
        """e, and its derivatives by the density, by σ, and by τ if that is given."""
        arguments = [np.ascontiguousarray(each.T) for each in (density, *others)]
        sums = [np.zeros(density.shape[1]), *map(np.zeros_like, (density, *others))]
        for part in self.parts:
            for summed, values in zip(sums, part(*arguments), strict=False):  # a GGA beside a meta-GGA gives fewer
                summed += part.weight * values.T
        sums[0] *= density.sum(axis=0)
        return sums


def _damping(density: Array) -> tuple[Array, Array]:
    """t and ∂t/∂n for (spins, points). The slope is zero where a negative density was raised to zero."""
    squared_threshold = (GRADIENT_FADES_AT / len(density)) ** 2
    inverse_square = 1 / (density**2 + squared_threshold)
    inverse = np.sqrt(inverse_square)
    return density * inverse, (density > 0) * squared_threshold * inverse_square * inverse
