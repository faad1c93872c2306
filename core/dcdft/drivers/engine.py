"""A DFT calculation: positions in, energy and forces out."""

from collections.abc import Callable, Iterator
from contextlib import nullcontext
from dataclasses import replace
from itertools import islice

import numpy as np

from dcdft.base.arrays import Array, Tree
from dcdft.base.parallel.communicator import Communicator
from dcdft.base.parallel.mesh import ALONE, Mesh
from dcdft.base.parallel.threads import blas_threads
from dcdft.base.timing import Cost, Timer
from dcdft.base.units import BOHR, FORCE, HARTREE, STRESS
from dcdft.errors import ConvergenceError, warn
from dcdft.grids.grid import Grid
from dcdft.grids.multigrid import MultigridPoisson
from dcdft.grids.poisson import PoissonSolver, coulomb_solver
from dcdft.grids.refinement import Refinement
from dcdft.io.checkpoint import Saved
from dcdft.io.fields import field_pieces
from dcdft.methods.cell_dipole import periodic_dipole
from dcdft.methods.conventional.solver import ConventionalSolver
from dcdft.methods.error_estimate import DivisionError, estimate_error
from dcdft.methods.fragments.solver import FragmentSolver
from dcdft.methods.orbital_free.ground_state import OrbitalFree
from dcdft.methods.recombined.solver import RecombinedSolver
from dcdft.model.forces import Forces
from dcdft.plan.choices import Plan
from dcdft.plan.open_shells import check_closed_shells
from dcdft.result import Result
from dcdft.scf.convergence import Start
from dcdft.scf.loop import DensitySolver, Electrons, Iteration
from dcdft.scf.mixing import PulayMixer
from dcdft.scf.observables import smearing_error, with_observables
from dcdft.terms.ions import Ions
from dcdft.terms.registry import State, Terms
from dcdft.terms.term import Density, GridTools

_WALL_DENSITY = 2e-5  # electrons per bohr³ at an open wall; more costs over a meV
_LARGEST_STRETCH = 1.1  # of a grid's spacing, over that for which the pseudopotentials were filtered


def not_converged(plan: Plan, residual: float) -> str:
    """What went wrong, and what to try."""
    smearing = "use smearing" if plan.occupier.smearing == "none" else "widen dft.smearing_width"
    remedies = "" if plan.method == "orbital-free" else f", {smearing}, or lower scf.mixing"
    return (
        f"The SCF did not converge in {plan.settings.scf.max_iterations} iterations: the residual is {residual:.1e}, "
        f"and the tolerance {plan.tolerance:g}. Continue with --restart, or raise scf.max_iterations{remedies}."
    )


def make_terms(plan: Plan, positions: Array, mesh: Mesh = ALONE, tools: GridTools | None = None) -> Terms:
    """`tools` may be those of another geometry in the same cell."""
    ions = plan.ions_at(positions, mesh)
    if tools is None:
        multigrid = plan.settings.dft.poisson == "multigrid"
        poisson: PoissonSolver = MultigridPoisson(ions.grid) if multigrid else coulomb_solver(ions.grid)
        tools = GridTools(poisson, Refinement(ions.grid, plan.xc_shape, plan.xc_points))
    return Terms(ions, tools, [kind(plan.problem, ions, tools) for kind in plan.term_kinds])


def saved_density(saved: Saved, grid: Grid) -> Density:
    """From a checkpoint's `electrons` group. Only runs whose terms have matrices on sites store any."""
    on_grid = saved.block("density", grid.block)
    kinetic = saved.block("kinetic_density", grid.block) if "kinetic_density" in saved else np.zeros(0)
    return Density(on_grid, saved.get("site_density", np.zeros((len(on_grid), 0))), kinetic)


def make_solver(plan: Plan, ions: Ions, comm: Communicator) -> DensitySolver:
    """For a Kohn-Sham plan."""
    if plan.method != "recombined":
        return (ConventionalSolver if len(plan.partition) == 1 else FragmentSolver)(plan, ions, comm)
    return RecombinedSolver(plan, ions, comm)


class Engine:
    """Holds the density and orbitals from one solve to the next. Every method is collective over ranks."""

    def __init__(self, plan: Plan, comm: Communicator) -> None:
        self.plan, self.comm, self.timer = plan, comm, Timer()
        self.first_plan, self.positions, self._stress = plan, plan.system.positions, plan.settings.dft.stress
        self._mesh = Mesh.for_shape(comm, plan.grid.shape) if plan.spreads_fields else ALONE
        with self.timer("setup"), blas_threads(1):
            self._set_up_cell()
            ions, orbital_free = self.terms.ions, plan.method == "orbital-free"
            self.solver: Electrons = OrbitalFree(len(plan.system)) if orbital_free else make_solver(plan, ions, comm)
            self.density = self.atomic_density()
        self.start = Start()
        self.last: Iteration | None = None
        self.costs: list[Cost] = []  # of each iteration of the last SCF

    @property
    def grid(self) -> Grid:
        """The plan's, as the ranks share it."""
        return self.terms.ions.grid

    def _set_up_cell(self) -> None:
        scf, self.terms = self.plan.settings.scf, make_terms(self.plan, self.positions, self._mesh)
        conducts = self.plan.method in ("plain", "lean")
        self.mixer = PulayMixer(self.grid, scf.mixing, scf.history, conducts, self.comm)

    def atomic_density(self) -> Density:
        """The sum of free atoms, with the system's charge and starting moments."""
        ions, plan = self.terms.ions, self.plan
        on_sites, neutral = ions.sites.atomic_density(plan.starting_moments, plan.spins), ions.atomic_density()
        scale = plan.electrons / self.grid.integrate(neutral)

        def by_spin(total: Array, superposed: Callable[[Array], Array]) -> Array:
            if plan.spins == 1:
                return total[None]
            moment = superposed(plan.starting_moments / ions.valences)
            return np.stack([total + moment, total - moment]) / 2

        density = Density(by_spin(scale * neutral, ions.atomic_density), on_sites)
        if not plan.functional.uses_tau:
            return density
        return replace(density, kinetic=by_spin(scale * ions.atomic_kinetic_density(), ions.atomic_kinetic_density))

    def iterations(self) -> Iterator[Iteration]:
        """Run the SCF from the present density, up to scf.max_iterations."""
        plan = self.plan
        steps = self.solver.iterate(plan, self.terms, self.mixer, self.density, self.start, self.timer)
        self.costs, before = [], Cost.so_far()
        with blas_threads(1):
            for self.last in islice(steps, plan.settings.scf.max_iterations):
                self.costs.append(Cost.so_far() - before)
                self.density, self.start = self.last.state.density, Start(self.last.residual)
                yield self.last
                before = Cost.so_far()

    def save(self) -> Iterator[tuple[str, Tree | None]]:
        """The electronic state, as pieces of a checkpoint."""
        yield "electrons", {"positions": self.positions, "cell": self.plan.system.cell, "residual": self.start.residual}
        yield from field_pieces("electrons", "density", self.density.on_grid, self.grid)
        if self.density.has_kinetic:
            yield from field_pieces("electrons", "kinetic_density", self.density.kinetic, self.grid)
        if self.density.on_sites.size:
            yield "electrons", {"site_density": self.density.on_sites}
        for name, tree in self.solver.save():
            yield f"electrons/solver/{name}", tree

    def load(self, saved: Saved) -> None:
        """Continue from a checkpoint's `electrons` group."""
        self.move(saved["positions"], saved["cell"])
        self.density, self.start = saved_density(saved, self.grid), Start(saved["residual"])
        self.solver.load(saved["solver"])

    def want_stress(self) -> None:
        self.plan.check_stress("This calculation")
        self._stress = True

    def move(self, positions: Array, cell: Array) -> None:
        """Put the atoms elsewhere, in a cell that may be strained. Each grid point keeps its electrons."""
        strained = not np.array_equal(cell, self.plan.system.cell)
        if np.array_equal(positions, self.positions) and not strained:
            return
        self.plan.check_clearance(positions)
        with self.timer("setup"), blas_threads(1):
            self.positions = positions.copy()
            if strained:
                volume, self.plan = self.plan.grid.volume, self.first_plan.in_cell(cell)
                self.density = self.density.compressed(volume / self.plan.grid.volume)
                self._set_up_cell()
                if self.plan.grid.spacings.max() > _LARGEST_STRETCH * self.plan.filter_spacing:
                    message = "The cell has grown by over 10%, and the grid with it. Run again from the last structure."
                    warn(message)
            else:
                self.terms = make_terms(self.plan, self.positions, self._mesh, self.terms.tools)
            self.solver.move(self.terms.ions)

    def result(self, thorough: bool = True) -> Result:
        """Energy and forces of the last iteration's output density; if `thorough`, `completed`."""
        last, plan = self.last, self.plan
        assert last is not None, "iterate first"
        with self.timer("forces"), blas_threads(1):
            state = self.terms(last.solution.density)
            energies = last.solution.energies | state.energies
            forces = self.terms.forces(state, self._stress) + self.solver.forces(self._stress)
            if last.solution.density is not last.state.density:
                forces.on_atoms += self._scf_correction(last.state, state).on_atoms
            forces = self.solver.symmetrised(forces)
        density = state.density.on_grid
        if not self.terms.surroundings:
            self._check_walls(density)
        moment = self.grid.integrate(density[0] - density[1]) if plan.spins == 2 else None
        result = Result(
            converged=last.converged,
            iterations=last.number,
            residual=last.residual,
            free_energy=sum(energies.values()) * HARTREE,
            energy_terms={name: value * HARTREE for name, value in energies.items()},
            forces=forces.on_atoms * FORCE,
            stress=forces.stress(plan.grid.volume) * STRESS if self._stress else None,
            fermi_level=last.solution.fermi_level * HARTREE,
            fermi_levels=np.array(last.solution.fermi_levels) * HARTREE if len(plan.occupier.electrons) > 1 else None,
            magnetization=moment,
            smearing_error=smearing_error(plan.occupier.smearing, energies.get("entropy", 0.0)) * HARTREE,
            from_terms=self.terms.results(state.density) | self.solver.results(),
        )
        return self.completed(result) if thorough else self.with_levels(result, thorough=False)

    def _scf_correction(self, before: State, after: State) -> Forces:
        """What is left of the SCF's error, to first order: Chan, Bohnen and Ho, Phys. Rev. B 47, 4771 (1993)."""
        # Each spin counts by its share of the density, as the potential of a spin with none is all but arbitrary.
        shares = np.maximum(after.density.on_grid, 0) + np.finfo(float).tiny
        change = np.average(after.potential.on_grid - before.potential.on_grid, axis=0, weights=shares)
        forces = self.terms.ions.forces_from(lambda species: species.density, change)
        if after.density.has_kinetic:
            change = np.average(after.potential.kinetic - before.potential.kinetic, axis=0, weights=shares)
            forces += self.terms.ions.forces_from(lambda species: species.kinetic_density, change)
        return forces.summed(self._mesh.comm)

    def completed(self, result: Result) -> Result:
        """With the parts that are too dear for every step of a trajectory."""
        result = self.with_observables(result)
        result, error = self.with_levels(result, result.converged), self.division_error()
        if result.converged and result.occupations is not None and not self.plan.embedding:
            check_closed_shells(self.plan.settings, self.plan.system, self.plan.electrons, result.occupations)
        return replace(result, dc_error=error.energy, dc_force_error=error.force) if error else result

    def with_observables(self, result: Result) -> Result:
        """With charges, moments, dipoles and work function, unless it has them."""
        if result.charges is not None or self.last is None:
            return result
        with self.timer("charges"):
            result = with_observables(result, self.plan, self.terms.ions, self.last)
        with self.timer("cell dipole"), blas_threads(1):
            periodic = periodic_dipole(self.plan, self.solver)
        if periodic is None:
            return result
        return replace(result, cell_dipole=periodic * BOHR + (0 if result.dipole is None else result.dipole))

    def with_levels(self, result: Result, thorough: bool = True) -> Result:
        spins = self.plan.spins
        with self.timer("levels") if thorough and self.plan.solver == "tiles" else nullcontext():
            states = self.solver.states(thorough)

        def by_spin(rows: list[Array], unit: float) -> Array:
            count = min(map(len, rows))
            return np.array([row[:count] * unit for row in rows]).reshape(spins, -1, count)

        if states is None:
            return result
        return replace(result, eigenvalues=by_spin(states[0], HARTREE), occupations=by_spin(states[1], 2 / spins))

    def division_error(self) -> DivisionError | None:
        """Warns if it is too large."""
        if self.last is None or len(self.plan.partition) == 1:
            return None
        with self.timer("error estimate"), blas_threads(1):
            return estimate_error(self.plan, self.solver, self.last)

    def _check_walls(self, density: Array) -> None:
        grid, total = self.grid, density.sum(axis=0)
        for axis in np.flatnonzero(np.logical_not(grid.periodic)):
            # Orbitals vanish at the wall, so look one bohr inside it.
            depth, planes = round(1 / grid.spacings[axis]) - 1, np.arange(grid.shape[axis])[grid.block[axis]]
            inside = total.compress((planes == depth) | (planes == grid.shape[axis] - 1 - depth), axis)
            if (found := grid.mesh.comm.largest(inside.max(initial=0))) > _WALL_DENSITY:
                message = (
                    f"The density reaches the wall of open axis {axis + 1} ({found / BOHR**3:.0e} electrons/Å³), "
                    "which raises the energy. Increase system.vacuum."
                )
                warn(message)
                return


def solve(engine: Engine, thorough: bool = True) -> Result:
    """Iterate to the end. Raises in place of an unconverged result."""
    for step in engine.iterations():
        converged, residual = step.converged, step.residual
    if not converged:
        raise ConvergenceError(not_converged(engine.plan, residual))
    return engine.result(thorough)
