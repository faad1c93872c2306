"""ASE's nudged elastic band, on any surface.

The tangent and the climbing image are those of Henkelman et al., J. Chem. Phys. 113, 9978 and 9901 (2000).
"""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
from ase import Atoms
from ase.calculators.singlepoint import SinglePointCalculator
from ase.mep import NEB
from ase.optimize import BFGS, FIRE

from dcdft.base.arrays import Array, Tree
from dcdft.base.units import BOHR, FORCE, HARTREE
from dcdft.model.study_settings import NebSettings
from dcdft.model.surface import Point
from dcdft.model.system import System

_SAME_PLACE = 1e-6  # bohr: a saved path this near to what the optimiser asks for is the answer
_CLIMBS_BELOW = 1.0  # eV/Å; on a rougher path, the highest image need not be the one near the saddle
_MOST_ATOMS_FOR_BFGS = 1000  # it diagonalises a matrix over all their coordinates in each step
_SAME_ENERGY = 1e-5  # hartree, about what an SCF leaves


class Band:
    """A restart feeds the saved paths to a new optimiser, which rebuilds its state whatever ASE keeps inside.

    `solve` takes the positions (images + 2, atoms, 3) of the whole path, in bohr, and gives a point for each.
    """

    def __init__(self, system: System, settings: NebSettings, path: Array, solve: Callable[[Array], list[Point]]):
        self._system, self._settings, self._solve = system, settings, solve
        self._start = path  # of the present optimiser
        self._paths: list[list[Point]] = []  # since then
        self._earlier_steps = 0
        self.largest_force = np.inf  # of the band on any atom of the last path, eV/Å

    @property
    def points(self) -> list[Point]:
        """Of the last path that was solved, if any."""
        return self._paths[-1] if self._paths else []

    @property
    def steps(self) -> int:
        return self._earlier_steps + max(len(self._paths) - 1, 0)

    @property
    def highest(self) -> int:
        return _highest(self.points) if self.points else 1

    @property
    def converged(self) -> bool:
        return self.largest_force < self._settings.max_force

    @property
    def finished(self) -> bool:
        return self.converged or self.steps >= self._settings.steps

    def run(self) -> Iterator[list[Point]]:
        """Each new path, until the forces are small or neb.steps is reached."""
        # The path has no jumps, so ASE needs no cell.
        images = [Atoms(self._system.symbols, positions * BOHR) for positions in self._start]
        band = NEB(images, k=self._settings.spring, method="improvedtangent")
        optimiser, number, is_smooth = self._optimiser(band), 0, False
        while True:
            positions = np.array([image.positions for image in images]) / BOHR
            if is_new := number == len(self._paths):
                self._paths.append(self._solve(positions))
            points = self._paths[number]
            if not np.allclose(positions, [point.positions for point in points], rtol=0, atol=_SAME_PLACE):
                self.start_anew()  # another version of ASE, say
                yield from self.run()
                return
            self._show(points, images)
            is_smooth = is_smooth or _largest(band) < max(_CLIMBS_BELOW, self._settings.max_force)
            climbs = self._settings.climb and is_smooth and has_barrier(points)
            if climbs != band.climb:  # the forces that the optimiser knows are of another problem
                band.climb, optimiser = climbs, self._optimiser(band)
            number += 1
            if number == len(self._paths):
                self.largest_force = _largest(band)
                if is_new:
                    yield points
                if self.finished:
                    return
            optimiser.step()

    def _optimiser(self, band: Any) -> Any:
        settings = self._settings
        name = settings.optimizer or ("bfgs" if len(band) <= _MOST_ATOMS_FOR_BFGS else "fire")
        return (BFGS if name == "bfgs" else FIRE)(band, logfile=None, maxstep=settings.max_step)

    def _show(self, points: list[Point], images: list[Any]) -> None:
        energies = np.array([point.energy * HARTREE for point in points])
        energies[_highest(points)] = np.nextafter(energies[1:-1].max(), np.inf)  # so that ASE lets that one climb
        for point, energy, image in zip(points, energies, images, strict=True):
            forces = self._system.free_part(point.forces) * FORCE
            image.calc = SinglePointCalculator(image, energy=energy, forces=forces)

    def start_anew(self, solve_again: bool = False) -> None:
        """Have the optimiser forget all but the last path, or all but its positions."""
        if self._paths:
            self._start, self._earlier_steps = np.array([point.positions for point in self.points]), self.steps
            self._paths = [] if solve_again else self._paths[-1:]

    def to_tree(self) -> Tree:
        history = {
            name: np.array([[getattr(point, name) for point in path] for path in self._paths])
            for name in ("positions", "energy", "forces")
        }
        return history | {"start": self._start, "earlier_steps": self._earlier_steps}

    def load(self, tree: Mapping[str, Any]) -> None:
        self._start, self._earlier_steps, cell = tree["start"], tree["earlier_steps"], self._system.cell
        self._paths = [
            [Point(positions, cell, float(energy), forces) for positions, energy, forces in zip(*path, strict=True)]
            for path in zip(tree["positions"], tree["energy"], tree["forces"], strict=True)
        ]


def _highest(points: list[Point]) -> int:
    """Of the images between the ends. Of two that mirror each other it is the first, as rounding must not choose."""
    energies = np.array([point.energy for point in points[1:-1]])
    return 1 + int(np.argmax(energies > energies.max() - _SAME_ENERGY))


def has_barrier(points: list[Point]) -> bool:
    """Whether some image lies above both ends."""
    return max(point.energy for point in points[1:-1]) > max(points[0].energy, points[-1].energy)


def _largest(band: Any) -> float:
    return float(np.linalg.norm(band.get_forces(), axis=1).max())
