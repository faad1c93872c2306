"""The Δ test: equations of state of elemental crystals, against those of the all-electron code WIEN2k.

Lejaeghere et al., Science 351, aad3000 (2016). Δ is the root-mean-square difference of two E(V) curves, each counted
from its minimum, between 94% and 106% of the equilibrium volume. ASE ships the crystals and WIEN2k's curves.
"""

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import spglib
from ase import Atoms, units
from ase.collections import dcdft as DELTA_CRYSTALS
from ase.utils.deltacodesdft import delta
from numpy.polynomial import Polynomial

from dcdft.analysis.table import Table
from dcdft.api import plan_for
from dcdft.base.arrays import Array, Tree
from dcdft.base.parallel.communicator import Communicator
from dcdft.base.units import BOHR
from dcdft.calculator import Calculator
from dcdft.errors import DcdftError, InputError
from dcdft.io.files import write_text
from dcdft.io.inputs import read_settings

_DEFAULTS = ("dft.accuracy=high", "dft.kpoints=auto", "dft.smearing=marzari-vanderbilt", "dft.smearing_width=0.2")
_VOLUME_RANGE = (1.06, 0.94)  # over WIEN2k's equilibrium volume
_SYMMETRY_TOLERANCE = 1e-4  # Å


class EquationOfState(NamedTuple):
    volume: float  # Å³ per atom
    modulus: float  # eV/Å³
    modulus_slope: float  # dB/dP

    @classmethod
    def fitted(cls, volumes: Array, energies: Array) -> "EquationOfState":
        """Birch and Murnaghan's, which is a cubic polynomial in x = V^(-2/3). All NaN if that has no minimum."""
        energy = Polynomial.fit(volumes ** (-2 / 3), energies, 3)
        roots = np.array(energy.deriv().roots(), complex)
        stationary = roots.real[(roots.imag == 0) & (roots.real > 0)].tolist()
        x = next((x for x in stationary if energy.deriv(2)(x) > 0), np.nan)
        curvature, third = float(energy.deriv(2)(x)), float(energy.deriv(3)(x))
        return cls(x**-1.5, 4 / 9 * curvature * x**3.5, 4 + 2 / 3 * x * third / curvature)

    @classmethod
    def of_wien2k(cls, element: str) -> "EquationOfState":
        data = DELTA_CRYSTALS.data[element]
        return cls(data["wien2k_volume"], data["wien2k_B"] * units.GPa, data["wien2k_Bp"])


def primitive_crystal(element: str) -> Any:
    """The test's crystal as ASE's Atoms, in the smallest cell that keeps its magnetic order."""
    atoms = DELTA_CRYSTALS[element]
    moments, kinds = np.unique(atoms.get_initial_magnetic_moments(), return_inverse=True)
    crystal = atoms.cell.array, atoms.get_scaled_positions(), kinds.tolist()
    primitive = spglib.find_primitive(crystal, _SYMMETRY_TOLERANCE)
    assert primitive is not None
    cell, fractions, kept = primitive
    return Atoms([element] * len(kept), scaled_positions=fractions, cell=cell, pbc=True, magmoms=moments[kept])


def _at_volume(atoms: Any, per_atom: float) -> Any:
    scaled = atoms.copy()
    scaled.set_cell(atoms.cell * (per_atom * len(atoms) / atoms.get_volume()) ** (1 / 3), scale_atoms=True)
    return scaled


@dataclass(frozen=True)
class Scan:
    """One crystal's volumes, with one grid, filter and k-point mesh for all, so that its energy is smooth."""

    element: str
    volumes: Array  # Å³ per atom, largest first
    tables: Tree
    potential: str  # where it came from

    @classmethod
    def planned(cls, element: str, count: int, tables: Tree) -> "Scan":
        """Raises whatever would keep it from running."""
        if element not in DELTA_CRYSTALS.names:
            raise InputError(f"The Δ test has no crystal of '{element}'. Choose from {' '.join(DELTA_CRYSTALS.names)}.")
        volumes = EquationOfState.of_wien2k(element).volume * np.linspace(*_VOLUME_RANGE, count)
        plan = plan_for(_at_volume(primitive_crystal(element), volumes[0]), tables)
        fixed = {"grid": plan.grid.shape, "spacing": plan.filter_spacing * BOHR, "kpoints": plan.settings.dft.kpoints}
        return cls(element, volumes, tables | {"dft": tables["dft"] | fixed}, plan.pseudopotentials[element].origin)

    def label(self, volume: float) -> str:
        """Names one energy in the record, by everything that it depends on."""
        return f"{self.element} {volume:.6f} {self.potential} {json.dumps(self.tables, sort_keys=True, default=str)}"


class Record:
    """The energies per atom that have been computed, in eV by label. With a path, they outlast the run."""

    def __init__(self, path: Path | None, comm: Communicator) -> None:
        self.energies: dict[str, float] = {}
        self._path = path if comm.rank == 0 else None
        if path and not path.parent.is_dir():
            raise InputError(f"--record {path}: its folder is missing. Choose another.")
        if path and path.exists():
            try:
                self.energies = {label: float(value) for label, value in json.loads(path.read_bytes()).items()}
            except (OSError, ValueError, TypeError, AttributeError) as error:
                raise InputError(f"--record {path}: this is no record of `bench delta`. Name another file.") from error

    def add(self, label: str, energy: float) -> None:
        self.energies[label] = energy
        if self._path:
            write_text(self._path, json.dumps(self.energies, indent=1))


def _equation_of_state(scan: Scan, record: Record, say: Callable[[str], None]) -> EquationOfState:
    crystal, calculator = primitive_crystal(scan.element), Calculator(**scan.tables)
    for volume in scan.volumes:
        if scan.label(volume) not in record.energies:
            energy = calculator.get_potential_energy(_at_volume(crystal, volume)) / len(crystal)
            record.add(scan.label(volume), energy)
            say(f"{scan.element}: {volume:.3f} A^3/atom, {energy:.5f} eV/atom")
    energies = np.array([record.energies[scan.label(volume)] for volume in scan.volumes])
    found = EquationOfState.fitted(scan.volumes, energies)
    if np.isnan(found.volume):
        raise DcdftError(f"The energy of {scan.element} has no minimum. Check its potential, or raise dft.accuracy.")
    return found


def delta_test(
    elements: Sequence[str], overrides: Sequence[str], volumes: int, record: Record, say: Callable[[str], None]
) -> Table:
    settings = read_settings(Path("crystal.xyz"), [*_DEFAULTS, *overrides])  # the file is never opened
    tables = settings.model_dump(exclude_unset=True, exclude_none=True, exclude={"system": {"structure"}})
    names = list(dict.fromkeys(element.capitalize() for element in elements or DELTA_CRYSTALS.names))
    scans = [Scan.planned(name, volumes, tables) for name in names]
    ours = np.array([_equation_of_state(scan, record, say) for scan in scans])
    theirs = np.array([EquationOfState.of_wien2k(name) for name in names])
    deltas = 1000 * np.array([delta(*first, *second) for first, second in zip(ours, theirs, strict=True)])
    columns = {
        "element": (np.array(names), ""),
        "delta": (deltas, "meV/atom"),
        "volume": (ours[:, 0], "A^3"),
        "wien2k_volume": (theirs[:, 0], "A^3"),
        "modulus": (ours[:, 1] / units.GPa, "GPa"),
        "wien2k_modulus": (theirs[:, 1] / units.GPa, "GPa"),
        "modulus_slope": (ours[:, 2], ""),
    }
    return Table.with_units(columns, mean_delta=(float(deltas.mean()), "meV/atom"))
