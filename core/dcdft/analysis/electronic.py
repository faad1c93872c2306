"""Analyses of checkpoints: levels, fields, and the energies of charged runs."""

import json
import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from dcdft.analysis.band_structure import band_structure
from dcdft.analysis.fermi_levels import fermi_levels_of, level_gap, named_fermi_levels
from dcdft.analysis.projected_dos import ProjectedDos, check_projection_memory
from dcdft.analysis.spectra import density_of_states
from dcdft.analysis.table import Table
from dcdft.base.arrays import Array, Tree
from dcdft.base.parallel.communicator import SERIAL
from dcdft.base.parallel.threads import blas_threads
from dcdft.base.units import AMU, BOHR, HARTREE
from dcdft.drivers.engine import Engine, make_terms, saved_density, solve
from dcdft.drivers.extended_states import check_lcfo_settings, irreducible_states
from dcdft.drivers.restart import saved_plan
from dcdft.errors import InputError, warn
from dcdft.io.checkpoint import checkpoint_at, open_checkpoint, usable_checkpoint
from dcdft.io.structure_files.frame import Frame
from dcdft.model.system import numbered_atoms
from dcdft.plan.choices import Plan
from dcdft.plan.memory_check import require_memory
from dcdft.result import partly_filled
from dcdft.terms.electric_field import ElectricField
from dcdft.terms.electrostatics import Electrostatics
from dcdft.terms.term import Density


@dataclass(frozen=True, eq=False)
class SavedRun:
    path: Path
    plan: Plan
    positions: Array
    density: Density
    results: Tree

    @classmethod
    def read(cls, path: Path) -> "SavedRun":
        """From a checkpoint, or the output folder that holds one."""
        path = usable_checkpoint(checkpoint_at(path))
        with open_checkpoint(path, verify=False) as saved:
            results, electrons = json.loads(saved.get("results", "{}")), saved["electrons"]
            if not results and (results := json.loads(saved.get("step_results", "{}"))):
                warn(
                    f"{path}: the run stopped within a step. Levels are those of the last finished step, but fields "
                    f"and bands are those of the unfinished one, whose residual is {electrons['residual']:.1e}."
                )
            if not results.get("converged"):
                raise InputError(f"{path}: its SCF has not converged. Finish the run with --restart first.")
            plan = saved_plan(saved["plan"])
            plan = plan if np.array_equal(electrons["cell"], plan.system.cell) else plan.in_cell(electrons["cell"])
            return cls(path, plan, electrons["positions"], saved_density(electrons, plan.grid), results)

    def frame(self) -> Frame:
        """The atoms and their charges, for the analyses of a run that has no trajectory."""
        system = self.plan.whole
        positions = system.positions if self.plan.embedding else self.positions
        columns = {"charges": np.array(self.results["charges"])} if "charges" in self.results else {}
        masses, cell = system.masses / AMU, system.cell * BOHR
        return Frame(list(system.symbols), positions * BOHR, masses, cell, tuple(system.periodic), columns)

    def fermi_levels(self) -> dict[str, float]:
        """`fermi_level`, which is the zero of all tables, and with a fixed magnetization that of each spin. In eV."""
        found, plan = {"fermi_level": self.results["fermi_level"]}, self.plan
        if not plan.occupier.fixes_moment:
            return found
        if "fermi_levels" in self.results:
            return found | named_fermi_levels(plan, self.results["fermi_levels"])
        if "eigenvalues" in self.results:
            levels = [np.array(row) / HARTREE for spin in self.results["eigenvalues"] for row in spin]
            return found | fermi_levels_of(plan, plan.channels, levels)
        warn(f"{self.path}: each spin has its own Fermi level, but only the higher one was kept.")
        return found

    def _require_levels(self) -> None:
        if "eigenvalues" not in self.results:
            raise InputError(f"{self.path}: this run has no states of the whole system. After DC, use 'dcdft lcfo'.")

    def gap(self) -> Table:
        self._require_levels()
        levels, occupations = (np.array(self.results[key]) for key in ("eigenvalues", "occupations"))
        return level_gap(self.plan, levels, occupations, self.fermi_levels())

    def dos(self, width: float) -> Table:
        self._require_levels()
        levels = [np.array(row) - self.results["fermi_level"] for spin in self.results["eigenvalues"] for row in spin]
        channels = self.plan.channels
        table = density_of_states(levels, [c.weight for c in channels], [c.spin for c in channels], width)
        summary = self.fermi_levels() | {"complete_up_to": min(row[-1] for row in levels)}
        return Table(table.columns, summary, table.units | dict.fromkeys(summary, "eV"))

    def projected_dos(self, by: str, atoms: str | None, up_to: float | None, width: float) -> Table:
        """By "element" or "atom", for a list such as "1,4-6", with the states up to some eV above the Fermi level."""
        chosen = None if atoms is None else _listed_atoms(atoms, len(self.plan.system))
        plan = replace(self.plan, for_levels=True)
        if up_to is not None:  # states are found up to half the cut
            lcfo = plan.settings.lcfo.model_copy(update={"energy_cut": 2 * up_to, "window": None})
            plan = replace(plan, settings=plan.settings.model_copy(update={"lcfo": lcfo}))
        check_lcfo_settings(plan)
        require_memory(plan)
        check_projection_memory(plan)
        engine = Engine(plan, SERIAL)
        with open_checkpoint(self.path, verify=False) as saved:
            engine.load(saved["electrons"])
        with blas_threads(1):
            solve(engine, thorough=False)  # a checkpoint holds the orbitals, but not their potential
            channels, operations = irreducible_states(engine)
            found = ProjectedDos.of(engine, channels, width).averaged(operations)
        return found.by_element(chosen) if by == "element" else found.by_atom(chosen)

    def field(self, kind: str) -> Array:
        """In atomic units. "electrostatic" is an electron's energy without exchange and correlation."""
        if kind in ("density", "magnetization"):
            by_spin = self.density.on_grid
            if kind == "magnetization" and len(by_spin) == 1:
                raise InputError(f"{self.path}: this run has no spin. Leave out --spin.")
            return by_spin.sum(axis=0) if kind == "density" else by_spin[0] - by_spin[1]
        if self.plan.embedding and self.plan.settings.embed.coupling == "quantum":
            raise InputError(f"{self.path}: the potential of a quantum coupling is not kept. Plot the density instead.")
        terms = make_terms(self.plan, self.positions)
        state = terms(self.density)
        if kind == "electrostatic":
            names = [name for name in (Electrostatics.name, ElectricField.name) if name in state.contributions]
            return np.sum([np.asarray(state.contributions[name].on_grid) for name in names], axis=0)
        return state.potential.on_grid.mean(axis=0)

    def bands(self, path: str | None, points: int, count: int | None) -> Table:
        terms, moment = make_terms(self.plan, self.positions), self.results.get("magnetization", 0.0)
        potential = terms(self.density).potential
        return band_structure(
            self.plan, terms.ions, potential, self.fermi_levels(), moment, path, points, count, SERIAL
        )

    def planar_average(self, kind: str, field: Array, axis: int | None) -> Table:
        """Along a cell vector (0 to 2): by default an open one, or else the longest."""
        grid = self.plan.grid
        if axis is None:
            axis = max(range(3), key=lambda a: (not grid.periodic[a], grid.plane_spacings[a] * grid.shape[a]))
        start = self.plan.origin @ grid.to_index[:, axis]
        scale, unit = (1 / BOHR**3, "1/Å³") if kind in ("density", "magnetization") else (HARTREE, "eV")
        columns = {
            "position": (start + np.arange(grid.shape[axis])) * grid.plane_spacings[axis] * BOHR,
            kind: field.mean(axis=tuple(a for a in range(3) if a != axis)) * scale,
        }
        summary = self.fermi_levels() if unit == "eV" else {"integral": grid.integrate(field)}
        units = {"position": "Å", kind: unit, "fermi_level": "eV"} | dict.fromkeys(summary.keys() - {"integral"}, "eV")
        return Table(columns, {"axis": axis + 1.0} | summary, units)


def _listed_atoms(text: str, count: int) -> set[int]:
    """The atoms, counted from 0, of a list such as "1,4-6"."""
    ranges: list[int | tuple[int, int]] = []
    for entry in text.split(","):
        if not (found := re.fullmatch(r"\s*([1-9]\d{0,8})\s*(?:-\s*([1-9]\d{0,8})\s*)?", entry)):
            raise InputError(f"--atoms {text}: '{entry}' is no atom's number. Count from 1, and write as in 1,4-6.")
        ranges.append((int(found[1]), int(found[2])) if found[2] else int(found[1]))
    return set(np.flatnonzero(numbered_atoms(ranges, count, "--atoms")).tolist())


def charged_gap(runs: list[SavedRun]) -> Table:
    """IP = E(N - 1) - E(N), EA = E(N) - E(N + 1) and their difference, from two or three runs in any order."""
    runs = sorted(runs, key=lambda run: run.plan.settings.system.charge)
    charges = np.array([run.plan.settings.system.charge for run in runs])
    if len(runs) not in (2, 3) or not np.allclose(np.diff(charges), 1):
        raise InputError(f"Give two or three runs whose charges differ by one, not charges {charges.tolist()}.")

    def identity(run: SavedRun) -> tuple:
        plan = run.plan
        return plan.system.symbols, plan.functional.name, plan.grid.shape

    for run in runs:
        pairs = zip(run.plan.pseudopotentials.values(), runs[0].plan.pseudopotentials.values(), strict=True)
        if identity(run) != identity(runs[0]) or not all(mine.resembles(first) for mine, first in pairs):
            raise InputError(
                f"{run.path} and {runs[0].path} differ in atoms, functional, grid or pseudopotentials. Make them agree."
            )
        if any(run.plan.grid.periodic):
            raise InputError(
                f"{run.path}: a charged periodic cell has no vacuum level. Run with system.periodic = false."
            )
    for run in runs:
        occupations = run.results.get("occupations")
        if occupations and partly_filled(np.array(occupations), run.plan.occupier.fixes_moment):
            warn(
                f"{run.path}: a level is partly filled, so this is the energy of an average over states, and so are "
                "the differences. For an odd number of electrons or an open shell, set system.magnetization."
            )
    removal = np.diff([run.results["free_energy"] for run in runs])
    summary = {}
    if len(runs) == 3 or charges[1] > 0:
        summary["ionisation_potential"] = removal[-1]
    if len(runs) == 3 or charges[1] <= 0:
        summary["electron_affinity"] = removal[0]
    if len(runs) == 3:
        summary["gap"] = removal[1] - removal[0]
    return Table({}, summary, dict.fromkeys(summary, "eV"))
