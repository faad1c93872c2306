"""The interface of an energy term: its energy, its part of the Hamiltonian, its forces and its stress."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from dcdft.base.arrays import Array
from dcdft.grids.poisson import PoissonSolver
from dcdft.grids.refinement import Refinement
from dcdft.model.forces import Forces
from dcdft.model.settings import Settings
from dcdft.model.system import System
from dcdft.pseudo.model import Pseudopotential
from dcdft.pseudo.species import Species
from dcdft.terms.ions import Ions
from dcdft.terms.sites import ProjectorSet
from dcdft.xc.functionals import Functional


@dataclass(frozen=True, eq=False)
class Problem:
    """What is to be calculated, on whatever grid."""

    settings: Settings
    system: System
    pseudopotentials: dict[str, Pseudopotential]
    functional: Functional
    origin: Array  # of the grid, in the input's frame


@dataclass(frozen=True, eq=False)
class GridTools:
    """What is dear to set up, and lasts for as long as the cell does."""

    poisson: PoissonSolver
    refinement: Refinement  # to the grid for exchange and correlation


@dataclass(frozen=True, eq=False)
class Density:
    """All that a term may know of the electrons. Without spin, the one channel holds them all."""

    on_grid: Array  # (spins, nx, ny, nz), this rank's block; electrons per bohr³
    on_sites: Array  # (spins, entries), whole on every rank; see `sites`
    # t = Σ f Re ψ* Tψ, in the shape of `on_grid`, if the functional uses τ = t + ¼∇²n; and else empty.
    kinetic: Array = field(default_factory=lambda: np.zeros(0))

    @property
    def has_kinetic(self) -> bool:
        """The same on all ranks, even on one whose block has no points."""
        return len(self.kinetic) > 0

    def __add__(self, other: "Density") -> "Density":
        return Density(self.on_grid + other.on_grid, self.on_sites + other.on_sites, self.kinetic + other.kinetic)

    def __sub__(self, other: "Density") -> "Density":
        return Density(self.on_grid - other.on_grid, self.on_sites - other.on_sites, self.kinetic - other.kinetic)

    def __rmul__(self, factor: float) -> "Density":
        return Density(factor * self.on_grid, factor * self.on_sites, factor * self.kinetic)

    def compressed(self, factor: float) -> "Density":
        """The same electrons, in a cell whose volume is smaller by a factor."""
        return Density(factor * self.on_grid, self.on_sites, factor * self.kinetic)


@dataclass(frozen=True, eq=False)
class Potential:
    """The energy's derivative by a Density, in hartree and in the same shapes."""

    on_grid: Array
    on_sites: Array
    kinetic: Array = field(default_factory=lambda: np.zeros(0))  # μ, which has no unit, and adds ½{μ, T} to H

    def of_spin(self, spin: int) -> "Potential":
        """As for a system with only that one."""
        return Potential(*(each[spin : spin + 1] for each in (self.on_grid, self.on_sites, self.kinetic)))


@dataclass(frozen=True, eq=False)
class Contribution:
    """One term's energy at a density, and its parts of the Potential. Those that it leaves out are zero."""

    energy: float
    on_grid: Array | None = None  # may lack the axis of spin
    on_sites: Array | None = None
    details: Any = None  # whatever its own `forces` would else work out again
    kinetic: Array | None = None


class Term(ABC):
    """One instance serves one geometry. Its methods are collective, and give whole sums on every rank."""

    name: ClassVar[str]  # its key in a result's `energy_terms`

    def __init__(self, problem: Problem, ions: Ions, tools: GridTools) -> None:
        self.problem, self.ions, self.tools = problem, ions, tools

    @classmethod
    def is_used(cls, problem: Problem) -> bool:
        """Raises InputError if the input asks for the term in a way that cannot be met."""
        return True

    @classmethod
    def projectors(cls, problem: Problem, species: Species) -> ProjectorSet | None:
        """The functions on each atom of an element through which it acts on the orbitals, if any."""
        return None

    @abstractmethod
    def evaluate(self, density: Density) -> Contribution | None:
        """None if all of its energy comes from fixed projectors, which the solver counts with the kinetic energy."""

    def forces(self, density: Density, contribution: Contribution, virial: bool) -> Forces:
        """At a fixed density, with each grid point keeping its electrons under strain.

        What the motion of its projectors adds follows from D, and is left to `projectors.Piece`.
        """
        return Forces.zeros(len(self.ions.positions))

    def results(self, density: Density) -> dict[str, Any]:
        """Whatever it adds to a calculation's results, as plain Python values in user units."""
        return {}


class Surroundings(Term):
    """Frozen matter around the electrons."""

    name = "interaction"

    @property
    @abstractmethod
    def background(self) -> Array:
        """Its own electron density on the grid."""
