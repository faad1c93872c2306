"""Molecular dynamics on any surface: the integrator's steps, between thermostats. All in atomic units."""

import json
from collections import deque
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dcdft.base.arrays import Array, Tree
from dcdft.base.units import ATOMIC_TIME, BOLTZMANN, HARTREE
from dcdft.drivers.dynamics.integrator import Integrator, Motion
from dcdft.drivers.dynamics.ramp import Ramp, scheduled_temperature
from dcdft.drivers.dynamics.rigid import Rigid
from dcdft.drivers.dynamics.strains import part_along
from dcdft.drivers.dynamics.thermostats import Thermostats
from dcdft.errors import InputError, StepFailed
from dcdft.model.settings import MdSettings
from dcdft.model.surface import Point, Surface
from dcdft.model.system import System, numbered_atoms

# A run has exploded if, within so many steps, its conserved energy changes by more than the sum of a fixed amount,
# an amount for each atom, and a share of the kinetic energy that the atoms have by right.
_WATCHED_STEPS = 20
_ALLOWED_ERROR, _ALLOWED_PER_ATOM, _ALLOWED_SHARE = 1 / HARTREE, 0.05 / HARTREE, 0.5


class Exploded(StepFailed):
    """The last step had forces, but is worthless."""


@dataclass(frozen=True, eq=False)
class MdState:
    """Everything about one step that the next depends on."""

    step: int
    time: float
    point: Point  # its positions are never wrapped into the cell
    velocities: Array
    kinetic_energy: float
    temperature: float  # K
    heat: float  # taken in from the thermostats, a strain or a changing bias since step 0, and from restarts' changes
    strain_rate: Array  # (3, 3), the piston's
    piston_energy: float  # PV, and the piston's kinetic energy
    chain: Array  # the Nosé-Hoover friction rates
    generator: str  # the random generator's state, as JSON
    drift_energy: float = 0.0  # the part of the kinetic energy that is in the motion of the whole, and is no heat
    ramp: Ramp | None = None  # checkpoints need not have one
    pressure_tensor: Array | None = None  # (3, 3): (Σ m v vᵀ + the constraints' virial)/V - σ
    holding_forces: Array | None = None  # λ of each constraint
    log_metric: float | None = None  # ln det Z of the constraints

    @property
    def total_energy(self) -> float:
        return self.point.energy + self.kinetic_energy

    @property
    def conserved_energy(self) -> float:
        return self.total_energy + self.piston_energy - self.heat

    @property
    def volume(self) -> float:
        return self.point.volume

    @property
    def pressure(self) -> float:
        """P = 2K/3V - tr σ/3, with the constraints' share."""
        if self.pressure_tensor is not None:  # which older checkpoints lack
            return float(np.trace(self.pressure_tensor)) / 3
        assert self.point.stress is not None
        return (
            2 * (self.kinetic_energy - self.drift_energy) / (3 * self.volume) - float(np.trace(self.point.stress)) / 3
        )

    def to_tree(self) -> Tree:
        return vars(self) | {"point": self.point.to_tree(), "ramp": self.ramp and dict(vars(self.ramp))}

    @classmethod
    def from_tree(cls, tree: Mapping[str, Any]) -> "MdState":
        ramp = Ramp(**tree["ramp"]) if "ramp" in tree else None
        rate = tree["strain_rate"] if np.ndim(tree["strain_rate"]) else tree["strain_rate"] * np.eye(3)
        return replace(cls(**tree), point=Point.from_tree(tree["point"]), ramp=ramp, strain_rate=rate)


def check_dynamics(system: System, settings: MdSettings, rigid: Rigid | None) -> None:
    """Raises InputError for settings that do not fit the system."""
    Integrator(system, settings, rigid)
    _bath_atoms(system, settings, rigid)


def _bath_atoms(system: System, settings: MdSettings, rigid: Rigid | None) -> tuple[Array, int | None]:
    """Marks (atoms, 1) of those with a thermostat, and their degrees of freedom if the input chooses them."""
    if settings.ensemble == "nve" or not settings.thermostat_atoms:
        return np.ones((len(system), 1), bool), None
    chosen = numbered_atoms(settings.thermostat_atoms, len(system), "md.thermostat_atoms")
    degrees = int(system.movable[chosen].sum())
    if system.fixed_directions is not None:
        degrees -= int(system.fixed_directions[chosen].any(axis=2).sum())
    if rigid:
        atoms, free = rigid.coordinates.atoms, system.movable.any(axis=1)
        inside, outside = ((free & marks)[atoms].any(axis=1) for marks in (chosen, ~chosen))
        if (torn := inside & outside).any():
            raise InputError(
                f"md.thermostat_atoms has only some of the atoms {np.unique(atoms[torn][0] + 1).tolist()}, which a "
                "constraint joins. Give it all of them, or none."
            )
        degrees -= int(inside.sum())
    if degrees < 1:
        raise InputError("md.thermostat_atoms names no atom that can move. Correct it.")
    return chosen[:, None], degrees


class MolecularDynamics:
    """A step is symmetric in time: thermostats, the integrator's step, thermostats."""

    def __init__(self, system: System, settings: MdSettings, surface: Surface, rigid: Rigid | None = None) -> None:
        self.system, self.settings, self.surface, self.rigid = system, settings, surface, rigid
        self.integrator = Integrator(system, settings, rigid)
        self.timestep, self._ramp = self.integrator.timestep, Ramp.of(settings)
        self._in_bath, degrees_in_bath = _bath_atoms(system, settings, rigid)
        self.bath = Thermostats(
            masses=system.masses[:, None],
            free_part=system.free_part,
            degrees=degrees_in_bath or self.integrator.degrees,
            period=settings.coupling_time / ATOMIC_TIME,
            generator=np.random.default_rng(settings.seed),
        )

    def target(self, time: float) -> float:
        """The thermostat's kT."""
        return BOLTZMANN * (scheduled_temperature(self.settings, time) if self.settings.schedule else self._ramp(time))

    def first_state(self) -> MdState:
        """With the structure's velocities; if it has none, with random ones at exactly the temperature."""
        system, integrator = self.system, self.integrator
        positions = self.rigid.placed(system.positions, system.cell, system.masses) if self.rigid else system.positions
        point = self.surface(positions, system.cell)
        if system.velocities is not None:
            velocities = system.free_part(system.velocities)
        else:
            velocities = self.bath.maxwell(self.target(0))
            if self.rigid:
                metric = integrator.metric(point)
                velocities = velocities - metric.response(metric.solve(metric.measured.changes(velocities)))[0]
            everything = replace(self.bath, degrees=integrator.degrees)
            velocities = everything.rescale(velocities - integrator.drift(velocities), self.target(0))
        motion = integrator.constrained(point, Motion(velocities, np.zeros((3, 3)), 0.0))
        return self._state(0, 0.0, point, replace(motion, heat=0.0))

    def continued(self, state: MdState, before: MdSettings, point: Point) -> MdState:
        """A state that was reached under other settings, and whose geometry now gives `point`.

        Whatever that does to the energy is booked as heat, so the conserved energy goes on without a jump.
        """
        md, motion = self.settings, self._resume(state)
        self._ramp = (state.ramp or Ramp.of(before)).continued(before, md, state.step, state.time)
        if before.seed != md.seed:
            self.bath.generator = np.random.default_rng(md.seed)
        keys = "thermostat", "thermostat_atoms", "coupling_time"
        if before.ensemble == "nve" or any(getattr(before, key) != getattr(md, key) for key in keys):
            self.bath.chain[:] = 0
        new = self._state(state.step, state.time, point, self.integrator.constrained(point, motion))
        return replace(new, heat=new.heat + new.conserved_energy - state.conserved_energy)

    def run(self, state: MdState) -> Iterator[MdState]:
        """The steps after `state`, up to md.steps. Raises StepFailed in place of one that has gone wrong."""
        motion = self._resume(state)
        recent = deque([(state.conserved_energy, state.kinetic_energy)], _WATCHED_STEPS)
        while state.step < self.settings.steps:
            step, time = state.step + 1, state.time + self.timestep
            motion = self._couple_to_bath(state.point, motion, state.time, finished_step=None)
            point, motion = self.integrator.step(self.surface, state.point, motion)
            motion = self._couple_to_bath(point, motion, time, finished_step=step)
            state = self._state(step, time, point, motion)
            self._check_conservation(state, *recent[0])
            recent.append((state.conserved_energy, state.kinetic_energy))
            yield state

    def _check_conservation(self, state: MdState, conserved_before: float, kinetic_before: float) -> None:
        """Heat from a reaction or a thermostat is in the conserved energy, so no temperature is too high by itself."""
        error = state.conserved_energy - conserved_before
        kinetic = max(kinetic_before, state.kinetic_energy - abs(error))
        if not abs(error) < _ALLOWED_ERROR + _ALLOWED_PER_ATOM * len(self.system) + _ALLOWED_SHARE * kinetic:
            times = "md.timestep" + ", or a longer md.barostat_time" * (self.settings.ensemble == "npt")
            raise Exploded(
                f"The dynamics has exploded at step {state.step}: the conserved energy has changed by "
                f"{error * HARTREE:+.3g} eV, and the temperature is {state.temperature:.3g} K. Steps of "
                f"{self.settings.timestep:g} fs are too long for this motion. The earlier steps are kept, but the last "
                f"of them may be spoilt too, so start again with a shorter {times}."
            )

    def _resume(self, state: MdState) -> Motion:
        self.bath.chain = state.chain.copy()
        self.bath.generator.bit_generator.state = json.loads(state.generator)
        self._ramp = state.ramp or self._ramp
        return Motion(state.velocities, part_along(self.integrator.modes, state.strain_rate), state.heat)

    def _couple_to_bath(self, point: Point, motion: Motion, time: float, finished_step: int | None) -> Motion:
        """Half a step of the atoms' thermostat and of the piston's. `finished_step` is None in the first half."""
        if self.settings.ensemble == "nve":
            return motion
        integrator, kt = self.integrator, self.target(time)
        drift = integrator.drift(motion.velocities)
        coupled = drift + self._thermostat_atoms((motion.velocities - drift) * self._in_bath, kt, finished_step)
        velocities = np.where(self._in_bath, coupled, motion.velocities)
        new = integrator.constrained(point, Motion(velocities, self._thermostat_piston(motion.piston_rate, kt), 0.0))
        before, after = (
            self.bath.kinetic_energy(each.velocities) + integrator.piston_kinetic_energy(each) for each in (motion, new)
        )
        return replace(new, heat=motion.heat + after - before)

    def _thermostat_atoms(self, velocities: Array, kt: float, finished_step: int | None) -> Array:
        md, bath = self.settings, self.bath
        if md.thermostat == "rescale":
            interval = max(1, round(md.coupling_time / md.timestep))
            due = finished_step is not None and finished_step % interval == 0
            return bath.rescale(velocities, kt) if due else velocities
        act = {"nose-hoover": bath.nose_hoover, "stochastic": bath.stochastic_rescale, "langevin": bath.langevin}
        return act[md.thermostat](velocities, kt, self.timestep / 2)

    def _thermostat_piston(self, rate: Array, kt: float) -> Array:
        """The exact Ornstein-Uhlenbeck step for each of its modes."""
        modes = self.integrator.modes
        decay = np.exp(-0.5 * self.settings.timestep / self.settings.barostat_time)
        spread = np.sqrt((1 - decay**2) * kt / self.integrator.piston_mass)
        return decay * rate + spread * np.einsum("m,mij->ij", self.bath.generator.standard_normal(len(modes)), modes)

    def _state(self, step: int, time: float, point: Point, motion: Motion) -> MdState:
        integrator, bath, velocities = self.integrator, self.bath, motion.velocities
        flux = integrator.momentum_flux(velocities)
        kinetic, thermal = bath.kinetic_energy(velocities), float(np.trace(flux)) / 2
        holding_forces = log_metric = None
        if self.rigid:
            metric = integrator.metric(point)
            holding_forces, log_metric = metric.holding_forces(point.forces, velocities), metric.log_determinant
            flux = flux + metric.response(holding_forces)[1]
        return MdState(
            step=step,
            time=time,
            point=point,
            velocities=velocities,
            kinetic_energy=kinetic,
            temperature=2 * thermal / (integrator.degrees * BOLTZMANN),
            heat=float(motion.heat),
            strain_rate=motion.piston_rate,
            piston_energy=integrator.piston_kinetic_energy(motion) + integrator.pressure * point.volume,
            chain=bath.chain.copy(),
            generator=json.dumps(bath.generator.bit_generator.state),
            drift_energy=kinetic - thermal,
            ramp=self._ramp,
            pressure_tensor=None if point.stress is None else flux / point.volume - point.stress,
            holding_forces=holding_forces,
            log_metric=log_metric,
        )
