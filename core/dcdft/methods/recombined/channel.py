"""One spin and k-point of a recombined run: what follows from a density matrix in its basis, however that is found."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from dcdft.base.arrays import Array, Tree
from dcdft.grids.kinetic import kinetic_virial
from dcdft.grids.region import Region
from dcdft.linalg.products import product
from dcdft.methods.recombined.basis.enrichment import Enrichment, Gains, Resize
from dcdft.methods.recombined.basis.functions import Basis, Columns
from dcdft.methods.recombined.basis.past import PastStep
from dcdft.methods.recombined.basis.target import Target
from dcdft.methods.recombined.basis.weighted_kinetic import planes_in_reach
from dcdft.plan.choices import Plan
from dcdft.scf.loop import Value
from dcdft.terms.ions import Ions
from dcdft.terms.projectors import Piece


class RecombinedChannel(ABC):
    """Every method is collective."""

    def __init__(self, plan: Plan, number: int, basis: Basis) -> None:
        self.number, self.channel, self.basis, self.ownership = number, plan.channels[number], basis, basis.ownership
        self.has_states = False  # in the present basis
        self.past: list[PastStep] = []  # newest first

    @abstractmethod
    def density_matrix(self) -> Columns:
        """Per unit of the channel's weight."""

    def unsolved(self) -> Columns | None:
        """Σ f |ψ⟩⟨r|, with the states' residuals r inside the basis, if the solve leaves any that matter."""
        return None

    @abstractmethod
    def target(self, with_empty: bool = True) -> Target:
        """The same for enrichment; `with_empty` adds a little of the lowest empty states, so that they can fill."""

    @abstractmethod
    def _carry_over(self, maps: dict[int, Array]) -> None:
        """The basis has changed, and these matrices take the states' coefficients on this rank's domains along."""

    @abstractmethod
    def present(self) -> PastStep: ...

    @abstractmethod
    def predict(self, weights: list[float], floor: float) -> None:
        """Set the basis and the states from the past steps. Occupations below `floor` count as noise."""

    @abstractmethod
    def to_tree(self) -> Tree: ...

    def domain_tree(self, i: int) -> Tree:
        """What to save with a domain's functions."""
        return {}

    @abstractmethod
    def load(self, tree: Mapping[str, Any], domain_trees: Mapping[int, Mapping[str, Any]]) -> None:
        """After the basis and the past steps."""

    def add_density(self, region: Region, density: Array, dv: float, columns: Columns) -> None:
        for i, values in self.basis.densities(columns).items():
            density[region.index(self.basis.folding.patch(i).support)] += self.channel.weight / dv * values

    def add_kinetic_density(self, region: Region, density: Array, dv: float) -> None:
        assert self.basis.weighted_kinetic
        for i, values in self.basis.weighted_kinetic.densities(self.density_matrix()).items():
            density[region.index(planes_in_reach(self.basis.folding, i))] += self.channel.weight / dv * values

    def enrich(self, allowance: float, resize: Resize, target: Target | None = None) -> Gains:
        # New noise whenever the size has changed, so that new directions turn up.
        maps, gains = Enrichment(self.basis, target or self.target(), resize, seed=self.basis.size).step(allowance)
        self._carry_over(maps)
        return gains

    @contextmanager
    def trial_step(self, allowance: float) -> Iterator[None]:
        """For a while, each function is moved as by a step of enrichment. The density matrix stays as it is."""
        basis, functions = self.basis, self.basis.functions
        maps, _ = Enrichment(basis, self.target(), Resize.KEEP).step(allowance)
        basis.set_functions(self.ownership.each(lambda i: product(basis.functions.pop(i), maps[i])))
        yield
        basis.set_functions(functions)

    def missing_energy(self) -> float:
        return self.channel.weight * Enrichment(self.basis, self.target(with_empty=False)).missing_energy()

    def map_pieces(self, function: Callable[[Piece], Value], columns: Columns) -> list[Value]:
        """Each domain's columns of the density matrix are a piece. Its functions do not move with the atoms."""
        basis = self.basis
        basis.fetch_overlaps()

        def of_domain(i: int) -> list[Value]:
            blocks = columns(i, basis.coupled(i))
            if not blocks:  # as in a change to a few tiles
                return []
            partners = self.channel.weight * basis.projections(i, blocks)
            piece = Piece(basis.projectors.on[i], self.channel.spin, basis.functions[i], partners, self.ownership.team)
            return [function(piece)]

        return [value for values in self.ownership.each(of_domain).values() for value in values]

    def kinetic_virial(self, ions: Ions) -> Array:
        """This rank's part."""
        basis, columns = self.basis, self.density_matrix()
        virial = kinetic_virial(ions.grid, basis.kpoint, lambda term: basis.expectation(term, columns))
        if meta := basis.weighted_kinetic:
            virial += kinetic_virial(ions.grid, basis.kpoint, lambda term: meta.expectation(term, columns))
        return self.channel.weight * virial
