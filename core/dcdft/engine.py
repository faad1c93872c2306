"""A DFT calculation: positions in, energy and forces out."""

import warnings
from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np

from dcdft.arrays import Array, Tree
from dcdft.domains.divided import DividedSolver
from dcdft.domains.recombined import RecombinedSolver
from dcdft.errors import ConvergenceError, DcdftWarning
from dcdft.grids.multigrid import MultigridPoisson
from dcdft.grids.poisson import PoissonSolver, coulomb_solver
from dcdft.orbital_free.ground_state import NoOrbitals, minimise_density
from dcdft.parallel.communicator import Communicator
from dcdft.parallel.threads import blas_threads
from dcdft.plan import Plan
from dcdft.result import Result
from dcdft.scf.loop import DensitySolver, Iteration, Start, iterate
from dcdft.scf.mixing import PulayMixer
from dcdft.terms.dispersion import dispersion
from dcdft.terms.ions import Ions
from dcdft.terms.local import LocalTerms
from dcdft.terms.xc import ExchangeCorrelation
from dcdft.timing import Timer
from dcdft.units import BOHR, FORCE, HARTREE, STRESS

_ESTIMATE_UP_TO = 4000  # electrons; the estimate for plain and lean DC takes cubic time
_WALL_DENSITY = 2e-5  # electrons per bohr³ at an open wall; more costs over a meV


def not_converged(plan: Plan, residual: float) -> str:
    """What went wrong, and what to try."""
    smearing = "use smearing" if plan.occupier.smearing == "none" else "widen dft.smearing_width"
    remedies = "" if plan.method == "orbital-free" else f", {smearing}, or lower scf.mixing"
    return (
        f"The SCF did not converge in {plan.settings.scf.max_iterations} iterations: the residual is {residual:.1e}, "
        f"and the tolerance {plan.tolerance:g}. Continue with --restart, or raise scf.max_iterations{remedies}."
    )


def local_terms(plan: Plan, positions: Array) -> LocalTerms:
    multigrid = plan.settings.dft.poisson == "multigrid"
    poisson: PoissonSolver = MultigridPoisson(plan.grid) if multigrid else coulomb_solver(plan.grid)
    return LocalTerms(
        plan.ions_at(positions), poisson, ExchangeCorrelation(plan.refinement.fine, plan.xc), plan.refinement
    )


def make_solver(plan: Plan, ions: Ions, comm: Communicator) -> DensitySolver:
    if plan.method == "orbital-free":
        return NoOrbitals(len(plan.system))
    return (RecombinedSolver if plan.method == "recombined" else DividedSolver)(plan, ions, comm)


class Engine:
    """Holds the density and orbitals from one solve to the next. Every method is collective over ranks."""

    def __init__(self, plan: Plan, comm: Communicator) -> None:
        self.plan, self.comm, self.timer = plan, comm, Timer()
        self.first_plan, self.positions, self._stress = plan, plan.system.positions, plan.settings.dft.stress
        with self.timer("setup"), blas_threads(1):
            self.terms, self.mixer = local_terms(plan, self.positions), self._make_mixer()
            self.solver = make_solver(plan, self.terms.ions, comm)
            self.density = self.atomic_density()
        self.start = Start()
        self.last: Iteration | None = None

    def _make_mixer(self) -> PulayMixer:
        scf = self.plan.settings.scf
        return PulayMixer(self.plan.grid, scf.mixing, scf.history, self.plan.method in ("plain", "lean"), self.comm)

    def atomic_density(self) -> Array:
        """The sum of free atoms, with the system's charge and starting moments, (spins, nx, ny, nz)."""
        ions, plan = self.terms.ions, self.plan
        total = ions.atomic_density()
        scale = plan.electrons / plan.grid.integrate(total)
        if plan.spins == 1:
            return scale * total[None]
        moment = ions.atomic_density(plan.starting_moments / ions.valences)
        return np.stack([scale * total + moment, scale * total - moment]) / 2

    def iterations(self) -> Iterator[Iteration]:
        """Run the SCF from the present density, up to scf.max_iterations."""
        plan = self.plan
        if plan.method == "orbital-free":
            steps = minimise_density(plan, self.terms, self.density, self.timer)
        else:
            steps = iterate(self.terms, self.solver, self.mixer, self.density, plan.tolerance, self.start, self.timer)
        with blas_threads(1):
            for self.last in islice(steps, plan.settings.scf.max_iterations):
                self.density, self.start = self.last.state.density, Start(self.last.residual)
                yield self.last

    def save(self) -> Iterator[tuple[str, Tree | None]]:
        """The electronic state, as pieces of a checkpoint."""
        yield (
            "electrons",
            {
                "positions": self.positions,
                "cell": self.plan.system.cell,
                "density": self.density,
                "residual": self.start.residual,
            },
        )
        for name, tree in self.solver.save():
            yield f"electrons/solver/{name}", tree

    def load(self, saved: Mapping[str, Any]) -> None:
        """Continue from a checkpoint's `electrons` group."""
        self.move(saved["positions"], saved["cell"])
        self.density, self.start = saved["density"], Start(saved["residual"])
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
                self.density = self.density * (volume / self.plan.grid.volume)
                self.terms, self.mixer = local_terms(self.plan, self.positions), self._make_mixer()
                if self.plan.grid.spacings.max() > 1.1 * self.plan.filter_spacing:
                    message = "The cell has grown by over 10%, and the grid with it. Run again from the last structure."
                    warnings.warn(message, DcdftWarning, stacklevel=2)
            else:
                self.terms = replace(self.terms, ions=self.plan.ions_at(self.positions))
            self.solver.move(self.terms.ions)

    def result(self, estimate_error: bool = True) -> Result:
        """Energy and forces of the last iteration's output density."""
        last, plan = self.last, self.plan
        assert last is not None, "iterate first"
        with self.timer("forces"), blas_threads(1):
            state = self.terms(last.solution.density)
            energies = last.solution.energies | state.energies
            forces = self.terms.forces(state, self._stress) + self.solver.forces(self._stress)
            if last.solution.density is not last.state.density:
                # What is left of the SCF error, to first order: Chan, Bohnen and Ho, Phys. Rev. B 47, 4771 (1993).
                change = (state.potential - last.state.potential).mean(axis=0)
                forces[:-3] += self.terms.ions.forces_from("density", change)[:-3]
            if (kind := plan.settings.dft.dispersion) != "none":
                energies["dispersion"], pull = dispersion(
                    kind, plan.xc, plan.system.symbols, self.positions, plan.grid.cell, plan.grid.periodic
                )
                forces += pull
        if not self.terms.surroundings:
            self._check_walls(state.density)
        states, per_spin = self.solver.states(), len(plan.channels) // plan.spins

        def by_spin(rows: list[Array], unit: float) -> Array:
            count = min(map(len, rows))
            return np.array([row[:count] * unit for row in rows]).reshape(plan.spins, per_spin, count)

        return Result(
            converged=last.converged,
            iterations=last.number,
            residual=last.residual,
            free_energy=sum(energies.values()) * HARTREE,
            energy_terms={name: value * HARTREE for name, value in energies.items()},
            forces=forces[:-3] * FORCE,
            stress=-STRESS * (forces[-3:] + forces[-3:].T) / (2 * plan.grid.volume) if self._stress else None,
            fermi_level=last.solution.fermi_level * HARTREE,
            eigenvalues=by_spin(states[0], HARTREE) if states else None,
            occupations=by_spin(states[1], 2 / plan.spins) if states else None,
            magnetization=plan.grid.integrate(state.density[0] - state.density[1]) if plan.spins == 2 else None,
            dc_error=self.dc_error() if estimate_error else None,
        )

    def dc_error(self) -> float | None:
        """The energy per atom, in eV, minus that of conventional DFT on the same grid. Warns if it is too large."""
        plan, solver, last = self.plan, self.solver, self.last
        if last is None or len(plan.partition) == 1:
            return None
        with self.timer("error estimate"), blas_threads(1):
            if isinstance(solver, RecombinedSolver):
                error, remedy = solver.missing_energy(), "Lower domains.basis_error"
            elif isinstance(solver, DividedSolver) and plan.xc != "pbe0" and plan.electrons <= _ESTIMATE_UP_TO:
                potential, remedy = last.state.potential, 'Widen domains.buffer, or use domains.method = "recombined"'
                error = sum(last.solution.energies.values()) + plan.grid.dot(last.solution.density, potential)
                error -= RecombinedSolver.band_free_energy(
                    solver.plan, solver.ions, self.comm, solver.fragments, potential
                )
            else:
                message = (
                    f"The error of {plan.method} DC is not estimated for this run. Test it with a wider domains.buffer."
                )
                warnings.warn(message, DcdftWarning, stacklevel=3)
                return None
        error *= HARTREE / len(plan.system)
        if abs(error) > plan.accuracy.dc_error * HARTREE:
            message = (
                f"Dividing the system adds an error of about {1e3 * error:.0f} meV/atom, more than the "
                f"{1e3 * plan.accuracy.dc_error * HARTREE:.0f} that "
                f"{plan.settings.dft.accuracy} accuracy promises. {remedy}."
            )
            warnings.warn(message, DcdftWarning, stacklevel=3)
        return error

    def _check_walls(self, density: Array) -> None:
        grid, total = self.plan.grid, density.sum(axis=0)
        for axis in np.flatnonzero(np.logical_not(grid.periodic)):
            # Orbitals vanish at the wall, so look one bohr inside it.
            depth = round(1 / grid.spacings[axis]) - 1
            if (found := total.take([depth, -1 - depth], axis).max()) > _WALL_DENSITY:
                message = (
                    f"The density reaches the wall of open axis {axis + 1} ({found / BOHR**3:.0e} electrons/Å³), "
                    "which raises the energy. Increase system.vacuum."
                )
                warnings.warn(message, DcdftWarning, stacklevel=3)
                return


def solve(engine: Engine, estimate_error: bool = True) -> Result:
    """Iterate to the end. Raises in place of an unconverged result."""
    for step in engine.iterations():
        converged, residual = step.converged, step.residual
    if not converged:
        raise ConvergenceError(not_converged(engine.plan, residual))
    return engine.result(estimate_error)
