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
_NEGLIGIBLE = 1e-10
_GRADIENT_FADES_AT = 1e-6  # n₀; pw.x drops its gradient corrections at the same density
_LEAST_SPIN_SHARE = 5e-7  # of the density; the correlation potential of an empty spin diverges

_SPIN_PAIRS = {1: [(0, 0)], 2: [(0, 0), (0, 1), (1, 1)]}  # of Libxc's σ, by the number of spins


@dataclass(frozen=True)
class LibxcFormula:
    parts: tuple[Part, ...]

    @property
    def uses_gradient(self) -> bool:
        return any(part.uses_gradient for part in self.parts)

    def __call__(self, density: Array, slopes: Array, metric: Array, potential: Array, points: slice) -> Array:
        positive = np.maximum(density[:, points], 0)
        if not self.uses_gradient:
            energy, potential[:, points], _ = self._sum(positive, np.zeros((0, positive.shape[1])))
            return energy
        lowered, pairs = slopes[:, :, points], _SPIN_PAIRS[len(density)]
        damping, damping_slope = _damping(positive)
        damped = damping[:, None] * lowered
        raised = metric @ damped
        sigma = np.array([np.einsum("ap,ap->p", damped[first], raised[second]) for first, second in pairs])
        energy, by_density, by_sigma = self._sum(positive, sigma)
        by_damped = np.zeros_like(damped)
        for (first, second), factor in zip(pairs, by_sigma, strict=True):
            by_damped[first] += factor * raised[second]
            by_damped[second] += factor * raised[first]
        potential[:, points] = by_density + damping_slope * np.einsum("sap,sap->sp", lowered, by_damped)
        slopes[:, :, points] = damping[:, None] * by_damped
        return energy

    def _sum(self, density: Array, sigma: Array) -> tuple[Array, Array, Array]:
        """e, ∂e/∂density and ∂e/∂sigma, for (spins, points) and (pairs of spins, points)."""
        total = density.sum(axis=0)
        density = np.maximum(density, _LEAST_SPIN_SHARE * total) * (total > _NEGLIGIBLE)
        arguments = np.ascontiguousarray(density.T), np.ascontiguousarray(sigma.T)
        per_electron, by_density, by_sigma = np.zeros_like(total), np.zeros_like(density), np.zeros_like(sigma)
        for part in self.parts:
            for summed, values in zip((per_electron, by_density, by_sigma), part(*arguments), strict=True):
                summed += part.weight * values.T
        return per_electron * density.sum(axis=0), by_density, by_sigma


def _damping(density: Array) -> tuple[Array, Array]:
    """t and ∂t/∂n for (spins, points). The slope is zero where a negative density was raised to zero."""
    squared_threshold = (_GRADIENT_FADES_AT / len(density)) ** 2
    inverse_square = 1 / (density**2 + squared_threshold)
    inverse = np.sqrt(inverse_square)
    return density * inverse, (density > 0) * squared_threshold * inverse_square * inverse
