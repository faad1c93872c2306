"""Small systems with spin, k-points and exact exchange, and how Quantum ESPRESSO's pw.x solves them.

To store pw.x's results anew, run `PYTHONPATH=tests ./run python tests/methods/pw_cases.py`.
"""

import json
import subprocess
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from xml.etree import ElementTree

import numpy as np
from ase import Atoms, units
from ase.io.espresso import write_espresso_in

from dcdft.pseudo.library import read_pseudopotential
from dcdft.pseudo.upf_writer import format_upf
from helpers import DATA, SOFT, molecule, skewed

STORED = DATA / "soft-pw.json"
CUTOFF = 40  # Ry
WIDTH = 0.3  # eV
SHORTEST_SIDE = 4.0  # Å, of the molecule's box
EXCHANGE_RANGE = 0.49 * SHORTEST_SIDE  # where pw.x's spherical cut of exact exchange lies


@dataclass(frozen=True)
class Case:
    atoms: Atoms
    tables: dict  # dcdft's input
    keywords: dict  # the same for pw.x
    kpoints: tuple = (1, 1, 1)


def boxed_molecule():
    atoms = molecule()
    atoms.cell, atoms.pbc = [4.6, 4.2, SHORTEST_SIDE], True
    return atoms


TRIPLET = {"system": {"magnetization": 2}}
PW_TRIPLET = {"nspin": 2, "tot_magnetization": 2}
METAL = {"dft": {"spacing": 0.2, "smearing_width": WIDTH, "stress": True}}
PW_METAL = {"occupations": "smearing", "smearing": "fd", "degauss": WIDTH / units.Ry, "nbnd": 12, "tstress": True}
HYBRID = {"dft": {"spacing": 0.14, "xc": "pbe0", "smearing": "none", "exchange_cutoff": EXCHANGE_RANGE}}
PW_HYBRID = {"input_dft": "pbe0", "exxdiv_treatment": "vcut_spherical", "x_gamma_extrapolation": False, "ecutvcut": 0.1}
# With less smearing the triplet has several states, and pw.x stops on an unstable one.
WARM, PW_WARM = {"dft": METAL["dft"] | {"smearing_width": 0.5}}, PW_METAL | {"degauss": 0.5 / units.Ry}
CASES = {
    "spin": Case(skewed(), WARM | TRIPLET, PW_WARM | PW_TRIPLET),
    "k-points": Case(skewed(), METAL, PW_METAL, kpoints=(3, 1, 2)),
    "pbe0": Case(boxed_molecule(), HYBRID, PW_HYBRID),
    "pbe0, spin": Case(boxed_molecule(), HYBRID | TRIPLET, PW_HYBRID | PW_TRIPLET),
}


def solve_with_pw(case, folder):
    """The free energy, the forces and, if asked for, the stress: in eV and Å, with ASE's signs."""
    files = {element: f"{element}.upf" for element in set(case.atoms.symbols)}
    for element, name in files.items():
        (folder / name).write_text(format_upf(read_pseudopotential(Path(SOFT[element]), element)))
    common = {"ecutwfc": CUTOFF, "conv_thr": 1e-9, "tprnfor": True, "pseudo_dir": ".", "outdir": "."}
    kpoints = None if case.kpoints == (1, 1, 1) else case.kpoints
    with (folder / "pw.in").open("w") as file:
        write_espresso_in(file, case.atoms, common | case.keywords, files, kpts=kpoints)
    done = subprocess.run(["pw.x", "-in", "pw.in"], cwd=folder, capture_output=True, text=True, timeout=150)
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr
    output = ElementTree.parse(folder / "pwscf.xml").find("output")

    def vectors(name):
        return np.array(output.findtext(name).split(), float).reshape(-1, 3)

    results = {
        "free_energy": float(output.findtext("total_energy/etot")) * units.Hartree,
        "forces": vectors("forces") * units.Hartree / units.Bohr,
    }
    if case.keywords.get("tstress"):
        results["stress"] = -vectors("stress") * units.Hartree / units.Bohr**3
    return {name: np.round(value, 6).tolist() for name, value in results.items()}


if __name__ == "__main__":
    stored = {"source": f"Quantum ESPRESSO's pw.x, {CUTOFF} Ry, by tests/methods/pw_cases.py"}
    for name, case in CASES.items():
        with TemporaryDirectory() as folder:
            stored[name] = solve_with_pw(case, Path(folder))
    STORED.write_text(json.dumps(stored) + "\n")
