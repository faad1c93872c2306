"""One time step without thermostats: velocity Verlet, with constraints, a barostat and a strain rate. In atomic units.

The cell h moves as dh/dt = h L, and the atoms as dr/dt = v + r L, with vectors as rows. L is the sum of an imposed
rate, for which these are the SLLOD equations, and of the rate η of the piston of Martyna, Tobias and Klein,
J. Chem. Phys. 101, 4177 (1994). Constraints are met as in RATTLE: Andersen, J. Comput. Phys. 52, 24 (1983). Their
impulses act on the piston as well as on the atoms, since a strain stretches a bond too.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import expm

from dcdft.base.arrays import Array
from dcdft.base.units import ATOMIC_TIME, BOHR, BOLTZMANN, GIGAPASCAL
from dcdft.drivers.dynamics.rigid import MOST_ITERATIONS, TOLERANCE, Metric, Rigid, Unsatisfiable
from dcdft.drivers.dynamics.strains import barostat_modes, imposed_rate, part_along
from dcdft.errors import InputError, StepFailed
from dcdft.model.settings import MdSettings
from dcdft.model.surface import Point, Surface
from dcdft.model.system import System

_COLDEST_PISTON = 1.0  # K. The piston's mass goes with the temperature, and must not vanish with it.
_LONG_MOVE = 0.3 / BOHR  # of an atom in one step
_HOPELESS_MISS = 10.0  # bohr or radians


@dataclass(frozen=True, eq=False)
class Motion:
    velocities: Array  # (atoms, 3), relative to the straining cell
    piston_rate: Array  # η (3, 3)
    heat: float  # all the energy that has been put in from outside


class Integrator:
    def __init__(self, system: System, md: MdSettings, rigid: Rigid | None) -> None:
        self.system, self.rigid, self.timestep = system, rigid, md.timestep / ATOMIC_TIME
        self._masses = system.masses[:, None]
        # Fixed atoms, Langevin noise and a thermostat on some atoms all take up momentum. Otherwise the motion of the
        # centre of mass is no heat, even if a wall or a bias changes it.
        all_free = system.degrees_of_freedom == 3 * len(system)
        self._has_free_centre = all_free and not md.thermostat_takes_momentum and len(system) > 1
        self.degrees = system.degrees_of_freedom - 3 * self._has_free_centre - len(rigid or ())
        if self.degrees < 1:
            raise InputError("The [[constraints]] leave the atoms no way to move. Take one out.")

        self.modes, self._imposed = barostat_modes(md), imposed_rate(md)
        self._cell_moves = bool(len(self.modes) or self._imposed.any())
        keeps_shape = not self._imposed.any() and all(np.allclose(each, each[0, 0] * np.eye(3)) for each in self.modes)
        if system.fixed_directions is not None and not keeps_shape:
            raise InputError(
                "Atoms that are held along oblique directions cannot follow a cell that changes its shape in "
                "dynamics. Fix them entirely, or along x, y or z."
            )
        self.pressure = md.pressure * GIGAPASCAL if len(self.modes) else 0.0
        kt = BOLTZMANN * max(md.temperature, _COLDEST_PISTON)
        self.piston_mass = (self.degrees + 3) * kt * (md.barostat_time / ATOMIC_TIME) ** 2 / 3
        self._newest_metric: tuple[Point, Metric] | None = None

    def drift(self, velocities: Array) -> Array:
        """The velocity (3,) of a free centre of mass. The thermostat and the barostat leave it alone."""
        masses = self.system.masses
        return masses @ velocities / masses.sum() if self._has_free_centre else np.zeros(3)

    def momentum_flux(self, velocities: Array) -> Array:
        """Σ m v vᵀ (3, 3), without the drift."""
        thermal = velocities - self.drift(velocities)
        return (self._masses * thermal).T @ thermal

    def piston_kinetic_energy(self, motion: Motion) -> float:
        return 0.5 * self.piston_mass * float((motion.piston_rate**2).sum())

    def metric(self, point: Point) -> Metric:
        assert self.rigid is not None
        if self._newest_metric is None or self._newest_metric[0] is not point:
            self._newest_metric = point, Metric(self.rigid, point.positions, point.cell, self.system.masses)
        return self._newest_metric[1]

    def step(self, surface: Surface, point: Point, motion: Motion) -> tuple[Point, Motion]:
        """Symmetric in time: constraints, piston, drag, forces, flight, and the first four again in reverse."""
        positions, cell, motion = self._held_flight(point, motion) if self.rigid else self._flight(point, motion)
        try:
            point = surface(positions, cell)
        except StepFailed as error:
            moves = self.timestep * np.linalg.norm(motion.velocities, axis=1)
            if moves.max() < _LONG_MOVE:
                raise
            raise type(error)(
                f"Atom {moves.argmax() + 1} has moved {moves.max() * BOHR:.2g} Å in one step, so the dynamics has "
                f"probably exploded, and needs a shorter md.timestep. {error}"
            ) from error
        motion = self._pushed(point, self._dragged(self._kicked(point, motion)))
        return point, self.constrained(point, replace(motion, heat=motion.heat + point.work))

    def _flight(self, point: Point, motion: Motion) -> tuple[Array, Array, Motion]:
        """The step up to the new positions and cell."""
        motion = self._kicked(point, self._dragged(self._pushed(point, motion)))
        if not self._cell_moves:
            return point.positions + self.timestep * motion.velocities, point.cell, motion
        stretch = expm(0.5 * self.timestep * (motion.piston_rate + self._imposed))
        positions = (point.positions @ stretch + self.timestep * motion.velocities) @ stretch
        return positions, point.cell @ stretch @ stretch, motion

    def _held_flight(self, point: Point, motion: Motion) -> tuple[Array, Array, Motion]:
        """After the impulses that make it end on the constraints."""
        assert self.rigid is not None
        for _ in range(MOST_ITERATIONS):
            positions, cell, after = self._flight(point, motion)
            misses = self.rigid.misses(positions, cell)
            if abs(misses).max() < TOLERANCE:
                return positions, cell, after
            if not abs(misses).max() < _HOPELESS_MISS:
                break
            motion = self._with_impulses(point, motion, -misses / self.timestep)
        raise Unsatisfiable(
            "The [[constraints]] cannot be met in this step, as their atoms turn too far in it, or have come to lie on "
            "a line. Continue with a shorter md.timestep, or give the constraint a stiffness."
        )

    def constrained(self, point: Point, motion: Motion) -> Motion:
        """The nearest motion that changes no constrained distance or angle."""
        if self.rigid is None:
            return motion
        measured = self.metric(point).measured
        by_strain = np.einsum("cij,ij->c", measured.by_strain, motion.piston_rate + self._imposed)
        return self._with_impulses(point, motion, -measured.changes(motion.velocities) - by_strain)

    def _with_impulses(self, point: Point, motion: Motion, changes: Array) -> Motion:
        """Those along the constraints' gradients that change their rates by so much."""
        metric = self.metric(point)
        by_piston = np.einsum("cij,mij->cm", metric.measured.by_strain, self.modes) / np.sqrt(self.piston_mass)
        velocities, virial = metric.response(metric.solve(changes, by_piston))
        return self._cell_struck(replace(motion, velocities=motion.velocities + velocities), virial)

    def _cell_struck(self, motion: Motion, impulse: Array, on_piston_alone: Array | float = 0.0) -> Motion:
        """An outward impulse (3, 3) speeds up the piston. Whatever imposes a strain must work against it."""
        if not self._cell_moves:
            return motion
        rate = motion.piston_rate + part_along(self.modes, impulse + on_piston_alone) / self.piston_mass
        return Motion(motion.velocities, rate, motion.heat - float((impulse * self._imposed).sum()))

    def _pushed(self, point: Point, motion: Motion) -> Motion:
        """Half a step of W dη/dt = Σ m v vᵀ - V (σ + P) + 2K/N_f, for the piston's mass W and the outer pressure P."""
        if not self._cell_moves:
            return motion
        assert point.stress is not None
        flux, time = self.momentum_flux(motion.velocities), self.timestep / 2
        force = flux - point.volume * (point.stress + self.pressure * np.eye(3))
        return self._cell_struck(motion, time * force, time * np.trace(flux) / self.degrees * np.eye(3))

    def _dragged(self, motion: Motion) -> Motion:
        """Half a step of dv/dt = -v (L + tr η/N_f)."""
        if not self._cell_moves:
            return motion
        rate = motion.piston_rate + self._imposed + np.trace(motion.piston_rate) / self.degrees * np.eye(3)
        drift = self.drift(motion.velocities)
        dragged = (motion.velocities - drift) @ expm(-0.5 * self.timestep * rate)
        return replace(motion, velocities=drift + self.system.free_part(dragged))

    def _kicked(self, point: Point, motion: Motion) -> Motion:
        """Half a step of dv/dt = F/m."""
        kick = 0.5 * self.timestep / self._masses * self.system.free_part(point.forces)
        return replace(motion, velocities=motion.velocities + kick)
