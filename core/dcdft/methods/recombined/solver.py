"""Recombined DC: the whole system solved variationally in a basis of weighted domain orbitals."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from dcdft.base.arrays import Array, Tree
from dcdft.base.parallel.communicator import Communicator
from dcdft.base.units import BOHR, HARTREE
from dcdft.errors import StepFailed, warn
from dcdft.grids.region import Region
from dcdft.linalg.alignment import REVERSIBLE_FROM
from dcdft.methods.ownership import Ownership
from dcdft.methods.recombined.basis import past, starting
from dcdft.methods.recombined.basis.enrichment import Resize, orthonormalise
from dcdft.methods.recombined.basis.folding import Folding
from dcdft.methods.recombined.basis.functions import Basis, Columns
from dcdft.methods.recombined.basis.residual_forces import orbital_sites, residual_forces
from dcdft.methods.recombined.basis.schedule import Phase, Schedule
from dcdft.methods.recombined.basis.weighted_kinetic import planes_in_reach
from dcdft.methods.recombined.channel import RecombinedChannel
from dcdft.methods.recombined.localised.gauge import NotLocalised
from dcdft.methods.recombined.localised.solve import LocalisedSolve
from dcdft.methods.recombined.solve import Solve
from dcdft.methods.recombined.tiles.solve import TiledSolve
from dcdft.methods.recombined.whole.solve import WholeSolve
from dcdft.model.forces import Forces
from dcdft.plan.band_counts import starting_functions
from dcdft.plan.choices import Plan
from dcdft.plan.memory_check import fits_in_memory
from dcdft.scf.loop import DensitySolver, Solution, Value, potential_energy
from dcdft.terms.ions import Ions
from dcdft.terms.projectors import Piece
from dcdft.terms.sites import Sites
from dcdft.terms.term import Density, Potential

SOLVES: dict[str, type[Solve]] = {"whole": WholeSolve, "localised": LocalisedSolve, "tiles": TiledSolve}

_STARTING_ENRICHMENTS = 2  # within the first iteration
_STARTING_TOLERANCE = 0.03  # residual norm of the states behind them
_NOISE = 1e-3  # of the allowance: the occupation below which a function is not predicted
# Of the allowed basis error. What a basis could still gain shows in the forces in first order.
_SETTLED_GAIN = 0.004
_SETTLED_GAIN_IN_DYNAMICS = 0.1  # which allows far less
_STRAY_GROWTH = 0.002  # of the functions. Among hundreds of domains, some one grows in nearly every step.
_USUAL_MOVE = 0.02 / BOHR  # of the atoms in a time step

# The forces' error from a basis that is not stationary.
_LAG_SHARE = 0.5  # of the promised error, which it may take
_WITH_LATER_STEPS = 1.5  # over what one more step of enrichment does to the forces
_LAG_STIFFNESS = 4 * BOHR**2 / HARTREE  # ΔF² over the energy per atom that the basis could still gain, as a rule


class RecombinedSolver(DensitySolver):
    """Each SCF step enriches the basis, until that gains little more; the basis is then held fixed."""

    def __init__(self, plan: Plan, ions: Ions, comm: Communicator) -> None:
        self.plan, self.ions, self.comm, self.ownership = plan, ions, comm, Ownership(plan, comm)
        folding, uses_tau = Folding(plan.partition), plan.functional.uses_tau
        boxes = [planes_in_reach(folding, i) if uses_tau else folding.patch(i).support for i in self.ownership.mine]
        self._region = Region(ions.grid, boxes, comm)
        bases = [
            Basis(folding, c.kpoint, plan.dtype_at(c.kpoint), self.ownership, ions, uses_tau) for c in plan.channels
        ]
        self.basis_solve = SOLVES[plan.solver](plan, bases)
        self.allowance = plan.basis_error * len(plan.system) / plan.electrons
        self._schedule, self._time_steps = Schedule(), 0
        # A basis that could still gain ΔE holds the atoms back with a force that goes as √ΔE. For that to do no more
        # work in a long time step than in a usual one, ΔE must be smaller by this factor.
        self._haste = 1.0
        self._has_widened = False  # since the last solve
        self._lag_force: float | None = None  # after the last solve, once it is known

    @property
    def parts(self) -> list[RecombinedChannel]:
        return self.basis_solve.parts

    @property
    def _basis_is_fixed(self) -> bool:
        return self._schedule.phase is Phase.FIXED

    def move(self, ions: Ions) -> None:
        squared_move = float(np.square(ions.positions - self.ions.positions).sum(axis=1).mean())
        self._haste = max(squared_move / _USUAL_MOVE**2, 1.0) if self.plan.dynamics and self.parts[0].past else 1.0
        self.ions, self._schedule = ions, Schedule.for_moved_atoms()
        for part in self.parts:
            part.basis.move(ions)

    def remember(self, steps: int) -> None:
        self._time_steps += 1
        for part in self.parts:
            part.past = past.with_newest(part.present(), part.past[: steps - 1], self.ownership)

    def predict(self, weights: list[float]) -> None:
        if len(weights) > len(self.parts[0].past):  # since the solve was changed
            weights = [1.0]
        is_reversible = len(weights) >= REVERSIBLE_FROM
        following = Schedule.for_time_step(self._time_steps, self.basis_solve.pace, self._haste)
        self._schedule = following if is_reversible else Schedule.for_moved_atoms()
        for part in self.parts:
            part.predict(weights, _NOISE * self.allowance)

    def set_potential(self, potential: Potential) -> None:
        in_region = self._region.fetch(potential.on_grid)
        for part in self.parts:
            spin = part.channel.spin
            part.basis.set_potential(self._region, in_region[spin], potential.on_sites[spin])
        if self.plan.functional.uses_tau:
            mu = self._region.fetch(potential.kinetic)
            for part in self.parts:
                assert part.basis.weighted_kinetic
                part.basis.weighted_kinetic.set_mu(self._region, mu[part.channel.spin])

    def _starting_functions(self, part: RecombinedChannel, index: int) -> Array:
        count = starting_functions(self.plan.occupied_bands(index, part.channel.spin))
        return self.ownership.team.broadcast(starting.from_atoms(part.basis, self.ions, index, count))

    def _start(self, orbital_tolerance: float) -> None:
        """Make the first basis. In the free atoms' orbitals alone, charge would slosh from domain to domain."""
        for part in self.parts:
            part.basis.set_functions(self.ownership.each(partial(self._starting_functions, part)))
        self.basis_solve.choose_effort(Schedule(), np.inf)
        for _ in range(_STARTING_ENRICHMENTS):
            self.basis_solve(self.ions, max(orbital_tolerance, _STARTING_TOLERANCE))
            for part in self.parts:
                part.enrich(self.allowance, Resize.KEEP)

    def solve(self, potential: Potential, orbital_tolerance: float, residual: float) -> Solution:
        self.set_potential(potential)
        try:
            return self._step(potential, orbital_tolerance, residual)
        except NotLocalised as cause:
            self.give_up_localised_states(f"Localised states do not suit this system, as {cause}.")
            instead = {"whole": "whole, at a cost that grows as the cube of the size", "tiles": "in tiles"}
            warn(
                f"Localised states do not suit this system, as {cause}. From here on it is solved "
                f"{instead[self.basis_solve.plan.solver]}. Set domains.solver to do that from the start."
            )
            return replace(self._step(potential, orbital_tolerance, residual), shifted=True)

    def give_up_localised_states(self, reason: str) -> None:
        """Change to a solve that has levels. The basis has shed its empty states, so it takes in the atoms' again."""
        if self.basis_solve.plan.solver != "localised":
            return
        plan = self.plan.without_localised_states()
        if self.comm.total(not fits_in_memory(plan, self.comm.size)):
            raise StepFailed(f"{reason} No other solver fits in memory. Use more machines, or raise run.memory.")

        def with_atoms(part: RecombinedChannel, i: int) -> Array:
            return orthonormalise(np.hstack([part.basis.functions[i], self._starting_functions(part, i)]))[0]

        for part in self.parts:
            part.basis.set_functions(self.ownership.each(partial(with_atoms, part)))
        self._change_solve(plan)

    def _change_solve(self, plan: Plan) -> None:
        self.basis_solve, self._schedule = SOLVES[plan.solver](plan, [part.basis for part in self.parts]), Schedule()

    def _step(self, potential: Potential, orbital_tolerance: float, residual: float) -> Solution:
        was_fixed = self._basis_is_fixed
        if not self.parts[0].basis.size:
            self._start(orbital_tolerance)
        elif not was_fixed:
            if not self.parts[0].has_states:
                # Only for the enrichment. Their density shows the basis's lag, which the mixer must not answer.
                self.basis_solve(self.ions, orbital_tolerance)
            for _ in range(self._schedule.steps_per_solve(self.basis_solve.pace)):
                self._enrich(residual)
        sharpened = self.basis_solve.choose_effort(self._schedule, residual) or self._has_widened
        self._has_widened = False
        outcome = self.basis_solve(self.ions, orbital_tolerance)
        density, self._lag_force = self._present_density(), None
        return Solution(
            density=density,
            energies={
                "kinetic_and_nonlocal": outcome.band_energy - potential_energy(self.ions.grid, density, potential),
                "entropy": outcome.entropy_term,
            },
            fermi_levels=outcome.fermi_levels,
            density_of_states=outcome.density_of_states,
            settled=outcome.reached and self._basis_is_fixed,
            shifted=(self._basis_is_fixed and not was_fixed) or sharpened,
        )

    def confirms(self) -> bool:
        """The first geometry puts the solve's reach to the test, and any outside dynamics the basis.

        In a fixed basis, a tight shell cannot screen its nucleus from what the potential has done since. That costs
        next to no energy, so only the forces show it. If they do, the basis takes some more steps.
        """
        if not self.parts[0].past and self.basis_solve.widen(self.screened_forces):
            self._schedule = Schedule.for_moved_atoms()  # the basis suits the states of the shorter reach
            self._has_widened = True
        elif self.basis_solve.pace.can_be_stationary and not self.plan.dynamics:
            excess = self.lag_force() / (_LAG_SHARE * self.plan.accuracy.dc_force_error)
            if excess > 1:
                self._schedule.thaw(int(math.log2(excess)) + 2)  # each step halves the error
        return self._basis_is_fixed

    def _present_density(self) -> Density:
        density = self._region.zeros(self.plan.spins)
        for part in self.parts:
            part.add_density(self._region, density[part.channel.spin], self.ions.grid.dv, part.density_matrix())
        present = Density(self._region.collect(density), self.site_density())
        if not self.plan.functional.uses_tau:
            return present
        kinetic = self._region.zeros(self.plan.spins)
        for part in self.parts:
            part.add_kinetic_density(self._region, kinetic[part.channel.spin], self.ions.grid.dv)
        return replace(present, kinetic=self._region.collect(kinetic))

    def _enrich(self, residual: float) -> None:
        plan, schedule, pace = self.plan, self._schedule, self.basis_solve.pace
        gains = [part.enrich(self.allowance, schedule.resize) for part in self.parts]
        step = sum(part.channel.weight * gain.step for part, gain in zip(self.parts, gains, strict=True))
        allowed = self.allowance * plan.electrons / self._haste
        has_grown = sum(gain.added for gain in gains) > _STRAY_GROWTH * sum(part.basis.size for part in self.parts)
        negligible = (_SETTLED_GAIN_IN_DYNAMICS if plan.dynamics else _SETTLED_GAIN) * allowed
        if not (pace.can_be_stationary or plan.dynamics or plan.settings.domains.basis_error):
            # Iterations are dear, so the basis is only as stationary as the promise on forces calls for.
            per_atom = (_LAG_SHARE * plan.accuracy.dc_force_error) ** 2 / _LAG_STIFFNESS
            negligible = max(negligible, per_atom * len(plan.system))
        settled = schedule.has_settled(step / negligible, pace, plan.dynamics) and residual < pace.settled_residual
        schedule.adapt(step / allowed, pace)
        schedule.advance(settled, step < pace.largest_lag * allowed, has_grown)

    def missing_energy(self) -> float:
        """How far the energy lies above that of a complete basis, estimated from the residuals on the full grid."""
        return sum(part.missing_energy() for part in self.parts)

    def screened_forces(self, part: RecombinedChannel, columns: Columns) -> Array:
        """What a small change of the density matrix does to the forces, (atoms, 3).

        The other electrons screen the change, so it pulls on each atom's neutral potential.
        """
        ions, forces, density = self.ions, Forces.zeros(len(self.ions.positions)), self._region.zeros(1)
        part.add_density(self._region, density[0], ions.grid.dv, columns)
        for atoms, pulls in part.map_pieces(lambda piece: piece.forces(False), columns):
            forces.add_on(atoms, pulls)
        local = ions.forces_from(lambda species: species.screened, self._region.collect(density)[0])
        return (forces.summed(self.comm) + local.summed(ions.grid.mesh.comm)).on_atoms

    def lag_force(self) -> float:
        """The root mean square of the forces' error that comes from holding the basis fixed before it is stationary."""
        if self._lag_force is None:
            change = np.zeros_like(self.ions.positions)
            for part in self.parts:
                change -= self.screened_forces(part, part.density_matrix())
                with part.trial_step(self.allowance):
                    change += self.screened_forces(part, part.density_matrix())
            self._lag_force = _WITH_LATER_STEPS * float(np.sqrt(np.mean(change**2)))
        return self._lag_force

    def forces(self, virial: bool) -> Forces:
        total = super().forces(virial)
        if self.plan.dynamics and self.basis_solve.pace.can_be_stationary:
            total += self._residual_forces(virial)
        return total

    @cached_property
    def _orbital_sites(self) -> Sites:
        return orbital_sites(self.plan.system.symbols, self.ions)

    def _residual_forces(self, virial: bool) -> Forces:
        """What the basis of a time step leaves out, as it is not quite stationary."""
        ions, total = self.ions.with_sites(self._orbital_sites), Forces.zeros(len(self.ions.positions))
        for part in self.parts:
            matrices = part.density_matrix(), part.unsolved()
            total += part.channel.weight * residual_forces(part.basis, *matrices, ions, virial)
        return total.summed(self.comm)

    def map_pieces(self, function: Callable[[Piece], Value]) -> list[Value]:
        return [value for part in self.parts for value in part.map_pieces(function, part.density_matrix())]

    def kinetic_virial(self) -> Array:
        return sum((part.kinetic_virial(self.ions) for part in self.parts), np.zeros((3, 3)))

    def states(self, thorough: bool = True) -> tuple[list[Array], list[Array]] | None:
        return self.basis_solve.levels(thorough)

    def results(self) -> Tree:
        return {"solver": self.basis_solve.plan.solver} | self.basis_solve.results()

    def save(self) -> Iterator[tuple[str, Tree | None]]:
        steps = {"steps": len(self.parts[0].past), "time_steps": self._time_steps}
        yield "basis", steps | {"frozen": self._basis_is_fixed, "solver": self.basis_solve.plan.solver}
        for part in self.parts:
            name = f"channel_{part.number}"
            yield name, part.to_tree()
            for i in self.ownership.owned:
                functions = part.basis.functions[i]
                tree = {"functions": functions, "past": past.domain_tree(part.past, i, functions)}
                yield f"domain_{i}/{name}", tree | part.domain_tree(i)

    def load(self, saved: Mapping[str, Any]) -> None:
        if saved["basis"].get("solver", self.plan.solver) != self.plan.solver:
            self._change_solve(self.plan.without_localised_states())
        self._time_steps = saved["basis"].get("time_steps", 0)
        if saved["basis"]["frozen"]:
            self._schedule.phase = Phase.FIXED
        for part in self.parts:
            name, dtype = f"channel_{part.number}", part.basis.dtype
            trees = {i: saved[f"domain_{i}"][name] for i in self.ownership.mine}
            part.basis.set_functions({i: tree["functions"].astype(dtype) for i, tree in trees.items()})
            steps = {i: tree["past"] for i, tree in trees.items()}
            part.past = past.loaded(steps, saved["basis"]["steps"], part.basis.functions)
            part.load(saved[name], trees)
