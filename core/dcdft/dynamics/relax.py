"""Geometry optimisation with ASE's optimisers, on any surface."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from ase import Atoms
from ase.calculators.calculator import Calculator
from ase.optimize import FIRE, LBFGS

from dcdft.arrays import Array, Tree
from dcdft.dynamics.surface import Surface
from dcdft.settings import RelaxSettings
from dcdft.system import System
from dcdft.units import BOHR, FORCE, HARTREE


@dataclass(frozen=True, eq=False)
class Point:
    """In atomic units."""

    positions: Array
    energy: float
    forces: Array


class _Callback(Calculator):
    implemented_properties = ["energy", "free_energy", "forces"]

    def __init__(self, function: Any) -> None:
        super().__init__()
        self._function = function

    def calculate(self, atoms: Any, properties: Any, system_changes: Any) -> None:
        super().calculate(atoms, properties, system_changes)
        energy, forces = self._function(atoms.positions / BOHR)
        self.results = {"energy": energy * HARTREE, "free_energy": energy * HARTREE, "forces": forces * FORCE}


class Relaxation:
    """A restart feeds the saved points to a new optimiser, which rebuilds its state whatever ASE keeps inside."""

    def __init__(self, system: System, settings: RelaxSettings, surface: Surface) -> None:
        self.system, self.settings, self.surface = system, settings, surface
        self.points: list[Point] = []
        self._first = 0  # the point at which the present optimiser started
        self._next = 0

    def largest_force(self, point: Point) -> float:
        """On any atom, along the directions that are free; eV/Å."""
        return float(np.linalg.norm(point.forces * self.system.movable, axis=1).max()) * FORCE

    @property
    def converged(self) -> bool:
        return bool(self.points) and self.largest_force(self.points[-1]) < self.settings.max_force

    def _evaluate(self, positions: Array) -> tuple[float, Array]:
        if self._next == len(self.points):
            self.points.append(Point(positions, *self.surface(positions)))
        elif not np.allclose(positions, self.points[self._next].positions, rtol=0, atol=1e-6):
            raise _Diverged
        point, self._next = self.points[self._next], self._next + 1
        return point.energy, point.forces * self.system.movable

    def run(self) -> Iterator[Point]:
        """Each new point, until the forces are small or relax.steps is reached."""
        while not self.converged and len(self.points) <= self.settings.steps:
            self._next, known = self._first, len(self.points)
            start = self.points[self._first].positions if self.points else self.system.positions
            atoms = Atoms(self.system.symbols, start * BOHR, calculator=_Callback(self._evaluate))
            kind = LBFGS if self.settings.optimizer == "lbfgs" else FIRE
            try:
                for _ in kind(atoms, logfile=None, maxstep=self.settings.max_step).irun(fmax=0, steps=10**9):
                    yield from self.points[known:]
                    known = len(self.points)
                    if self._next == known and (self.converged or known > self.settings.steps):
                        return
            except _Diverged:  # the optimiser or its settings changed: go on from the last point
                self._first = len(self.points) - 1

    def to_tree(self) -> Tree:
        columns = {name: np.array([getattr(p, name) for p in self.points]) for name in ("positions", "energy", "forces")}
        return columns | {"first": self._first}

    def load(self, tree: Mapping[str, Any]) -> None:
        self.points, self._first = list(map(Point, tree["positions"], tree["energy"].tolist(), tree["forces"])), tree["first"]


class _Diverged(Exception):
    pass
