"""Recombined DC: the whole system solved variationally in a basis of weighted domain orbitals."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any, Generic, TypeVar

import numpy as np

from dcdft.base.arrays import Array, Tree
from dcdft.base.parallel.communicator import Communicator
from dcdft.base.units import BOHR
from dcdft.grids.region import Region
from dcdft.linalg.alignment import REVERSIBLE_FROM
from dcdft.methods.fragments.solver import FragmentSolver
from dcdft.methods.ownership import Ownership
from dcdft.methods.recombined.basis import starting
from dcdft.methods.recombined.basis.enrichment import Resize
from dcdft.methods.recombined.basis.folding import Folding
from dcdft.methods.recombined.basis.functions import Columns
from dcdft.methods.recombined.basis.prediction import PastStep
from dcdft.methods.recombined.basis.schedule import SHAPING_STEPS, Phase, Schedule, has_stalled
from dcdft.methods.recombined.channel import RecombinedChannel
from dcdft.methods.recombined.whole.solve import WholeChannel
from dcdft.model.forces import Forces
from dcdft.model.occupations import Filling
from dcdft.plan.band_counts import starting_functions
from dcdft.plan.choices import Plan
from dcdft.plan.division import as_recombined, promised_force_error
from dcdft.scf.loop import DensitySolver, Solution, Value, potential_energy
from dcdft.terms.ions import Ions
from dcdft.terms.projectors import Piece
from dcdft.terms.term import Density, Potential

_STARTING_ENRICHMENTS = 2  # within the first iteration
_STARTING_TOLERANCE = 0.03  # residual norm of the states behind them
# Of the allowed basis error. What a basis could still gain shows in the forces in first order.
_SETTLED_GAIN = 0.004
_SETTLED_GAIN_IN_DYNAMICS = 0.1  # which allows far less
_STALLED_GAIN = 5  # times that, if the gains have all but ceased to fall
SETTLED_RESIDUAL = 0.01
_WITH_LATER_STEPS = 1.5  # over what one more step of enrichment does to the forces
_LAG_SHARE = 0.5  # of the promised error in the forces
_USUAL_MOVE = 0.02 / BOHR  # of the atoms in a time step
_ESTIMATE_TOLERANCE = 1e-3  # residual norm of the states behind the error estimate of plain and lean DC
_ESTIMATE_GAIN = 0.02  # of the allowed basis error: a solve that gains less is the last
_ESTIMATE_SOLVES = 12  # at most; each leaves about a third of the error of the one before

Part = TypeVar("Part", bound=RecombinedChannel)


class RecombinedSolver(DensitySolver, Generic[Part]):
    """Each SCF step enriches the basis, until that gains little more; the basis is then held fixed."""

    kind: type[Part]
    following: tuple[int, ...]  # steps of enrichment before each solve, for a predicted basis
    can_be_stationary: bool  # whether further steps of enrichment would make the forces' error vanish
    largest_lag: float  # of the allowed basis error: what the last of those steps may gain

    def __init__(self, plan: Plan, ions: Ions, comm: Communicator) -> None:
        self.plan, self.ions, self.comm, self.ownership = plan, ions, comm, Ownership(plan, comm)
        self.folding, self._occupier = Folding(plan.partition), plan.basis_occupier
        self._region = Region(ions.grid, [self.folding.patch(i).support for i in self.ownership.mine], comm)
        self.parts = [self.kind(plan, n, self.folding, self.ownership, ions) for n in range(len(plan.channels))]
        self.allowance = plan.basis_error * len(plan.system) / plan.electrons
        self._schedule, self._time_steps = Schedule(), 0
        # A basis that could still gain ΔE holds the atoms back with a force that goes as √ΔE. For that to do no more
        # work in a long time step than in a usual one, ΔE must be smaller by this factor.
        self._haste = 1.0
        self._gains: list[float] = []  # of the steps at this geometry, once the basis has its shape
        self._lag_force: float | None = None  # after the last solve, once it is known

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
            part.past = [part.present(), *part.past][:steps]

    def predict(self, weights: list[float]) -> None:
        if len(weights) >= REVERSIBLE_FROM:
            self._schedule = Schedule.for_time_step(self._time_steps, self.following)
        else:
            self._schedule = Schedule.for_moved_atoms()
        for part in self.parts:
            part.predict(weights, self.allowance)

    def _set_potential(self, potential: Potential) -> None:
        in_region = self._region.fetch(potential.on_grid)
        for part in self.parts:
            spin = part.channel.spin
            part.basis.set_potential(self._region, in_region[spin], potential.on_sites[spin])

    def _starting_functions(self, part: RecombinedChannel, index: int) -> Array:
        count = starting_functions(self.plan.occupied_bands(index, part.channel.spin))
        return self.ownership.team.broadcast(starting.from_atoms(part.basis, self.ions, index, count))

    def _start(self, orbital_tolerance: float) -> None:
        """Make the first basis. In the free atoms' orbitals alone, charge would slosh from domain to domain."""
        for part in self.parts:
            part.basis.set_functions(self.ownership.each(partial(self._starting_functions, part)))
        self._choose_effort(True, np.inf)
        for _ in range(_STARTING_ENRICHMENTS):
            self.solve_and_fill(max(orbital_tolerance, _STARTING_TOLERANCE))
            for part in self.parts:
                part.enrich(self.allowance, Resize.KEEP)

    def solve(self, potential: Potential, orbital_tolerance: float, residual: float) -> Solution:
        self._set_potential(potential)
        is_first, was_fixed = not self.parts[0].basis.size, self._basis_is_fixed
        if is_first:
            self._start(orbital_tolerance)
        elif not was_fixed:
            if not self.parts[0].has_states:
                # Only for the enrichment. Their density shows the basis's lag, which the mixer must not answer.
                self.solve_and_fill(orbital_tolerance)
            for _ in range(self._steps_per_solve):
                self._enrich(residual)
        sharpened = self._choose_effort(is_first, residual)
        filling, reached = self.solve_and_fill(orbital_tolerance)
        density, self._lag_force = self._present_density(), None
        return Solution(
            density=density,
            energies={
                "kinetic_and_nonlocal": self._band_energy() - potential_energy(self.ions.grid, density, potential),
                "entropy": filling.entropy_term,
            },
            fermi_levels=filling.fermi_levels,
            density_of_states=filling.density_of_states,
            settled=reached and self._basis_is_fixed,
            shifted=(self._basis_is_fixed and not was_fixed) or sharpened,
        )

    def confirms(self) -> bool:
        """In a fixed basis, a tight shell cannot screen its nucleus from what the potential has done since.

        That costs next to no energy, so only the forces show it. If they do, the basis takes some more steps.
        """
        if self.can_be_stationary and not self.plan.dynamics:
            excess = self.lag_force() / (_LAG_SHARE * promised_force_error(self.plan))
            if excess > 1:
                self._schedule.thaw(int(np.log2(excess)) + 2)  # each step halves the error
        return self._basis_is_fixed

    @property
    def _steps_per_solve(self) -> int:
        return self._schedule.steps_per_solve

    def _present_density(self) -> Density:
        density = self._region.zeros(self.plan.spins)
        for part in self.parts:
            part.add_density(self._region, density[part.channel.spin], self.ions.grid.dv, part.density_matrix())
        return Density(self._region.collect(density), self.site_density())

    def _band_energy(self) -> float:
        return sum(part.band_energy() for part in self.parts)

    def _enrich(self, residual: float) -> None:
        gains = [part.enrich(self.allowance, self._schedule.resize) for part in self.parts]
        step = sum(part.channel.weight * gain.step for part, gain in zip(self.parts, gains, strict=True))
        is_shaped = self._schedule.steps > (SHAPING_STEPS if self._schedule.from_scratch else 0)
        self._gains = [*self._gains, step] if is_shaped else [step]
        has_grown = any(gain.added for gain in gains)
        keeps_up = step < self.largest_lag * self.allowance * self.plan.electrons / self._haste
        self._schedule.advance(self._has_settled(step, residual) and not has_grown, keeps_up and not has_grown)

    def _has_settled(self, step: float, residual: float) -> bool:
        """Whether the basis may be held fixed, after an enrichment that gained `step`."""
        stalled = has_stalled(self._gains) and step < _STALLED_GAIN * self._negligible_gain and not self.plan.dynamics
        return (step < self._negligible_gain or stalled) and residual < SETTLED_RESIDUAL

    @property
    def _negligible_gain(self) -> float:
        share = _SETTLED_GAIN_IN_DYNAMICS if self.plan.dynamics else _SETTLED_GAIN
        return share * self.allowance * self.plan.electrons / self._haste

    def _choose_effort(self, is_first: bool, residual: float) -> bool:
        """Called before each solve. Returns whether it will be more exact than the last."""
        return False

    def solve_and_fill(self, tolerance: float) -> tuple[Filling, bool]:
        pending, reached = self.parts, True
        while pending:
            for part in pending:
                reached &= part.solve(self.ions, tolerance)
            levels = [states.levels for part in self.parts for states in part.groups]
            capacities = [part.channel.weight * shares for part in self.parts for shares in part.shares()]
            spins = [part.channel.spin for part in self.parts for _ in part.groups]
            self._filling = self._occupier(levels, capacities, spins, self.comm)
            occupations = iter(self._filling.occupations)
            pending = [part for part in self.parts if part.fill([next(occupations) for _ in part.groups])]
        for part in self.parts:
            part.finish(self.fermi_level_of(part))
        return self._filling, reached

    def fermi_level_of(self, part: RecombinedChannel) -> float:
        """Each spin has its own if the moment is fixed; that of a spin with no electrons is -∞."""
        levels = self._filling.fermi_levels
        return levels[part.channel.spin if len(levels) > 1 else 0]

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

    def map_pieces(self, function: Callable[[Piece], Value]) -> list[Value]:
        return [value for part in self.parts for value in part.map_pieces(function, part.density_matrix())]

    def kinetic_virial(self) -> Array:
        return sum((part.kinetic_virial(self.ions) for part in self.parts), np.zeros((3, 3)))

    def save(self) -> Iterator[tuple[str, Tree | None]]:
        yield (
            "basis",
            {"frozen": self._basis_is_fixed, "steps": len(self.parts[0].past), "time_steps": self._time_steps},
        )
        for part in self.parts:
            name = f"channel_{part.number}"
            yield name, part.to_tree()
            for i in self.ownership.owned:
                past = {
                    str(age): {"functions": p.functions.get(i), "rows": p.rows.get(i)}
                    for age, p in enumerate(part.past)
                }
                functions = part.basis.functions.get(i)
                if past and past["0"]["functions"] is functions:  # as it is at the end of every step
                    del past["0"]["functions"]
                yield f"domain_{i}/{name}", {"functions": functions, "past": past} | part.domain_tree(i)

    def load(self, saved: Mapping[str, Any]) -> None:
        self._time_steps = saved["basis"].get("time_steps", 0)
        if saved["basis"]["frozen"]:
            self._schedule.phase = Phase.FIXED
        for part in self.parts:
            name, dtype = f"channel_{part.number}", part.basis.dtype
            trees = {i: saved[f"domain_{i}"][name] for i in self.ownership.mine}
            part.basis.set_functions({i: tree["functions"].astype(dtype) for i, tree in trees.items()})
            part.load(saved[name], trees)
            part.past = []
            for age in map(str, range(saved["basis"]["steps"])):
                steps = {i: tree["past"][age] for i, tree in trees.items()}
                functions = {
                    i: step["functions"].astype(dtype) if "functions" in step else part.basis.functions[i]
                    for i, step in steps.items()
                }
                part.past.append(PastStep(functions, {i: step["rows"].astype(dtype) for i, step in steps.items()}))


class WholeSolver(RecombinedSolver[WholeChannel]):
    kind, can_be_stationary = WholeChannel, True
    # Each step leaves about 0.4 of the lag, which acts as friction: with three, hot silicon loses 0.7 meV/atom/ps.
    following, largest_lag = (1, 1, 1, 1), 0.5

    def states(self, thorough: bool = True) -> tuple[list[Array], list[Array]]:
        return [part.states.levels for part in self.parts], [part.states.occupations for part in self.parts]

    @classmethod
    def band_free_energy(cls, divided: FragmentSolver, potential: Potential) -> float:
        """Σ fε - TS of the undivided system in a potential, estimated from the orbitals of plain or lean DC."""
        solver = cls(as_recombined(divided.plan), divided.ions, divided.comm)
        solver._set_potential(potential)
        for part in solver.parts:
            fragments = [fragment for fragment in divided.fragments if fragment.number == part.number]
            part.basis.set_functions(
                {fragment.index: starting.from_fragment(part.basis, fragment) for fragment in fragments}
            )
        solver._settled_free_energy()
        for part in solver.parts:
            part.enrich(solver.allowance, Resize.GROW)  # shedding would add an error that is not the run's
        return solver._settled_free_energy() - solver.missing_energy()

    def _settled_free_energy(self) -> float:
        """Σ fε - TS in the present basis and potential.

        One solve is not enough where bands are partly filled: those that start from noise reach the Fermi level
        only over several, and a band is solved tightly only once it is known to hold electrons.
        """
        negligible, energy = _ESTIMATE_GAIN * self.allowance * self.plan.electrons, np.inf
        for _ in range(_ESTIMATE_SOLVES):
            filling = self.solve_and_fill(_ESTIMATE_TOLERANCE)[0]
            before, energy = energy, self._band_energy() + filling.entropy_term
            if before - energy < negligible:
                break
        return energy
