"""The one SCF loop, and the seam behind it: potential in, density out."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from itertools import count
from typing import Any, TypeVar

import numpy as np

from dcdft.base.arrays import Array, Tree
from dcdft.base.parallel.communicator import Communicator
from dcdft.base.timing import Timer
from dcdft.errors import ConvergenceError
from dcdft.grids.grid import Grid
from dcdft.model.forces import Forces
from dcdft.plan.choices import Plan
from dcdft.scf.convergence import Convergence, Start
from dcdft.scf.mixing import PulayMixer
from dcdft.terms.ions import Ions
from dcdft.terms.projectors import Piece
from dcdft.terms.registry import State, Terms
from dcdft.terms.term import Density, Potential

Value = TypeVar("Value")


@dataclass(frozen=True, eq=False)
class Solution:
    density: Density
    energies: dict[str, float]  # the terms that need orbitals, hartree
    fermi_levels: list[float]  # as in a Filling
    density_of_states: float  # dN/dμ
    settled: bool  # whether the solver's own iterations have converged
    shifted: bool = False  # whether the map from potential to density changed in this step
    private: Array = field(default_factory=lambda: np.zeros(0))  # output for Electrons.private
    private_error: float = 0.0  # electrons
    boldness: float = 1.0  # a factor on the share of the residual that the mixer takes

    @property
    def fermi_level(self) -> float:
        return max(self.fermi_levels)


@dataclass(frozen=True, eq=False)
class Iteration:
    number: int
    free_energy: float  # Harris-Foulkes, hartree
    residual: float  # ∫|ρ_out - ρ_in| per electron
    converged: bool
    state: State  # of the input density
    solution: Solution


OnIteration = Callable[[Iteration], None]


class Electrons(ABC):
    """A way to find the ground-state density, with whatever it keeps from one geometry to the next.

    Fields are this rank's block of the ions' grid, and every method is collective over ranks.
    """

    # This rank's further unknowns, in units of density. The loop mixes them along with the density.
    private: Array = np.zeros(0)

    @abstractmethod
    def iterate(
        self, plan: Plan, terms: Terms, mixer: PulayMixer, density: Density, start: Start, timer: Timer
    ) -> Iterator[Iteration]:
        """Yield one record per iteration, until one is converged. The caller may stop sooner."""

    @abstractmethod
    def move(self, ions: Ions) -> None:
        """Take new positions, and keep the orbitals as a guess."""

    @abstractmethod
    def remember(self, steps: int) -> None:
        """Add the present solution to the past ones, and keep so many."""

    @abstractmethod
    def predict(self, weights: list[float]) -> None:
        """Start from a weighted sum of the past solutions, newest first."""

    @abstractmethod
    def forces(self, virial: bool) -> Forces:
        """What needs the orbitals: the forces on the projectors, and the virial of the kinetic energy."""

    def symmetrised(self, forces: Forces) -> Forces:
        """The sum of all forces, averaged over whatever symmetry was used to find them."""
        return forces

    @abstractmethod
    def states(self, thorough: bool = True) -> tuple[list[Array], list[Array]] | None:
        """Levels and occupations of each channel, if the whole system has them; unless `thorough`, only if at hand."""

    def results(self) -> Tree:
        """What else it has to report, in user units."""
        return {}

    @abstractmethod
    def save(self) -> Iterator[tuple[str, Tree | None]]:
        """The state, piece by piece. Only rank 0 receives the pieces."""

    @abstractmethod
    def load(self, saved: Mapping[str, Any]) -> None:
        """Continue from the pieces that `save` gave, on any number of ranks."""


class DensitySolver(Electrons):
    """Finds the density of non-interacting electrons in a potential, and iterates that to self-consistency."""

    plan: Plan
    ions: Ions
    comm: Communicator

    @abstractmethod
    def solve(self, potential: Potential, orbital_tolerance: float, residual: float) -> Solution:
        """`residual` is the last density residual."""

    def confirms(self) -> bool:
        """A last test, which is too dear for every iteration, of a solution whose density has converged."""
        return True

    @abstractmethod
    def map_pieces(self, function: Callable[[Piece], Value]) -> list[Value]:
        """function(piece) for this rank's pieces of the density matrix."""

    @abstractmethod
    def kinetic_virial(self) -> Array:
        """This rank's part of -∂T/∂ε, (3, 3). For a meta-GGA, each point's T counts 1 + μ times."""

    def forces(self, virial: bool) -> Forces:
        total = Forces.zeros(len(self.ions.positions))
        for atoms, part in self.map_pieces(lambda piece: piece.forces(virial)):
            total.add_on(atoms, part)
        if virial:
            total.virial += self.kinetic_virial()
        return total.summed(self.comm)

    def site_density(self) -> Array:
        """The `on_sites` of the present orbitals' Density."""
        density = np.zeros((self.plan.spins, self.ions.sites.entries))
        if not density.size:
            return density
        for parts in self.map_pieces(Piece.site_densities):
            for site, spin, matrix in parts:
                site.matrix(density)[spin] += matrix
        return self.comm.sum(density)

    def iterate(
        self, plan: Plan, terms: Terms, mixer: PulayMixer, density: Density, start: Start, timer: Timer
    ) -> Iterator[Iteration]:
        grid, convergence = terms.ions.grid, Convergence(plan, terms, start)
        electrons, residual = grid.integrate(density.on_grid), start.residual
        for number in count(1):
            with timer("potential"):
                state = terms(density)
            with timer("orbitals"):
                solution = self.solve(state.potential, convergence.orbital_tolerance, residual)
            difference = solution.density - density
            misplaced = grid.integrate(abs(difference.on_grid)), abs(difference.on_sites).sum(), solution.private_error
            residual = float(max(misplaced)) / electrons
            if not np.isfinite(residual):
                raise ConvergenceError("The density is no longer finite. Check the structure, or lower scf.mixing.")
            converged = convergence.judge(residual, difference.on_grid, solution.settled) and self.confirms()
            energy = sum(state.energies.values()) + sum(solution.energies.values())
            energy += potential_energy(grid, difference, state.potential)
            step = Iteration(number, energy, residual, converged, state, solution)
            yield step
            if converged:
                return
            with timer("mixing"):
                density = mix(mixer, self, step)


def potential_energy(grid: Grid, density: Density, potential: Potential) -> float:
    """∫ n v + ∫ t μ + Σ Tr(n D), over the grid and the sites."""
    on_grid = grid.dot(density.on_grid, potential.on_grid)
    if density.has_kinetic:
        on_grid += grid.dot(density.kinetic, potential.kinetic)
    return on_grid + float(np.vdot(density.on_sites, potential.on_sites))


def mix(mixer: PulayMixer, solver: Electrons, step: Iteration) -> Density:
    """The best estimate of the self-consistent density after a step. Sets the solver's private values to theirs."""
    density, solution = step.state.density, step.solution
    if solution.shifted:
        mixer.forget(keep_steps=True)
    density, solver.private = mixer(
        density,
        solution.density - density,
        solver.private,
        solution.private - solver.private,
        solution.density_of_states,
        solution.boldness,
    )
    return density
