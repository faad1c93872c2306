"""Molecular dynamics by velocity Verlet, on any surface. All in atomic units.

Constant pressure follows Martyna, Tobias and Klein, J. Chem. Phys. 101, 4177 (1994), with isotropic
strain, and a Langevin thermostat on the piston.
"""

import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dcdft.base.arrays import Array, Tree
from dcdft.base.units import ATOMIC_TIME, BOLTZMANN, GIGAPASCAL
from dcdft.drivers.dynamics.thermostats import Thermostats
from dcdft.model.settings import MdSettings
from dcdft.model.surface import Point, Surface
from dcdft.model.system import System


@dataclass(frozen=True, eq=False)
class MdState:
    """Everything about one step that the next depends on."""

    step: int
    time: float
    point: Point  # its positions are never wrapped into the cell
    velocities: Array
    kinetic_energy: float
    temperature: float  # K
    heat: float  # taken in from the thermostats since step 0
    strain_rate: float  # of the cell's lengths
    piston_energy: float  # PV, and the piston's kinetic energy
    chain: Array
    generator: str  # the random generator's state, as JSON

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
        assert self.point.stress is not None
        return 2 * self.kinetic_energy / (3 * self.volume) - float(np.trace(self.point.stress)) / 3

    def to_tree(self) -> Tree:
        return vars(self) | {"point": dict(vars(self.point))}

    @classmethod
    def from_tree(cls, tree: Mapping[str, Any]) -> "MdState":
        return replace(cls(**tree), point=Point(**tree["point"]))


class MolecularDynamics:
    def __init__(self, system: System, settings: MdSettings, surface: Surface) -> None:
        self.system, self.settings, self.surface = system, settings, surface
        self.timestep = settings.timestep / ATOMIC_TIME
        # Fixed atoms and Langevin noise both take up momentum. Otherwise the centre of mass stays at rest.
        langevin = settings.ensemble != "nve" and settings.thermostat == "langevin"
        self._keeps_momentum = system.degrees_of_freedom == 3 * len(system) and not langevin and len(system) > 1
        degrees = system.degrees_of_freedom - 3 * self._keeps_momentum
        period, generator = settings.coupling_time / ATOMIC_TIME, np.random.default_rng(settings.seed)
        self.bath = Thermostats(system.masses[:, None], system.free_part, degrees, period, generator)
        self._npt = settings.ensemble == "npt"
        self._pressure = settings.pressure * GIGAPASCAL * self._npt
        self._piston_period = settings.barostat_time / ATOMIC_TIME
        self._piston_mass = (degrees + 3) * BOLTZMANN * max(settings.temperature, 1.0) * self._piston_period**2
        self._rate = self._heat = 0.0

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
            velocities = system.free_part(system.velocities)
        else:
            velocities = bath.maxwell(self.target(0))
            if self._keeps_momentum:
                velocities -= system.masses @ velocities / system.masses.sum()
            velocities = bath.rescale(velocities, self.target(0))
        return self._state(0, 0.0, self.surface(system.positions, system.cell), velocities)

    def run(self, state: MdState) -> Iterator[MdState]:
        """The steps after `state`, up to md.steps."""
        bath, step = self.bath, self.timestep
        bath.chain, bath.generator.bit_generator.state = state.chain.copy(), json.loads(state.generator)
        self._rate, self._heat = state.strain_rate * self._npt, state.heat
        kick, free_part = 0.5 * step / bath.masses, self.system.free_part
        while state.step < self.settings.steps:
            point, velocities = state.point, self._thermostat(state.velocities, state.time, None)
            self._push_piston(point, velocities)
            drag = np.exp(-0.5 * step * (1 + 3 / bath.degrees) * self._rate)
            velocities, stretch = drag * velocities + kick * free_part(point.forces), np.exp(0.5 * step * self._rate)
            point = self.surface(stretch * (stretch * point.positions + step * velocities), stretch**2 * point.cell)
            velocities = drag * (velocities + kick * free_part(point.forces))
            self._push_piston(point, velocities)
            velocities = self._thermostat(velocities, state.time + step, state.step + 1)
            state = self._state(state.step + 1, state.time + step, point, velocities)
            yield state

    def _push_piston(self, point: Point, velocities: Array) -> None:
        if self._npt and point.stress is not None:
            push = 2 * (1 + 3 / self.bath.degrees) * self.bath.kinetic_energy(velocities)
            push -= abs(np.linalg.det(point.cell)) * (np.trace(point.stress) + 3 * self._pressure)
            self._rate += float(0.5 * self.timestep * push / self._piston_mass)

    def _thermostat(self, velocities: Array, time: float, finished_step: int | None) -> Array:
        """Half a step of it."""
        md, bath, kt = self.settings, self.bath, self.target(time)
        if md.ensemble == "nve":
            return velocities
        if md.thermostat == "rescale":
            due = finished_step is not None and finished_step % max(1, round(md.coupling_time / md.timestep)) == 0
            new = bath.rescale(velocities, kt) if due else velocities
        else:
            act = {"nose-hoover": bath.nose_hoover, "stochastic": bath.stochastic_rescale, "langevin": bath.langevin}
            new = act[md.thermostat](velocities, kt, self.timestep / 2)
        self._heat += bath.kinetic_energy(new) - bath.kinetic_energy(velocities)
        if self._npt:
            decay = np.exp(-0.5 * self.timestep / self._piston_period)
            rate = (
                decay * self._rate + np.sqrt((1 - decay**2) * kt / self._piston_mass) * bath.generator.standard_normal()
            )
            self._heat, self._rate = self._heat + 0.5 * self._piston_mass * (rate**2 - self._rate**2), float(rate)
        return new

    def _state(self, step: int, time: float, point: Point, velocities: Array) -> MdState:
        bath, kinetic = self.bath, self.bath.kinetic_energy(velocities)
        return MdState(
            step=step,
            time=time,
            point=point,
            velocities=velocities,
            kinetic_energy=kinetic,
            temperature=2 * kinetic / (bath.degrees * BOLTZMANN),
            heat=float(self._heat),
            strain_rate=self._rate,
            piston_energy=0.5 * self._piston_mass * self._rate**2
            + self._pressure * abs(float(np.linalg.det(point.cell))),
            chain=bath.chain.copy(),
            generator=json.dumps(bath.generator.bit_generator.state),
        )
