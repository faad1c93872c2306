"""Molecular dynamics by velocity Verlet, on any surface. All in atomic units."""

import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from dcdft.arrays import Array, Tree
from dcdft.dynamics.surface import Surface
from dcdft.dynamics.thermostats import Thermostats
from dcdft.settings import MdSettings
from dcdft.system import System
from dcdft.units import ATOMIC_TIME, BOLTZMANN


@dataclass(frozen=True, eq=False)
class MdState:
    """Everything about one step that the next depends on."""

    step: int
    time: float
    positions: Array  # never wrapped into the cell
    velocities: Array
    forces: Array
    potential_energy: float
    kinetic_energy: float
    temperature: float  # K
    heat: float  # taken in from the thermostat since step 0
    chain: Array
    generator: str  # the random generator's state, as JSON

    @property
    def total_energy(self) -> float:
        return self.potential_energy + self.kinetic_energy

    @property
    def conserved_energy(self) -> float:
        return self.total_energy - self.heat

    def to_tree(self) -> Tree:
        return dict(vars(self))

    @classmethod
    def from_tree(cls, tree: Mapping[str, Any]) -> "MdState":
        return cls(**tree)


class MolecularDynamics:
    def __init__(self, system: System, settings: MdSettings, surface: Surface) -> None:
        self.system, self.settings, self.surface = system, settings, surface
        self.timestep = settings.timestep / ATOMIC_TIME
        # Fixed atoms and Langevin noise both take up momentum. Otherwise the centre of mass stays at rest.
        langevin = settings.ensemble == "nvt" and settings.thermostat == "langevin"
        self._keeps_momentum = bool(system.movable.all()) and not langevin and len(system) > 1
        degrees = int(system.movable.sum()) - 3 * self._keeps_momentum
        period, generator = settings.coupling_time / ATOMIC_TIME, np.random.default_rng(settings.seed)
        self.bath = Thermostats(system.masses[:, None], system.movable, degrees, period, generator)

    def target(self, time: float) -> float:
        """kT, which ramps linearly from the first temperature to the final one."""
        md = self.settings
        progress = min(time * ATOMIC_TIME / (md.ramp_time or max(md.steps, 1) * md.timestep), 1.0)
        final = md.temperature if md.final_temperature is None else md.final_temperature
        return BOLTZMANN * (md.temperature + progress * (final - md.temperature))

    def first_state(self) -> MdState:
        """With the structure's velocities; if it has none, with random ones at exactly the temperature."""
        system, bath = self.system, self.bath
        if system.velocities is not None:
            velocities = system.velocities * system.movable
        else:
            velocities = bath.maxwell(self.target(0))
            if self._keeps_momentum:
                velocities -= system.masses @ velocities / system.masses.sum()
            velocities = bath.rescale(velocities, self.target(0))
        return self._state(0, 0.0, system.positions, velocities, *self.surface(system.positions), 0.0)

    def run(self, state: MdState) -> Iterator[MdState]:
        """The steps after `state`, up to md.steps."""
        bath, step = self.bath, self.timestep
        bath.chain, bath.generator.bit_generator.state = state.chain.copy(), json.loads(state.generator)
        kick = 0.5 * step * self.system.movable / bath.masses
        while state.step < self.settings.steps:
            velocities, heat_before = self._thermostat(state.velocities, state.time, None)
            velocities = velocities + kick * state.forces
            positions = state.positions + step * velocities
            energy, forces = self.surface(positions)
            velocities, heat_after = self._thermostat(velocities + kick * forces, state.time + step, state.step + 1)
            heat = state.heat + heat_before + heat_after
            state = self._state(state.step + 1, state.time + step, positions, velocities, energy, forces, heat)
            yield state

    def _thermostat(self, velocities: Array, time: float, finished_step: int | None) -> tuple[Array, float]:
        md, bath, kt = self.settings, self.bath, self.target(time)
        if md.ensemble == "nve":
            return velocities, 0.0
        if md.thermostat == "rescale":
            due = finished_step is not None and finished_step % max(1, round(md.coupling_time / md.timestep)) == 0
            new = bath.rescale(velocities, kt) if due else velocities
        else:
            act = {"nose-hoover": bath.nose_hoover, "stochastic": bath.stochastic_rescale, "langevin": bath.langevin}
            new = act[md.thermostat](velocities, kt, self.timestep / 2)
        return new, bath.kinetic_energy(new) - bath.kinetic_energy(velocities)

    def _state(self, step: int, time: float, positions: Array, velocities: Array, energy: float, forces: Array, heat: float) -> MdState:
        bath, kinetic = self.bath, self.bath.kinetic_energy(velocities)
        temperature, generator = 2 * kinetic / (bath.degrees * BOLTZMANN), json.dumps(bath.generator.bit_generator.state)
        return MdState(step, time, positions, velocities, forces, energy, kinetic, temperature, heat, bath.chain.copy(), generator)
