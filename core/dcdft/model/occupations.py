"""Occupation numbers, entropy and the Fermi level."""

from dataclasses import dataclass

import numpy as np
from scipy.special import erfc, expit, xlogy

from dcdft.base.arrays import Array
from dcdft.base.parallel.communicator import SERIAL, Communicator


@dataclass(frozen=True, eq=False)
class Channel:
    """One spin and k-point."""

    spin: int
    kpoint: Array  # in units of the reciprocal cell
    weight: float  # electrons that a full band of this channel holds


@dataclass(frozen=True, eq=False)
class Filling:
    occupations: list[Array]  # 0 to 1, in the order given
    fermi_levels: list[float]  # one, or one per spin for a fixed moment
    entropy_term: float  # -TS
    density_of_states: float  # dN/dμ of the whole system

    @property
    def fermi_level(self) -> float:
        return max(self.fermi_levels)


@dataclass(frozen=True)
class Occupier:
    """Fills levels with `electrons`: one number for a common Fermi level, or one per spin for a fixed moment."""

    smearing: str
    width: float
    electrons: tuple[float, ...]

    def __call__(
        self, levels: list[Array], capacities: list[Array], spins: list[int], comm: Communicator = SERIAL
    ) -> Filling:
        """Solve N = Σ capacity · f(ε - μ), for the levels of all ranks of `comm` together.

        A domain's state has the capacity that lies under the domain's weight.
        """
        energy, capacity = np.concatenate([[], *levels]), np.concatenate([[], *capacities])
        sizes = [len(part) for part in levels]
        pools = np.repeat(spins, sizes) if len(self.electrons) > 1 else np.zeros(len(energy), int)
        occupations, entropies, slopes = np.zeros((3, len(energy)))
        fermi_levels = [-np.inf] * len(self.electrons)
        for pool, electrons in enumerate(self.electrons):
            chosen = pools == pool
            if electrons <= 0:
                continue
            if self.smearing == "none":
                level, occupations[chosen] = self._fill_in_order(energy[chosen], capacity[chosen], electrons, comm)
            else:
                # In a gap, a whole range of μ gives N to rounding error. Take the middle of that range.
                counts = electrons * np.array([1 - 1e-13, 1 + 1e-13])
                level = float(np.mean(self._bracket(energy[chosen], capacity[chosen], counts, comm, 55)))
                occupations[chosen], entropies[chosen], slopes[chosen] = self.smear(energy[chosen] - level)
            fermi_levels[pool] = level
        parts = np.split(occupations, np.cumsum(sizes, dtype=int))[:-1]
        return Filling(parts, fermi_levels, *comm.sum(np.array([capacity @ entropies, capacity @ slopes])).tolist())

    def smear(self, offsets: Array) -> tuple[Array, Array, Array]:
        """f, -TS and -df/dε at ε - μ."""
        x = offsets / self.width
        if self.smearing == "gaussian":
            bell = np.exp(-np.minimum(x * x, 600)) / np.sqrt(np.pi)
            return erfc(x) / 2, -self.width * bell / 2, bell / self.width
        full, empty = expit(-x), expit(x)
        return full, self.width * (xlogy(full, full) + xlogy(empty, empty)), full * empty / self.width

    def _bracket(self, levels: Array, capacity: Array, counts: Array, comm: Communicator, steps: int) -> Array:
        """By bisection, values of μ just below and just above those that give each count: (2, counts)."""
        low = np.full(len(counts), -comm.largest(-levels.min(initial=np.inf)) - 40 * self.width)
        high = np.full(len(counts), comm.largest(levels.max(initial=-np.inf)) + 40 * self.width)
        for _ in range(steps):
            middle = (low + high) / 2
            x = (levels - middle[:, None]) / self.width
            filled = x <= 0 if self.smearing == "none" else erfc(x) / 2 if self.smearing == "gaussian" else expit(-x)
            short = comm.sum(filled @ capacity) < counts
            low, high = np.where(short, middle, low), np.where(short, high, middle)
        return np.array([low, high])

    def _fill_in_order(
        self, levels: Array, capacity: Array, electrons: float, comm: Communicator
    ) -> tuple[float, Array]:
        """The highest occupied level, and occupations with no smearing. Only the last few levels travel."""
        low, high = self._bracket(levels, capacity, np.array([electrons * (1 - 1e-12)]), comm, 25)[:, 0]
        occupations, last = 1.0 * (levels <= low), (levels > low) & (levels <= high)
        parts = comm.gather_all(np.array([levels[last], capacity[last]]))
        energy, room = np.hstack(parts)
        order, left = np.argsort(energy, kind="stable"), electrons - comm.total(capacity @ occupations)
        filled = np.empty(len(energy))
        filled[order] = np.clip((left - np.cumsum(room[order])) / np.maximum(room[order], 1e-300) + 1, 0, 1).round(9)
        occupations[last] = filled[sum(part.shape[1] for part in parts[: comm.rank]) :][: last.sum()]
        return comm.largest(levels[occupations > 1e-9].max(initial=-np.inf)), occupations
