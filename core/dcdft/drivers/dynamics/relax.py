"""Geometry optimisation with ASE's optimisers, on any surface."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
from ase import Atoms
from ase.calculators.calculator import Calculator
from ase.filters import FrechetCellFilter
from ase.optimize import FIRE, LBFGS
from ase.stress import full_3x3_to_voigt_6_stress

from dcdft.base.arrays import Array, Tree
from dcdft.base.units import BOHR, FORCE, GIGAPASCAL, HARTREE, STRESS
from dcdft.model.settings import RelaxSettings
from dcdft.model.surface import Point, Surface
from dcdft.model.system import System

_SAME_PLACE = 1e-6  # bohr: a saved point this near to what the optimiser asks for is the answer
_UNLIMITED_STEPS = 10**9  # the criteria and the step limit are applied here, and not by ASE


class _Diverged(Exception):
    """The optimiser asks for other positions than the saved ones."""


class _Callback(Calculator):
    """Shows a surface to ASE, in its units. `driving` gives the forces that the optimiser is to follow."""

    implemented_properties = ["energy", "free_energy", "forces", "stress"]

    def __init__(self, evaluate: Callable[[Array, Array], Point], driving: Callable[[Point], Array]) -> None:
        super().__init__()
        self._evaluate, self._driving = evaluate, driving

    def calculate(self, atoms: Any, properties: Any, system_changes: Any) -> None:
        super().calculate(atoms, properties, system_changes)
        point = self._evaluate(atoms.positions / BOHR, np.array(atoms.cell) / BOHR)
        self.results: Tree = dict.fromkeys(["energy", "free_energy"], point.energy * HARTREE)
        self.results["forces"] = self._driving(point) * FORCE
        if point.stress is not None:
            self.results["stress"] = full_3x3_to_voigt_6_stress(point.stress * STRESS)


class Relaxation:
    """A restart feeds the saved points to a new optimiser, which rebuilds its state whatever ASE keeps inside."""

    def __init__(self, system: System, settings: RelaxSettings, surface: Surface) -> None:
        self.nested = np.zeros_like(system.movable)  # the coordinates that the surface relaxes by itself
        self.system, self.settings, self.surface = system, settings, surface
        self.points: list[Point] = []
        self._first = 0  # the point at which the present optimiser started
        self._next = 0  # the point that it will ask for next

    @property
    def _driven(self) -> Array:
        """Marks the coordinates (atoms, 3) that the optimiser moves."""
        return self.system.movable & ~self.nested

    def _driving_forces(self, first_cell: Array, point: Point) -> Array:
        """Those that the optimiser follows. It moves the atoms in its first cell, and then strains that."""
        if self.system.fixed_directions is None:
            return point.forces * self._driven
        strain = np.eye(3) if self.settings.cell == "fixed" else np.linalg.solve(first_cell, point.cell)
        unstrained = self.system.free_part(point.forces @ strain.T, first_cell)
        return unstrained @ np.linalg.inv(strain.T) * self._driven

    def largest_force(self, point: Point) -> float:
        """On any atom, along the directions that are free; eV/Å."""
        return float(np.linalg.norm(self.system.free_part(point.forces, point.cell), axis=1).max()) * FORCE

    def largest_stress(self, point: Point) -> float:
        """Of the components that the cell can relieve, against the outer pressure; GPa."""
        if self.settings.cell == "fixed" or point.stress is None:
            return 0.0
        excess = point.stress / GIGAPASCAL + self.settings.pressure * np.eye(3)
        free = {"volume": np.trace(excess) / 3, "lengths": np.diag(excess), "full": excess}[self.settings.cell]
        return float(np.abs(free).max())

    @property
    def converged(self) -> bool:
        if not self.points:
            return False
        last, settings = self.points[-1], self.settings
        return self.largest_force(last) < settings.max_force and self.largest_stress(last) < settings.max_stress

    @property
    def _finished(self) -> bool:
        return self.converged or len(self.points) > self.settings.steps

    def _evaluate(self, positions: Array, cell: Array) -> Point:
        """The next saved point, or a new one if all have been replayed."""
        if self._next == len(self.points):
            held = self.points[-1].cell if self.points else self.system.cell
            self.points.append(self.surface(positions, held if self.settings.cell == "fixed" else cell))
        point = self.points[self._next]
        self._next += 1
        mismatch = np.vstack([(positions - point.positions) * self._driven, cell - point.cell])
        if not np.allclose(mismatch, 0, atol=_SAME_PLACE):
            raise _Diverged
        return point

    def _optimiser(self) -> Any:
        settings = self.settings
        start = self.points[self._first] if self.points else self.system
        calculator = _Callback(self._evaluate, partial(self._driving_forces, start.cell))
        atoms = Atoms(self.system.symbols, start.positions * BOHR, cell=start.cell * BOHR, calculator=calculator)
        if settings.cell != "fixed":
            may_shear = settings.cell == "full"
            atoms = FrechetCellFilter(
                atoms,
                mask=[True] * 3 + [may_shear] * 3,
                hydrostatic_strain=settings.cell == "volume",
                scalar_pressure=settings.pressure * GIGAPASCAL * STRESS,
            )
        optimiser = LBFGS if settings.optimizer == "lbfgs" else FIRE
        return optimiser(atoms, logfile=None, maxstep=settings.max_step)

    def run(self) -> Iterator[Point]:
        """Each new point, until the forces are small or relax.steps is reached."""
        while not self._finished:
            self._next = self._first
            known = len(self.points)
            try:
                for _ in self._optimiser().irun(fmax=0, steps=_UNLIMITED_STEPS):
                    yield from self.points[known:]
                    known = len(self.points)
                    all_replayed = self._next == known
                    if all_replayed and self._finished:
                        return
            except _Diverged:  # another version of ASE, say
                self.start_anew()

    def start_anew(self) -> None:
        """Have the optimiser forget all but the last point."""
        self._first = len(self.points) - 1

    def to_tree(self) -> Tree:
        return {"first": self._first, "points": {str(i): point.to_tree() for i, point in enumerate(self.points)}}

    def load(self, tree: Mapping[str, Any]) -> None:
        self._first = tree["first"]
        self.points = [Point.from_tree(tree["points"][str(i)]) for i in range(len(tree["points"]))]
