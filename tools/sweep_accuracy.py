"""Measures how well `dft.accuracy` keeps its promise, for every potential in a folder or in the SPMS table.

    python tools/sweep_accuracy.py FOLDER|spms REFERENCES.json [--accuracy normal high] [--elements Cu Zn]

Each element is put in a rattled body-centred cube of two atoms, about one bond apart, and solved at Γ. The reference
is the same cell on a much finer grid. References are kept in the JSON file, so a second sweep, or one that was
stopped, does not compute them again. Exits with 1 if any error is over its limit.
"""

import argparse
import json
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms, units
from ase.data import atomic_numbers, covalent_radii

from dcdft.api import start_engine
from dcdft.base.units import BOHR
from dcdft.drivers.engine import solve
from dcdft.errors import DcdftWarning
from dcdft.io.inputs import settings_from_tables
from dcdft.io.structure_files.ase_atoms import frame_from_atoms
from dcdft.io.structures import system_from_atoms
from dcdft.plan.accuracy import ACCURACIES
from dcdft.plan.builder import make_plan
from dcdft.plan.choices import Plan
from dcdft.pseudo import spms
from dcdft.pseudo.library import elements_in, read_pseudopotential
from dcdft.pseudo.model import Pseudopotential

# What each accuracy promises: meV/atom, meV/Å and GPa.
LIMITS = {"normal": (15, 25, 0.5), "high": (3, 15, 0.15)}
SIDE_PER_RADIUS = 2.35  # puts the neighbours two covalent radii apart
SIDES = (2.6, 4.2)  # Å; the smallest and the largest cube
POSITIONS = [[0.03, 0.01, 0.07], [0.49, 0.55, 0.54]]
SMEARING = 0.5  # eV; wide, as Γ alone leaves degenerate levels at the Fermi level
REFERENCE_SPACING = 0.8  # over that of high accuracy
REFERENCE_XC_POINTS = 60


def plan_for(pseudo: Pseudopotential, **dft: Any) -> Plan:
    side = np.clip(SIDE_PER_RADIUS * covalent_radii[atomic_numbers[pseudo.element]], *SIDES)
    atoms = Atoms([pseudo.element] * 2, scaled_positions=POSITIONS, cell=[side] * 3, pbc=True)
    tables = {"dft": {"smearing_width": SMEARING} | dft, "domains": {"counts": [1, 1, 1]}}
    settings = settings_from_tables(tables)
    return make_plan(settings, system_from_atoms(frame_from_atoms(atoms), settings.system), {pseudo.element: pseudo})


def measure(plan: Plan) -> dict[str, Any]:
    """In the units of LIMITS."""
    engine = start_engine(plan)
    engine.want_stress()
    result = solve(engine, thorough=False)
    assert result.stress is not None
    return {
        "energy": 1000 * result.free_energy / len(plan.system),
        "forces": (1000 * result.forces).tolist(),
        "stress": (result.stress / units.GPa).tolist(),
    }


def reference(pseudo: Pseudopotential) -> dict[str, Any]:
    spacing = REFERENCE_SPACING * ACCURACIES["high"].spacing([pseudo]) * BOHR
    plan = plan_for(pseudo, accuracy="high", spacing=spacing, order=32, precision="double")
    return measure(replace(plan, xc_shape=tuple(2 * n for n in plan.grid.shape), xc_points=REFERENCE_XC_POINTS))


def errors(found: dict[str, Any], expected: dict[str, Any]) -> list[float]:
    """Of the energy, the forces and the stress: the largest component, with its sign."""
    differences = (np.subtract(found[name], expected[name]).ravel() for name in ("energy", "forces", "stress"))
    return [float(max(difference, key=abs)) for difference in differences]


def potentials(source: str) -> list[Pseudopotential]:
    if source == "spms":
        found = [spms.read_installed(path) for path in spms.installed_files().values()]
    else:
        files = [path for path in Path(source).iterdir() if path.is_file()]
        found = [read_pseudopotential(path, element) for path in files for element in elements_in(path)]
    return sorted(found, key=lambda pseudo: atomic_numbers[pseudo.element])


def main() -> bool:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("source")
    parser.add_argument("references", type=Path)
    parser.add_argument("--accuracy", nargs="*", choices=list(LIMITS), default=list(LIMITS))
    parser.add_argument("--elements", nargs="+")
    parser.add_argument("--no-stress", action="store_true", help="Take the grid of a run that asks for no stress.")
    options = parser.parse_args()
    warnings.filterwarnings("ignore", "The cell is too small for its k-points", DcdftWarning)
    references = json.loads(options.references.read_text()) if options.references.exists() else {}
    any_missed = False
    print("element accuracy spacing/Å order xc-factor xc-points  meV/atom  meV/Å  GPa")
    for pseudo in potentials(options.source):
        if options.elements and pseudo.element not in options.elements:
            continue
        if pseudo.origin not in references:
            references[pseudo.origin] = reference(pseudo)
            options.references.write_text(json.dumps(references))
        for accuracy in options.accuracy:
            plan = plan_for(pseudo, accuracy=accuracy, stress=not options.no_stress)
            energy, force, stress = found = errors(measure(plan), references[pseudo.origin])
            over = np.abs(found) > LIMITS[accuracy]
            missed = bool(over[:2].any() if options.no_stress else over.any())
            any_missed |= missed
            factor = plan.xc_shape[0] // plan.grid.shape[0]
            choices = f"{plan.filter_spacing * BOHR:.3f} {plan.grid.order} {factor} {plan.xc_points}"
            figures = f"{energy:6.1f} {abs(force):5.1f} {stress:5.2f}"
            print(f"{pseudo.element:2} {accuracy:6} {choices} {figures}{'  MISSED' if missed else ''}", flush=True)
    return any_missed


if __name__ == "__main__":
    raise SystemExit(main())
