"""One spin and k-point of a recombined run: its basis, and what follows from states in it, however they are found."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from dcdft.base.arrays import Array, Tree
from dcdft.grids.kinetic import kinetic_virial
from dcdft.grids.region import Region
from dcdft.linalg.products import product
from dcdft.methods.ownership import Halo, Ownership
from dcdft.methods.recombined.basis.enrichment import Enrichment, Gains, Resize
from dcdft.methods.recombined.basis.folding import Folding
from dcdft.methods.recombined.basis.functions import Basis, Columns
from dcdft.methods.recombined.basis.prediction import PastStep
from dcdft.methods.recombined.states import BasisStates
from dcdft.plan.choices import Plan
from dcdft.scf.bands import guard_bands
from dcdft.scf.loop import Value
from dcdft.terms.ions import Ions
from dcdft.terms.projectors import Piece

_EMPTY_WEIGHT = 0.01  # of the lowest empty states in shaping the basis, so that none is shut out of being filled


def importance(states: BasisStates) -> Array:
    return np.maximum(states.occupations, _EMPTY_WEIGHT * ~guard_bands(states.occupations))


class RecombinedChannel(ABC):
    """Every method is collective."""

    halo: Halo  # of the domains on which this rank's states have coefficients

    def __init__(self, plan: Plan, number: int, folding: Folding, ownership: Ownership, ions: Ions) -> None:
        self.number, self.channel, self.ownership = number, plan.channels[number], ownership
        self.basis = Basis(folding, self.channel.kpoint, plan.dtype_at(self.channel.kpoint), ownership, ions)
        self.groups: list[BasisStates] = []
        self.has_states = False  # in the present basis
        self.past: list[PastStep] = []  # newest first

    @abstractmethod
    def solve(self, ions: Ions, tolerance: float) -> bool:
        """Find the states in the basis's present potential, and return whether the tolerance was met."""

    @abstractmethod
    def shares(self) -> list[Array]:
        """For each group, the part of each state that this rank counts."""

    @abstractmethod
    def fill(self, occupations: list[Array]) -> bool:
        """Take each group's occupations. True if they call for more states, and so for another `solve`."""

    @abstractmethod
    def finish(self, fermi_level: float) -> None:
        """The occupations are final."""

    @abstractmethod
    def density_matrix(self) -> Columns:
        """Per unit of the channel's weight."""

    @abstractmethod
    def _carry_over(self, maps: dict[int, Array]) -> None:
        """The basis has changed, and these matrices take the states' coefficients on this rank's domains along."""

    @abstractmethod
    def present(self) -> PastStep: ...

    @abstractmethod
    def predict(self, weights: list[float], allowance: float) -> None: ...

    @abstractmethod
    def to_tree(self) -> Tree: ...

    def domain_tree(self, i: int) -> Tree:
        """What to save with a domain's functions."""
        return {}

    @abstractmethod
    def load(self, tree: Mapping[str, Any], domain_trees: Mapping[int, Mapping[str, Any]]) -> None:
        """After the basis."""

    def band_energy(self) -> float:
        parts = zip(self.groups, self.shares(), strict=True)
        mine = sum(float((shares * states.occupations) @ states.levels) for states, shares in parts)
        return self.channel.weight * self.ownership.comm.total(mine)

    def add_density(self, region: Region, density: Array, dv: float, columns: Columns) -> None:
        for i, values in self.basis.densities(columns).items():
            density[region.index(self.basis.folding.patch(i).support)] += self.channel.weight / dv * values

    def enrich(self, allowance: float, resize: Resize, weigh: Callable[[BasisStates], Array] = importance) -> Gains:
        # New noise whenever the size has changed, so that new directions turn up.
        enrichment = Enrichment(self.basis, self.groups, weigh, self.halo, resize, seed=self.basis.size)
        maps, gains = enrichment.step(allowance)
        self._carry_over(maps)
        return gains

    @contextmanager
    def trial_step(self, allowance: float) -> Iterator[None]:
        """For a while, each function is moved as by a step of enrichment. The density matrix stays as it is."""
        basis, functions = self.basis, self.basis.functions
        maps, _ = Enrichment(basis, self.groups, importance, self.halo, Resize.KEEP).step(allowance)
        basis.set_functions(self.ownership.each(lambda i: product(basis.functions[i], maps[i])))
        yield
        basis.set_functions(functions)

    def missing_energy(self) -> float:
        enrichment = Enrichment(self.basis, self.groups, lambda states: abs(states.occupations), self.halo)
        return self.channel.weight * enrichment.missing_energy()

    def map_pieces(self, function: Callable[[Piece], Value], columns: Columns) -> list[Value]:
        """Each domain's columns of the density matrix are a piece. Its functions do not move with the atoms."""
        basis = self.basis
        basis.fetch_overlaps()

        def of_domain(i: int) -> list[Value]:
            blocks = columns(i, basis.coupled(i))
            if not blocks:  # as in a change to a few tiles
                return []
            partners = self.channel.weight * basis.projections(i, blocks)
            piece = Piece(basis.projectors[i], self.channel.spin, basis.functions[i], partners, self.ownership.team)
            return [function(piece)]

        return [value for values in self.ownership.each(of_domain).values() for value in values]

    def kinetic_virial(self, ions: Ions) -> Array:
        """This rank's part."""
        basis, columns = self.basis, self.density_matrix()
        virial = kinetic_virial(ions.grid, basis.kpoint, lambda term: basis.expectation(term, columns))
        return self.channel.weight * virial
