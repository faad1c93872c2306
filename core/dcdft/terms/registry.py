"""Which terms there are, and their sum."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dcdft.model.forces import Forces
from dcdft.pseudo.species import Species
from dcdft.terms import dispersion, electric_field, electrostatics, exchange_correlation, hubbard, nonlocal_potential
from dcdft.terms.ions import Ions
from dcdft.terms.sites import Sites
from dcdft.terms.term import Contribution, Density, GridTools, Potential, Problem, Surroundings, Term

TERMS: tuple[type[Term], ...] = (
    nonlocal_potential.NonlocalPotential,
    electrostatics.Electrostatics,
    exchange_correlation.ExchangeCorrelation,
    dispersion.Dispersion,
    hubbard.Hubbard,
    electric_field.ElectricField,
)


def terms_in(problem: Problem) -> list[type[Term]]:
    """Raises InputError if the input of one is faulty."""
    return [kind for kind in TERMS if kind.is_used(problem)]


def sites_of(problem: Problem, kinds: list[type[Term]], species: dict[str, Species]) -> Sites:
    sets = {
        element: {kind.name: found for kind in kinds if (found := kind.projectors(problem, prepared))}
        for element, prepared in species.items()
    }
    return Sites(problem.system.symbols, sets)


@dataclass(frozen=True, eq=False)
class State:
    """What all terms give for one density."""

    density: Density
    potential: Potential
    contributions: dict[str, Contribution]  # by the term's name

    @property
    def energies(self) -> dict[str, float]:
        return {name: contribution.energy for name, contribution in self.contributions.items()}


@dataclass(frozen=True, eq=False)
class Terms:
    """The terms of one geometry."""

    ions: Ions
    tools: GridTools
    members: list[Term]

    @property
    def surroundings(self) -> Surroundings | None:
        return next((term for term in self.members if isinstance(term, Surroundings)), None)

    def surrounded_by(self, surroundings: Surroundings) -> "Terms":
        own = [term for term in self.members if not isinstance(term, Surroundings)]
        return replace(self, members=[*own, surroundings])

    def __call__(self, density: Density) -> State:
        contributions = {term.name: found for term in self.members if (found := term.evaluate(density))}
        on_grid, on_sites, kinetic = (np.zeros(x.shape) for x in (density.on_grid, density.on_sites, density.kinetic))
        for contribution in contributions.values():
            if contribution.on_grid is not None:
                on_grid += contribution.on_grid
            if contribution.on_sites is not None:
                on_sites += contribution.on_sites
            if contribution.kinetic is not None:
                kinetic += contribution.kinetic
        return State(density, Potential(on_grid, on_sites, kinetic), contributions)

    def forces(self, state: State, virial: bool) -> Forces:
        """At a fixed density."""
        total = Forces.zeros(len(self.ions.positions))
        for term in self.members:
            if contribution := state.contributions.get(term.name):
                total += term.forces(state.density, contribution, virial)
        return total

    def results(self, density: Density) -> dict[str, Any]:
        return {key: value for term in self.members for key, value in term.results(density).items()}
