"""What the solves have in common that find levels, and fill them: of the whole system, or of tiles."""

from abc import abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from dcdft.base.arrays import Array
from dcdft.base.parallel.communicator import SERIAL, Communicator
from dcdft.linalg.blocks import column_dots, real_type
from dcdft.linalg.dense import adjoint, wide_type
from dcdft.linalg.products import product
from dcdft.methods.ownership import Halo
from dcdft.methods.recombined.basis.functions import Coefficients, Columns
from dcdft.methods.recombined.basis.target import EMPTY_WEIGHT, Target
from dcdft.methods.recombined.channel import RecombinedChannel
from dcdft.methods.recombined.solve import Outcome, Solve
from dcdft.scf.bands import guard_bands
from dcdft.terms.ions import Ions

MOST_ENRICHMENTS = 12  # of a basis for the empty states


@dataclass(eq=False)
class BasisStates:
    """Eigenstates that stand for the electrons in `domains`, which are among this rank's."""

    domains: list[int]
    rows: Coefficients
    levels: Array
    occupations: Array
    # If there are several, each has only the rows on and around its `domains`, and those make up the whole system.
    holders: Communicator = SERIAL

    def overlaps(self, vectors: Coefficients) -> Array:
        """⟨state|vector⟩, (states, vectors). Collective over the holders."""
        domains = self.rows if self.holders.size == 1 else self.domains
        return self.holders.sum(np.asarray(sum(adjoint(self.rows[j]) @ vectors[j] for j in domains)))

    def combined(self, combinations: Array, domains: Iterable[int]) -> Coefficients:
        """Combinations (bands, count) of the lowest states, on some domains."""
        return {j: product(self.rows[j][:, : len(combinations)], combinations) for j in domains if j in self.rows}

    def density_matrix(self, i: int, domains: Iterable[int], weights: Array | None = None) -> Coefficients:
        """The blocks (j, i) of C f C†, for some domains j. `weights` may take the place of the occupations f."""
        weights = self.occupations if weights is None else weights
        used = int(np.flatnonzero(weights > 1e-12).max(initial=0)) + 1
        rows = self.rows[i][:, :used]
        return self.combined(adjoint(rows * weights[:used].astype(real_type(rows.dtype))), domains)

    def shares(self, domains: Iterable[int]) -> Array:
        """How much of each state lies in some domains."""
        return sum((column_dots(self.rows[i], self.rows[i]) for i in domains), np.zeros(len(self.levels)))

    def count_through(self, high: float) -> int:
        """The levels below `high` and the next one, so that there is a gap to report."""
        return int((self.levels < high).sum()) + 1

    def wanted_below(self, high: float) -> Array:
        """Weights: 1 for those states and 4% more, and 0 for the rest."""
        count = self.count_through(high)
        return 1.0 * (np.arange(len(self.levels)) < count + count // 25)


class WeightedStates(Target):
    def __init__(self, groups: list[BasisStates], weigh: Callable[[BasisStates], Array], halo: Halo) -> None:
        self._groups, self._halo = [(states, weigh(states)) for states in groups], halo
        self._group_of = {i: number for number, states in enumerate(groups) for i in states.domains}

    def columns(self, i: int, domains: Iterable[int]) -> Coefficients:
        states, weights = self._groups[self._group_of[i]]
        return states.density_matrix(i, domains, weights)

    def own_blocks(self, i: int) -> tuple[Array, Array]:
        states, weights = self._groups[self._group_of[i]]
        rows = states.rows[i].astype(wide_type(states.rows[i].dtype))
        return (rows * weights) @ adjoint(rows), (rows * (weights * states.levels)) @ adjoint(rows)

    def probes(self, noise: Coefficients) -> Columns:
        near = self._halo(noise)
        sums = [np.sqrt(weights)[:, None] * states.overlaps(near) for states, weights in self._groups]
        return lambda i, domains: self._groups[self._group_of[i]][0].combined(sums[self._group_of[i]], domains)


class LevelChannel(RecombinedChannel):
    groups: list[BasisStates]
    halo: Halo  # of the domains on which this rank's states have coefficients

    @abstractmethod
    def solve(self, ions: Ions, tolerance: float) -> bool:
        """Find the states in the basis's present potential, and return whether the tolerance was met."""

    @abstractmethod
    def shares(self) -> list[Array]:
        """For each group, the part of each state that this rank counts."""

    @abstractmethod
    def fill(self, occupations: list[Array]) -> bool:
        """Take each group's occupations. True if they call for more states, and so for another `solve`."""

    def finish(self, fermi_level: float) -> None:
        """The occupations are final."""

    def weighted(self, weigh: Callable[[BasisStates], Array]) -> Target:
        return WeightedStates(self.groups, weigh, self.halo)

    def target(self, with_empty: bool = True) -> Target:
        if not with_empty:
            return self.weighted(lambda states: abs(states.occupations))
        return self.weighted(lambda s: np.maximum(s.occupations, EMPTY_WEIGHT * ~guard_bands(s.occupations)))

    def band_energy(self) -> float:
        parts = zip(self.groups, self.shares(), strict=True)
        mine = sum(float((shares * states.occupations) @ states.levels) for states, shares in parts)
        return self.channel.weight * self.ownership.comm.total(mine)


@dataclass(frozen=True, eq=False)
class Eigenstates:
    levels: Array
    rows: Coefficients  # on this rank's domains
    complete: bool  # whether they start from the lowest state


Levelled = TypeVar("Levelled", bound=LevelChannel)


class LevelSolve(Solve[Levelled]):
    def __call__(self, ions: Ions, tolerance: float) -> Outcome:
        pending, reached = self.parts, True
        while pending:
            for part in pending:
                reached &= part.solve(ions, tolerance)
            levels = [states.levels for part in self.parts for states in part.groups]
            capacities = [part.channel.weight * shares for part in self.parts for shares in part.shares()]
            spins = [part.channel.spin for part in self.parts for _ in part.groups]
            filling = self.plan.basis_occupier(levels, capacities, spins, self.comm)
            occupations = iter(filling.occupations)
            pending = [part for part in self.parts if part.fill([next(occupations) for _ in part.groups])]
        self._fermi_levels = filling.fermi_levels
        for part in self.parts:
            part.finish(self.fermi_level_of(part))
        energy = sum(part.band_energy() for part in self.parts)
        return Outcome(energy, filling.entropy_term, filling.fermi_levels, filling.density_of_states, reached)

    def fermi_level_of(self, part: Levelled) -> float:
        """Each spin has its own if the moment is fixed; that of a spin with no electrons is -∞."""
        return self._fermi_levels[part.channel.spin if len(self._fermi_levels) > 1 else 0]

    @abstractmethod
    def eigenstates(self, part: Levelled, ions: Ions, allowance: float, fermi_level: float) -> Eigenstates:
        """Those that [lcfo] asks for, after the basis has been enriched for the empty ones among them."""
