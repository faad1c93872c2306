"""All that an input adds to the theory's surface, for dynamics and relaxation alike."""

from collections.abc import Callable

import numpy as np

from dcdft.base.arrays import Array
from dcdft.base.units import BOHR
from dcdft.drivers.dynamics.walls import Wall
from dcdft.errors import warn
from dcdft.model.settings import Settings
from dcdft.model.surface import Point, Surface
from dcdft.model.system import System

_FAR_BEYOND = 1 / BOHR  # a wall, for an atom to start


class Steering:
    def __init__(self, system: System, settings: Settings) -> None:
        self.system, self.walls = system, [Wall(system, wall) for wall in settings.walls]
        self.biases: list[Callable[[Point], Point]] = [*self.walls]

    @property
    def atoms(self) -> Array:
        """Marks those on which anything here may act."""
        return np.any([np.zeros(len(self.system), bool), *(wall.atoms for wall in self.walls)], axis=0)

    def check_start(self) -> None:
        for number, wall in enumerate(self.walls, 1):
            depths = wall.depths(self.system.positions, self.system.cell)[0] * self.system.movable.any(axis=1)
            if depths.max() > _FAR_BEYOND:
                warn(
                    f"Atom {depths.argmax() + 1} starts {depths.max() * BOHR:.2f} Å beyond wall {number}, which will "
                    "throw it inwards. Move the wall, or leave the atom out of the wall's atoms."
                )

    def biased(self, point: Point) -> Point:
        """With these biases, in place of any that it has."""
        point = point.unbiased
        for bias in self.biases:
            point = bias(point)
        return point

    def around(self, surface: Surface) -> Surface:
        return lambda positions, cell: self.biased(surface(positions, cell))
