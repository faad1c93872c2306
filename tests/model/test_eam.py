"""Embedded-atom energies and forces against ASE's and LAMMPS's."""

import shutil
import subprocess

import numpy as np
import pytest
from ase.calculators.eam import EAM

from aluminium import BUILT_IN, crystal, eam_of
from dcdft.io.eam import read_eam
from helpers import outside_folder, rattled


def test_eam_agrees_with_ase():
    atoms = rattled(crystal(2), 0.1)
    atoms.calc = EAM(potential=str(BUILT_IN))
    energy, forces = eam_of(BUILT_IN, atoms)
    assert energy == pytest.approx(atoms.get_potential_energy(), abs=1e-4)
    assert np.allclose(forces, atoms.get_forces(), atol=1e-4)


@pytest.mark.slow
def test_every_file_of_lammps_gives_lammps_energy_and_forces():
    folder = outside_folder("DCDFT_LAMMPS_POTENTIALS", "LAMMPS's potentials folder")
    program, paths = shutil.which("lmp") or pytest.skip("needs LAMMPS's lmp"), sorted(folder.glob("*.eam*"))
    assert len(paths) > 20
    for path in paths:
        elements, atoms = read_eam(path).elements, rattled(crystal(2), 0.1)
        atoms.symbols = [elements[i % len(elements)] for i in range(len(atoms))]
        atoms.write("data", "lammps-data", specorder=elements)
        style = "eam" + path.name.split(".eam")[1].replace(".", "/")
        script = (
            f"units metal\nread_data data\nmass * 1\npair_style {style}\n"
            f"pair_coeff * * {path} {' '.join(elements) * (style != 'eam')}\n"
            "dump 1 all custom 1 forces fx fy fz\ndump_modify 1 sort id format float %.10g\n"
            "run 0\nprint $(pe) file energy\n"
        )
        subprocess.run([program], input=script, text=True, check=True, capture_output=True)
        energy, forces = eam_of(path, atoms)
        limit = 1e-3 if style == "eam" else 1e-4  # LAMMPS drops the last point of these tables
        assert energy == pytest.approx(np.loadtxt("energy"), abs=limit), path
        assert np.allclose(forces, np.loadtxt("forces", skiprows=9), atol=limit), path
