"""Occupation numbers, entropy and the Fermi level."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import erfc, expit, xlogy

from dcdft.base.arrays import Array
from dcdft.base.parallel.communicator import SERIAL, Communicator

_BISECTIONS = 55  # which leave nothing but rounding error
_COLD_SMEARING = "marzari-vanderbilt"
_COLD_COUNT_ERROR = 1e-10  # of the electrons
_SEARCH_STEP = 0.25  # widths; N(μ) has no finer features


@dataclass(frozen=True, eq=False)
class Channel:
    """One spin and k-point."""

    spin: int
    kpoint: Array  # in units of the reciprocal cell
    weight: float  # electrons that a full band of this channel holds


@dataclass(frozen=True, eq=False)
class Filling:
    occupations: list[Array]  # in the order given; 0 to 1, or up to 1.08 with cold smearing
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

    @property
    def fixes_moment(self) -> bool:
        return len(self.electrons) > 1

    def __call__(
        self, levels: list[Array], capacities: list[Array], spins: list[int], comm: Communicator = SERIAL
    ) -> Filling:
        """Solve N = Σ capacity · f(ε - μ), for the levels of all ranks of `comm` together.

        A domain's state has the capacity that lies under the domain's weight.
        """
        energy, capacity = np.concatenate([[], *levels]), np.concatenate([[], *capacities])
        sizes = [len(part) for part in levels]
        pools = np.repeat(spins, sizes) if self.fixes_moment else np.zeros(len(energy), int)
        occupations, entropies, slopes = np.zeros((3, len(energy)))
        fermi_levels = [-np.inf] * len(self.electrons)
        for pool, electrons in enumerate(self.electrons):
            chosen = pools == pool
            if electrons > 0:
                fermi_levels[pool], filled = self._fill(energy[chosen], capacity[chosen], electrons, comm)
                occupations[chosen], entropies[chosen], slopes[chosen] = filled
        parts = np.split(occupations, np.cumsum(sizes, dtype=int))[:-1]
        return Filling(parts, fermi_levels, *comm.sum(np.array([capacity @ entropies, capacity @ slopes])).tolist())

    def _fill(self, levels: Array, capacity: Array, electrons: float, comm: Communicator) -> tuple[float, Array]:
        """One pool's Fermi level, and f, -TS and -df/dε of its levels: (3, levels)."""
        if self.smearing == "none":
            level, occupations = self._fill_in_order(levels, capacity, electrons, comm)
            return level, np.outer([1, 0, 0], occupations)
        level = self._fermi_level(levels, capacity, electrons, comm)
        return level, np.array(self.smear(levels - level))

    def smear(self, offsets: Array) -> tuple[Array, Array, Array]:
        """f, -TS and -df/dε at ε - μ."""
        x = offsets / self.width
        if self.smearing == _COLD_SMEARING:  # Marzari, Vanderbilt, De Vita and Payne, Phys. Rev. Lett. 82, 3296 (1999)
            u = x + np.sqrt(0.5)
            bell = np.exp(-np.minimum(u * u, 600)) / np.sqrt(2 * np.pi)
            return erfc(u) / 2 + bell, -self.width * u * bell, (np.sqrt(2) + 2 * u) * bell / self.width
        if self.smearing == "gaussian":
            bell = np.exp(-np.minimum(x * x, 600)) / np.sqrt(np.pi)
            return erfc(x) / 2, -self.width * bell / 2, bell / self.width
        full, empty = expit(-x), expit(x)
        return full, self.width * (xlogy(full, full) + xlogy(empty, empty)), full * empty / self.width

    def _fermi_level(self, levels: Array, capacity: Array, electrons: float, comm: Communicator) -> float:
        if self.smearing == _COLD_SMEARING:
            return self._cold_fermi_level(levels, capacity, electrons, comm)
        # In a gap, a whole range of μ gives N to rounding error. Take the middle of that range.
        counts = electrons * np.array([1 - 1e-13, 1 + 1e-13])
        return float(np.mean(self._bracket(levels, capacity, counts, comm, _BISECTIONS)))

    def _cold_fermi_level(self, levels: Array, capacity: Array, electrons: float, comm: Communicator) -> float:
        """N(μ) does not rise steadily, so it may have several roots. Take the first from Gaussian smearing's μ.

        Compare dos Santos and Marzari, Phys. Rev. B 107, 195122 (2023).
        """

        def excess(level: float) -> float:
            return comm.total(float(capacity @ self.smear(levels - level)[0])) - electrons

        near = replace(self, smearing="gaussian")._fermi_level(levels, capacity, electrons, comm)
        first_excess = excess(near)
        if abs(first_excess) < _COLD_COUNT_ERROR * electrons:
            return near
        direction = -np.sign(first_excess)

        def is_past(level: float) -> bool:
            return bool(direction * excess(level) > -_COLD_COUNT_ERROR * electrons)

        highest = comm.largest(levels.max(initial=-np.inf)) + 40 * self.width
        return self._first_level(near, direction, lambda level: level >= highest or is_past(level))

    def _first_level(self, start: float, direction: float, is_past: Callable[[float], bool]) -> float:
        """The nearest μ in one direction from `start` that `is_past` something."""
        near = far = start
        while not is_past(far):
            near, far = far, far + direction * _SEARCH_STEP * self.width
        for _ in range(_BISECTIONS):
            middle = (near + far) / 2
            near, far = (near, middle) if is_past(middle) else (middle, far)
        return float(far)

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
