"""A charged lithium vacancy in LiH: its formation energy, with Kumagai and Oba's correction, and its migration."""

import sys
from pathlib import Path

import ase.io
import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1]))
from study import Study

STATIC_DIELECTRIC = 13  # assumed; the atoms relax, so their screening counts too

study = Study(__file__)
vacancy, unit_cell, matched = study.input(), study.inputs / "crystal8.xyz", "dft.match=start"
start = study.calculate("relax", "start", vacancy)

# One unit cell stands for the perfect supercell, if its k-points are equivalent.
atoms, side = ase.io.read(study.folder / "start" / "trajectory.xyz", 0), ase.io.read(unit_cell).cell[0, 0]
mesh = [round(atoms.cell[0, 0] / side) * count for count in start["plan"]["kpoint_mesh"]]
as_crystal = f"system.structure={unit_cell}", "system.charge=0", f"dft.kpoints={mesh}"
study.calculate("scf", "perfect", vacancy, *as_crystal, matched)
accuracy = f"dft.accuracy={start['plan']['accuracy']}"
metal = study.calculate("scf", "metal", study.inputs / "lithium.toml", accuracy, matched)
options = "--dielectric", STATIC_DIELECTRIC, "--chemical-potential", f"Li={metal['zero_width_energy'] / 2:.6f}"
defect = study.dcdft("defect", "analyze", "defect", "perfect", "start", *options, "--plot", parallel=False)

# The vacancy is at the origin, and the lithium atom across a face's diagonal hops into it.
hopping = np.linalg.norm(atoms.positions - [side / 2, side / 2, 0], axis=1).argmin()
atoms.positions[hopping] = 0
ase.io.write(study.folder / "hopped.xyz", atoms, columns=["symbols", "positions"])
study.calculate("relax", "end", vacancy, "system.structure=hopped.xyz", matched)
ends = "system.structure=start/relaxed.xyz", "neb.final=end/relaxed.xyz"
path = study.calculate("neb", "path", vacancy, *ends, matched)
saddle = study.dcdft("saddle", "analyze", "defect", "perfect", "path", *options, parallel=False)

potentials, formation, migration = study.panels(3)
for name, marker, label in ("potential", "o", "DFT"), ("model", "x", "point charge"), ("difference", "+", "difference"):
    potentials.plot(defect["distance"], defect[name], marker, fillstyle="none", label=label)
potentials.axvspan(defect["radius"], 1.03 * max(defect["distance"]), color="0.93", zorder=0)
potentials.set(xlabel="distance from the vacancy [Å]", ylabel="change of the potential [V]")
fermi_levels = np.array([0, defect["gap"]])
energies = defect["formation_energy"] + defect["charge"] * fermi_levels
formation.plot(fermi_levels, energies, label="corrected")
formation.plot(fermi_levels, energies - defect["correction"], "--", label="uncorrected")
formation.set(xlabel="Fermi level above the valence band [eV]", ylabel="formation energy, Li-rich [eV]")
migration.plot(path["distances"], np.subtract(path["energies"], path["energies"][0]), "o-")
migration.set(xlabel="distance along the path [Å]", ylabel="energy [eV]")
study.finish(
    formation_energy=defect["formation_energy"],
    correction=defect["correction"],
    gap=defect["gap"],
    barrier=path["barrier"],
    corrected_barrier=saddle["formation_energy"] - defect["formation_energy"],
)
