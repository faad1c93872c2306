"""The ASE calculator."""

from typing import Any

import numpy as np
from ase.calculators import calculator as ase_calculator
from ase.stress import full_3x3_to_voigt_6_stress

from dcdft.api import start_engine
from dcdft.arrays import Array
from dcdft.born_oppenheimer import BornOppenheimer
from dcdft.engine import Engine
from dcdft.errors import InputError, StepFailed
from dcdft.io.inputs import settings_from_tables
from dcdft.io.structures import frame_from_atoms, system_from_atoms
from dcdft.planning import make_plan
from dcdft.result import Result
from dcdft.settings import EmbedSettings
from dcdft.system import System

_LARGEST_STRAIN = 0.05  # beyond this, the grid is chosen anew


class Calculator(ase_calculator.Calculator):
    """Kohn-Sham DFT for ASE. Keywords are the input file's tables, as dictionaries.

        atoms.calc = dcdft.Calculator(dft={"xc": "pbe", "accuracy": "high"}, domains={"counts": [2, 2, 2]})

    Each geometry starts from the orbitals of the one before. `energy` is the free energy, whose derivative
    the forces are. `result` holds the last Result.
    """

    implemented_properties = ["energy", "free_energy", "forces", "stress", "magmom"]

    def __init__(self, **tables: dict[str, Any]) -> None:
        self._surface: BornOppenheimer | None = None
        self.result: Result | None = None
        super().__init__()
        self.set(**tables)

    def set(self, **tables: Any) -> dict[str, Any]:
        if settings_from_tables(dict(self.parameters) | tables, "Calculator").embed != EmbedSettings():
            raise InputError("An input with [embed] runs through `dcdft embed`.")
        changed = super().set(**tables)
        if changed:
            self._surface = None
            self.reset()
        return changed

    def calculate(
        self, atoms: Any = None, properties: Any = ("energy",), system_changes: Any = ase_calculator.all_changes
    ) -> None:
        super().calculate(atoms, properties, system_changes)
        settings = settings_from_tables(dict(self.parameters), "Calculator")
        system = system_from_atoms(frame_from_atoms(self.atoms), settings.system)
        if self._surface is None or not self._can_continue(self._surface.engine, system):
            self._surface = BornOppenheimer(start_engine(make_plan(settings, system)), history=1)
        if "stress" in properties:
            self._surface.engine.want_stress()
        self._surface(system.positions, system.cell)
        self.result = result = self._surface.result
        assert result is not None
        self.results = {"energy": result.free_energy, "free_energy": result.free_energy, "forces": result.forces}
        self.results["magmom"] = result.magnetization or 0.0
        if result.stress is not None:
            self.results["stress"] = full_3x3_to_voigt_6_stress(result.stress)

    @staticmethod
    def _can_continue(engine: Engine, system: System) -> bool:
        first = engine.first_plan.system
        if (first.symbols, first.periodic) != (system.symbols, system.periodic) or (
            first.moments != system.moments
        ).any():
            return False
        if all(system.periodic):
            return bool(abs(np.linalg.solve(first.cell, system.cell) - np.eye(3)).max() < _LARGEST_STRAIN)
        try:
            engine.plan.check_clearance(system.positions)
        except StepFailed:
            return False
        # The vacuum was laid out around the first positions.
        return np.array_equal(first.cell, system.cell) and bool(abs(system.positions - first.positions).max() < 2.0)

    def _finished(self) -> Result:
        if self.result is None:
            raise ase_calculator.PropertyNotPresent("Nothing has been calculated yet.")
        return self.result

    def get_fermi_level(self) -> float:
        return self._finished().fermi_level

    def get_eigenvalues(self, kpt: int = 0, spin: int = 0) -> Array:
        result = self._finished()
        if result.eigenvalues is None and self._surface:
            self.result = result = self._surface.engine.with_levels(result)
        if result.eigenvalues is None:
            raise ase_calculator.PropertyNotPresent(
                "Plain and lean DC, and large runs in tiles, have no states of the whole system."
            )
        return result.eigenvalues[spin, kpt]
