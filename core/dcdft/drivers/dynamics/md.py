"""Molecular dynamics by velocity Verlet, on any surface. All in atomic units.

Constant pressure follows Martyna, Tobias and Klein, J. Chem. Phys. 101, 4177 (1994), with isotropic
strain, and a Langevin thermostat on the piston.
"""

import json
from collections import deque
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dcdft.base.arrays import Array, Tree
from dcdft.base.units import ATOMIC_TIME, BOHR, BOLTZMANN, GIGAPASCAL, HARTREE
from dcdft.drivers.dynamics.ramp import Ramp, scheduled_temperature
from dcdft.drivers.dynamics.thermostats import Thermostats
from dcdft.errors import StepFailed
from dcdft.model.settings import MdSettings
from dcdft.model.surface import Point, Surface
from dcdft.model.system import System

_COLDEST_PISTON = 1.0  # K. The piston's mass goes with the temperature, and must not vanish with it.
# A run has exploded if, within so many steps, its conserved energy changes by more than the sum of a fixed amount,
# an amount for each atom, and a share of the kinetic energy that the atoms have by right.
_WATCHED_STEPS = 20
_ALLOWED_ERROR, _ALLOWED_PER_ATOM, _ALLOWED_SHARE = 1 / HARTREE, 0.05 / HARTREE, 0.5
_LONG_MOVE = 0.3 / BOHR  # of an atom in one step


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
    heat: float  # taken in from the thermostats since step 0, and from the changes that restarts have made
    strain_rate: float  # of the cell's lengths
    piston_energy: float  # PV, and the piston's kinetic energy
    chain: Array  # the Nosé-Hoover friction rates
    generator: str  # the random generator's state, as JSON
    drift_energy: float = 0.0  # the part of the kinetic energy that is in the motion of the whole, and is no heat
    ramp: Ramp | None = None  # checkpoints need not have one

    @property
    def total_energy(self) -> float:
        return self.point.energy + self.kinetic_energy

    @property
    def conserved_energy(self) -> float:
        return self.total_energy + self.piston_energy - self.heat

    @property
    def volume(self) -> float:
        return abs(float(np.linalg.det(self.point.cell)))

    @property
    def pressure(self) -> float:
        """P = 2K/3V - tr σ/3."""
        assert self.point.stress is not None
        return (
            2 * (self.kinetic_energy - self.drift_energy) / (3 * self.volume) - float(np.trace(self.point.stress)) / 3
        )

    def to_tree(self) -> Tree:
        return vars(self) | {"point": self.point.to_tree(), "ramp": self.ramp and dict(vars(self.ramp))}

    @classmethod
    def from_tree(cls, tree: Mapping[str, Any]) -> "MdState":
        ramp = Ramp(**tree["ramp"]) if "ramp" in tree else None
        return replace(cls(**tree), point=Point.from_tree(tree["point"]), ramp=ramp)


class MolecularDynamics:
    """A step is symmetric in time: thermostats, piston, velocity Verlet, piston, thermostats."""

    def __init__(self, system: System, settings: MdSettings, surface: Surface) -> None:
        self.system, self.settings, self.surface = system, settings, surface
        self.timestep = settings.timestep / ATOMIC_TIME

        # Fixed atoms and Langevin noise both take up momentum. Otherwise the centre of mass keeps its velocity.
        langevin = settings.ensemble != "nve" and settings.thermostat == "langevin"
        all_free = system.degrees_of_freedom == 3 * len(system)
        self._keeps_momentum = all_free and not langevin and len(system) > 1
        degrees = system.degrees_of_freedom - (3 if self._keeps_momentum else 0)
        self.bath = Thermostats(
            masses=system.masses[:, None],
            free_part=system.free_part,
            degrees=degrees,
            period=settings.coupling_time / ATOMIC_TIME,
            generator=np.random.default_rng(settings.seed),
        )
        self._heat, self._ramp = 0.0, Ramp.of(settings)

        self._npt = settings.ensemble == "npt"
        self._pressure = settings.pressure * GIGAPASCAL if self._npt else 0.0
        self._piston_period = settings.barostat_time / ATOMIC_TIME
        piston_temperature = max(settings.temperature, _COLDEST_PISTON)
        self._piston_mass = (degrees + 3) * BOLTZMANN * piston_temperature * self._piston_period**2
        self._strain_rate = 0.0

    def target(self, time: float) -> float:
        """The thermostat's kT."""
        return BOLTZMANN * (scheduled_temperature(self.settings, time) if self.settings.schedule else self._ramp(time))

    def _drift(self, velocities: Array) -> Array:
        """The velocity (3,) of a free centre of mass. The thermostat and the barostat leave it alone."""
        masses = self.system.masses
        return masses @ velocities / masses.sum() if self._keeps_momentum else np.zeros(3)

    def first_state(self) -> MdState:
        """With the structure's velocities; if it has none, with random ones at exactly the temperature."""
        system, bath = self.system, self.bath
        if system.velocities is not None:
            velocities = system.free_part(system.velocities)
        else:
            velocities = bath.maxwell(self.target(0))
            velocities = bath.rescale(velocities - self._drift(velocities), self.target(0))
        return self._state(0, 0.0, self.surface(system.positions, system.cell), velocities)

    def continued(self, state: MdState, before: MdSettings, point: Point) -> MdState:
        """A state that was reached under other settings, and whose geometry now gives `point`.

        Whatever that does to the energy is booked as heat, so the conserved energy goes on without a jump.
        """
        md = self.settings
        self._resume(state)
        self._ramp = (state.ramp or Ramp.of(before)).continued(before, md, state.step, state.time)
        if before.seed != md.seed:
            self.bath.generator = np.random.default_rng(md.seed)
        if before.ensemble == "nve" or (before.thermostat, before.coupling_time) != (md.thermostat, md.coupling_time):
            self.bath.chain[:] = 0
        new = self._state(state.step, state.time, point, state.velocities)
        return replace(new, heat=new.heat + new.conserved_energy - state.conserved_energy)

    def run(self, state: MdState) -> Iterator[MdState]:
        """The steps after `state`, up to md.steps. Raises StepFailed in place of one that has gone wrong."""
        self._resume(state)
        recent = deque([(state.conserved_energy, state.kinetic_energy)], _WATCHED_STEPS)
        while state.step < self.settings.steps:
            step, time = state.step + 1, state.time + self.timestep
            velocities = self._couple_to_bath(state.velocities, state.time, finished_step=None)
            self._push_piston(state.point, velocities)
            point, velocities = self._velocity_verlet(state.point, velocities)
            self._push_piston(point, velocities)
            velocities = self._couple_to_bath(velocities, time, finished_step=step)
            state = self._state(step, time, point, velocities)
            self._check_conservation(state, *recent[0])
            recent.append((state.conserved_energy, state.kinetic_energy))
            yield state

    def _check_conservation(self, state: MdState, conserved_before: float, kinetic_before: float) -> None:
        """Heat from a reaction or a thermostat is in the conserved energy, so no temperature is too high by itself."""
        error = state.conserved_energy - conserved_before
        kinetic = max(kinetic_before, state.kinetic_energy - abs(error))
        if not abs(error) < _ALLOWED_ERROR + _ALLOWED_PER_ATOM * len(self.system) + _ALLOWED_SHARE * kinetic:
            times = "md.timestep, or a longer md.barostat_time" if self._npt else "md.timestep"
            raise Exploded(
                f"The dynamics has exploded at step {state.step}: the conserved energy has changed by "
                f"{error * HARTREE:+.3g} eV, and the temperature is {state.temperature:.3g} K. Steps of "
                f"{self.settings.timestep:g} fs are too long for this motion. The earlier steps are kept, but the last "
                f"of them may be spoilt too, so start again with a shorter {times}."
            )

    def _resume(self, state: MdState) -> None:
        self.bath.chain = state.chain.copy()
        self.bath.generator.bit_generator.state = json.loads(state.generator)
        self._strain_rate = state.strain_rate * self._npt
        self._heat, self._ramp = state.heat, state.ramp or self._ramp

    @property
    def _piston_coupling(self) -> float:
        """α = 1 + 3/N_f, with which the piston and the atoms' velocities act on each other."""
        return 1 + 3 / self.bath.degrees

    def _velocity_verlet(self, point: Point, velocities: Array) -> tuple[Point, Array]:
        """A whole step of dr/dt = v + η r and dv/dt = F/m - α η v, at a fixed strain rate η."""
        step, free_part = self.timestep, self.system.free_part
        kick = 0.5 * step / self.bath.masses  # these three are each for half a step
        drag = np.exp(-0.5 * step * self._piston_coupling * self._strain_rate)
        stretch = np.exp(0.5 * step * self._strain_rate)

        def dragged(velocities: Array) -> Array:
            return drag * velocities + (1 - drag) * self._drift(velocities)

        velocities = dragged(velocities) + kick * free_part(point.forces)
        positions = stretch * (stretch * point.positions + step * velocities)
        try:
            point = self.surface(positions, stretch**2 * point.cell)
        except StepFailed as error:
            moves = step * np.linalg.norm(velocities, axis=1)
            if moves.max() < _LONG_MOVE:
                raise
            raise type(error)(
                f"Atom {moves.argmax() + 1} has moved {moves.max() * BOHR:.2g} Å in one step, so the dynamics has "
                f"probably exploded, and needs a shorter md.timestep. {error}"
            ) from error
        return point, dragged(velocities + kick * free_part(point.forces))

    def _push_piston(self, point: Point, velocities: Array) -> None:
        """Half a step of W dη/dt = 2αK - V (tr σ + 3P), for the piston's mass W and the outer pressure P."""
        if not self._npt or point.stress is None:
            return
        volume = abs(np.linalg.det(point.cell))
        push = 2 * self._piston_coupling * self.bath.kinetic_energy(velocities - self._drift(velocities))
        push -= volume * (np.trace(point.stress) + 3 * self._pressure)
        self._strain_rate += float(0.5 * self.timestep * push / self._piston_mass)

    def _couple_to_bath(self, velocities: Array, time: float, finished_step: int | None) -> Array:
        """Half a step of the atoms' thermostat and of the piston's. `finished_step` is None in the first half."""
        if self.settings.ensemble == "nve":
            return velocities
        kt, drift = self.target(time), self._drift(velocities)
        new = drift + self._thermostat_atoms(velocities - drift, kt, finished_step)
        self._heat += self.bath.kinetic_energy(new) - self.bath.kinetic_energy(velocities)
        if self._npt:
            self._thermostat_piston(kt)
        return new

    def _thermostat_atoms(self, velocities: Array, kt: float, finished_step: int | None) -> Array:
        md, bath = self.settings, self.bath
        if md.thermostat == "rescale":
            interval = max(1, round(md.coupling_time / md.timestep))
            due = finished_step is not None and finished_step % interval == 0
            return bath.rescale(velocities, kt) if due else velocities
        act = {"nose-hoover": bath.nose_hoover, "stochastic": bath.stochastic_rescale, "langevin": bath.langevin}
        return act[md.thermostat](velocities, kt, self.timestep / 2)

    def _thermostat_piston(self, kt: float) -> None:
        """The exact Ornstein-Uhlenbeck step for the strain rate."""
        decay = np.exp(-0.5 * self.timestep / self._piston_period)
        spread = np.sqrt((1 - decay**2) * kt / self._piston_mass)
        rate = decay * self._strain_rate + spread * self.bath.generator.standard_normal()
        self._heat += 0.5 * self._piston_mass * (rate**2 - self._strain_rate**2)
        self._strain_rate = float(rate)

    def _state(self, step: int, time: float, point: Point, velocities: Array) -> MdState:
        bath = self.bath
        kinetic, thermal = bath.kinetic_energy(velocities), bath.kinetic_energy(velocities - self._drift(velocities))
        volume = abs(float(np.linalg.det(point.cell)))
        return MdState(
            step=step,
            time=time,
            point=point,
            velocities=velocities,
            kinetic_energy=kinetic,
            temperature=2 * thermal / (bath.degrees * BOLTZMANN),
            heat=float(self._heat),
            strain_rate=self._strain_rate,
            piston_energy=0.5 * self._piston_mass * self._strain_rate**2 + self._pressure * volume,
            chain=bath.chain.copy(),
            generator=json.dumps(bath.generator.bit_generator.state),
            drift_energy=kinetic - thermal,
            ramp=self._ramp,
        )
