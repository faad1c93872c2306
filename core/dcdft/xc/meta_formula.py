"""A meta-GGA, made safe for a grid, where τ has an error and the vacuum is noise.

A meta-GGA reads each spin's excess p = τ - |∇n|²/8n, which is never negative in exact arithmetic, and is zero wherever
one orbital holds all the density. A grid's error takes it to either side. Cutting it off at zero would bias the energy
and make ∂e/∂τ jump, so the energy is continued to negative p as an odd function, e(p) = 2 e(0) - e(-p).

∂e/∂τ grows without limit as the density vanishes. So p fades there, as the gradient does in `libxc_formula`.
The derivatives include all of this, which keeps the potential, forces and stress those of the energy.
"""

from dataclasses import dataclass

import numpy as np

from dcdft.base.arrays import Array
from dcdft.xc.libxc_formula import NEGLIGIBLE, LibxcFormula

EXCESS_FADES_AT = 1e-5  # electrons per bohr³


@dataclass(frozen=True)
class MetaFormula(LibxcFormula):
    """Its `density` and `potential` have a row for each spin's n, and then one for each spin's τ."""

    def _sum(self, fields: Array, sigma: Array) -> tuple[Array, Array, Array]:
        """As for a GGA, with (2 × spins, points) in place of the density."""
        spins = len(fields) // 2
        density, tau = self._floored(fields[:spins]), fields[spins:]
        inverse = 0.125 / np.maximum(density, NEGLIGIBLE / 100)
        least = sigma[::2] * inverse  # von Weizsäcker's τ
        squares = density * density
        fading = squares / (squares + (EXCESS_FADES_AT / spins) ** 2)
        excess = fading * (tau - least)
        energy, by_density, by_sigma, by_least, by_excess = self._continued(density, sigma, least, excess)
        by_tau = by_excess * fading
        by_least = (by_least - by_tau) * inverse
        by_sigma[::2] += by_least
        by_density += 16 * by_excess * excess * (1 - fading) * inverse - 8 * by_least * least
        return energy, np.concatenate([by_density, by_tau]), by_sigma

    def _continued(self, density: Array, sigma: Array, least: Array, excess: Array) -> list[Array]:
        """e at τ = least + excess, and its derivatives by all four."""
        found = self._from_libxc(density, sigma, least + abs(excess))
        found.append(found[-1].copy())
        if len(below := np.flatnonzero((excess < 0).any(axis=0))):
            density, sigma, least, excess = (each.take(below, axis=1) for each in (density, sigma, least, excess))
            at_zero = self._from_libxc(density, sigma, least + np.maximum(excess, 0))
            for whole, part in zip(found, at_zero, strict=False):
                whole[..., below] = 2 * part - whole[..., below]
            found[-1][:, below] = np.where(excess < 0, found[-1][:, below], found[-2][:, below])
        return found
