"""Thermostats. Each acts for half a step before and after velocity Verlet, in atomic units."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from dcdft.base.arrays import Array

_CHAIN_LENGTH = 3
# Three substeps with these shares of the time make a symmetric second-order step one of fourth order.
_SUZUKI = np.array([1, -(2 ** (1 / 3)), 1]) / (2 - 2 ** (1 / 3))


@dataclass(eq=False)
class Thermostats:
    """Each method returns new velocities. The caller books the change in kinetic energy as heat."""

    masses: Array  # (atoms, 1)
    free_part: Callable[[Array], Array]  # of velocities (atoms, 3): what the constraints leave
    degrees: int  # of freedom
    period: float  # coupling time
    generator: np.random.Generator
    chain: Array = field(default_factory=lambda: np.zeros(_CHAIN_LENGTH))  # Nosé-Hoover friction rates

    def kinetic_energy(self, velocities: Array) -> float:
        return 0.5 * float((self.masses * velocities**2).sum())

    def maxwell(self, kt: float) -> Array:
        """Random velocities (atoms, 3) from the Maxwell-Boltzmann distribution."""
        return self.free_part(self.generator.standard_normal((len(self.masses), 3)) * np.sqrt(kt / self.masses))

    def rescale(self, velocities: Array, kt: float) -> Array:
        """To exactly the temperature."""
        kinetic = self.kinetic_energy(velocities)
        return velocities * np.sqrt(0.5 * self.degrees * kt / kinetic) if kinetic else velocities

    def langevin(self, velocities: Array, kt: float, time: float) -> Array:
        """The exact Ornstein-Uhlenbeck step, with friction 1/period."""
        decay = np.exp(-time / self.period)
        return decay * velocities + np.sqrt(1 - decay**2) * self.maxwell(kt)

    def stochastic_rescale(self, velocities: Array, kt: float, time: float) -> Array:
        """Bussi, Donadio and Parrinello, J. Chem. Phys. 126, 014101 (2007), Eq. A7."""
        kinetic = self.kinetic_energy(velocities)
        if not kinetic:
            return velocities
        decay = np.exp(-time / self.period)
        spread = (1 - decay) * 0.5 * kt / kinetic
        # The noise has one component along the velocities. Of the others, only the sum of squares matters.
        across = self.generator.chisquare(self.degrees - 1) if self.degrees > 1 else 0.0
        along = np.sqrt(decay) + np.sqrt(spread) * self.generator.standard_normal()
        return velocities * np.sqrt(along**2 + spread * across)

    def nose_hoover(self, velocities: Array, kt: float, time: float) -> Array:
        """A chain, integrated after Martyna, Tuckerman, Tobias and Klein, Mol. Phys. 87, 1117 (1996)."""
        inertia = kt * self.period**2 * np.array([self.degrees] + [1] * (_CHAIN_LENGTH - 1))
        rates = self.chain  # advanced in place
        twice_kinetic = 2 * self.kinetic_energy(velocities)
        scale = 1.0  # of the velocities, so far

        def kick(link: int, duration: float) -> None:
            """A link is driven by the excess kinetic energy of what it cools, and damped by the next link."""
            if link == 0:
                excess = twice_kinetic * scale**2 - self.degrees * kt
            else:
                excess = inertia[link - 1] * rates[link - 1] ** 2 - kt
            damping = np.exp(-0.5 * duration * rates[link + 1]) if link + 1 < _CHAIN_LENGTH else 1.0
            rates[link] = (rates[link] * damping + duration * excess / inertia[link]) * damping

        for duration in time * _SUZUKI:
            for link in reversed(range(_CHAIN_LENGTH)):
                kick(link, duration / 2)
            scale *= np.exp(-duration * rates[0])
            for link in range(_CHAIN_LENGTH):
                kick(link, duration / 2)
        return velocities * scale
