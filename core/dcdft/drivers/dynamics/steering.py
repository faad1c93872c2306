"""All that an input adds to the theory's surface, for dynamics and relaxation alike.

A bias is a function that takes a point, and returns it with an energy, forces and a stress added. Constraints are
no bias, as the drivers must know them. Neither knows what kind of surface gave the point.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from dcdft.base.arrays import Array, Tree
from dcdft.base.units import BOHR, HARTREE
from dcdft.drivers.dynamics.coordinates import Coordinates
from dcdft.drivers.dynamics.rigid import Metric, Rigid, Unsatisfiable
from dcdft.drivers.dynamics.walls import Wall
from dcdft.errors import InputError, warn
from dcdft.model.settings import Settings
from dcdft.model.surface import Point, Surface
from dcdft.model.system import System, check_distances

_FAR_BEYOND = 1 / BOHR  # a wall, for an atom to start


class Steering:
    def __init__(
        self, system: System, settings: Settings, start: Point | None = None, saved: Mapping[str, Any] | None = None
    ) -> None:
        """From the system's geometry, or on a restart from the point `start` and what `to_tree` has `saved`."""
        entries, geometry = settings.constraints, start or system
        self.system, self._start = system, geometry
        self.walls = [Wall(system, wall) for wall in settings.walls]
        self.coordinates = Coordinates.of(entries, geometry.positions, geometry.cell, system.periodic)
        if saved and "coordinates" in saved:
            self.coordinates = self.coordinates.continuing(saved["coordinates"], entries)
        self._stiffness = np.array([entry.stiffness or 0.0 for entry in entries]) * self.coordinates.units**2 / HARTREE
        self._is_rigid = self._stiffness == 0
        self.rigid = Rigid(system, self.coordinates[self._is_rigid]) if self._is_rigid.any() else None
        self.biases: list[Callable[[Point], Point]] = [*self.walls, *([self._restrain] * bool(self._stiffness.any()))]

    @property
    def atoms(self) -> Array:
        """Marks those on which a wall, a constraint or a restraint may act."""
        named = np.isin(np.arange(len(self.system)), self.coordinates.atoms)
        return np.any([named, *(wall.atoms for wall in self.walls)], axis=0)

    def starting_positions(self) -> Array:
        """Those of the start, brought onto the constraints. Raises InputError if they cannot be."""
        positions, cell = self._start.positions, self._start.cell
        if self.rigid is None:
            return positions
        try:
            placed = self.rigid.placed(positions, cell, self.system.masses)
            Metric(self.rigid, placed, cell)
        except Unsatisfiable as error:
            raise InputError(str(error)) from None
        if placed is not positions:
            check_distances(replace(self.system, positions=placed, cell=cell), "With the values of [[constraints]]")
        return placed

    def check_start(self) -> None:
        positions = self.starting_positions()
        for number, wall in enumerate(self.walls, 1):
            depths = wall.depths(positions, self._start.cell)[0] * self.system.movable.any(axis=1)
            if depths.max() > _FAR_BEYOND:
                warn(
                    f"Atom {depths.argmax() + 1} starts {depths.max() * BOHR:.2f} Å beyond wall {number}, which will "
                    "throw it inwards. Move the wall, or leave the atom out of the wall's atoms."
                )

    def _restrain(self, point: Point) -> Point:
        """E = Σ k (ξ - ξ₀)²/2."""
        measured = self.coordinates.measure(point.positions, point.cell)
        misses = measured.values - self.coordinates.targets
        return point.plus(
            float(self._stiffness @ misses**2) / 2, *measured.spread(-self._stiffness * misses, len(self.system))
        )

    def readings(self, point: Point, holding_forces: Array | None) -> tuple[Array, Array]:
        """Each entry's value, in Å or degrees, and the force with which it pushes that value up, in eV per unit."""
        values, units = self.coordinates.measure(point.positions, point.cell).values, self.coordinates.units
        forces = -self._stiffness * (values - self.coordinates.targets)
        if self.rigid:
            forces[self._is_rigid] = holding_forces
        return values * units, forces * HARTREE / units

    def biased(self, point: Point) -> Point:
        """With these biases, in place of any that it has."""
        point = point.unbiased
        for bias in self.biases:
            point = bias(point)
        return point

    def around(self, surface: Surface) -> Surface:
        return lambda positions, cell: self.biased(surface(positions, cell))

    def to_tree(self) -> Tree:
        return {"coordinates": self.coordinates.to_tree()} if len(self.coordinates) else {}
