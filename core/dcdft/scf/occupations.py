"""Occupation numbers, entropy and the Fermi level."""

from dataclasses import dataclass

import numpy as np
from scipy.special import erfc, expit, xlogy

from dcdft.arrays import Array


@dataclass(frozen=True, eq=False)
class Channel:
    """One spin and k-point."""

    spin: int
    kpoint: Array  # in units of the reciprocal cell
    weight: float  # electrons that a full band of this channel holds


@dataclass(frozen=True, eq=False)
class Filling:
    occupations: list[Array]  # 0 to 1, in the order given
    fermi_level: float
    entropy_term: float  # -TS
    density_of_states: float  # dN/dμ of the whole system


@dataclass(frozen=True)
class Occupier:
    """Fills levels with `electrons`: one number for a common Fermi level, or one per spin for a fixed moment."""

    smearing: str
    width: float
    electrons: tuple[float, ...]

    def __call__(self, levels: list[Array], capacities: list[Array], spins: list[int]) -> Filling:
        """Solve N = Σ capacity · f(ε - μ). A domain's state has the capacity that lies under the domain's weight."""
        energy, capacity = np.concatenate(levels), np.concatenate(capacities)
        sizes = [len(part) for part in levels]
        pools = np.repeat(spins, sizes) if len(self.electrons) > 1 else np.zeros(len(energy), int)
        occupations, entropies, slopes = np.zeros((3, len(energy)))
        fermi_levels = []
        for pool, electrons in enumerate(self.electrons):
            chosen = pools == pool
            if electrons <= 0:
                continue
            if self.smearing == "none":
                fermi_level, occupations[chosen] = _fill_in_order(energy[chosen], capacity[chosen], electrons)
            else:
                fermi_level = self._fermi_level(energy[chosen], capacity[chosen], electrons)
                occupations[chosen], entropies[chosen], slopes[chosen] = self.smear(energy[chosen] - fermi_level)
            fermi_levels.append(fermi_level)
        parts = np.split(occupations, np.cumsum(sizes)[:-1])
        return Filling(parts, max(fermi_levels), float(capacity @ entropies), float(capacity @ slopes))

    def smear(self, offsets: Array) -> tuple[Array, Array, Array]:
        """f, -TS and -df/dε at ε - μ."""
        x = offsets / self.width
        if self.smearing == "gaussian":
            bell = np.exp(-np.minimum(x * x, 600)) / np.sqrt(np.pi)
            return erfc(x) / 2, -self.width * bell / 2, bell / self.width
        full, empty = expit(-x), expit(x)
        return full, self.width * (xlogy(full, full) + xlogy(empty, empty)), full * empty / self.width

    def _fermi_level(self, levels: Array, capacity: Array, electrons: float) -> float:
        # In a gap, a whole range of μ gives N to rounding error. Take the middle of that range.
        ends = []
        for slack in 1 - 1e-13, 1 + 1e-13:
            low, high = levels.min() - 40 * self.width, levels.max() + 40 * self.width
            for _ in range(55):
                middle = (low + high) / 2
                x = (levels - middle) / self.width
                count = capacity @ (erfc(x) / 2 if self.smearing == "gaussian" else expit(-x))
                low, high = (middle, high) if count < electrons * slack else (low, middle)
            ends.append(middle)
        return float(np.mean(ends))


def _fill_in_order(levels: Array, capacity: Array, electrons: float) -> tuple[float, Array]:
    """The highest occupied level, and occupations with no smearing."""
    order = np.argsort(levels, kind="stable")
    below = np.cumsum(capacity[order]) - capacity[order]
    occupations = np.empty(len(levels))
    occupations[order] = np.clip((electrons - below) / np.maximum(capacity[order], 1e-300), 0, 1).round(12)
    return float(levels[occupations > 1e-9].max()), occupations
