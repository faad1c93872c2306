"""Oxygen on Al(111): its adsorption energy, with and without matched grids, and its vibrations."""

import sys
from pathlib import Path

import ase.io
import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1]))
from study import Study

study = Study(__file__)
surface, oxygen, matched = study.input(), study.inputs / "oxygen.toml", "dft.match=covered"

# The system with every element goes first, and the others take its discretisation.
covered = study.calculate("relax", "covered", surface)
slab = ase.io.read(study.folder / "covered" / "trajectory.xyz", 0)
ase.io.write(study.folder / "clean.xyz", slab[:-1], columns=["symbols", "positions"])
clean = study.calculate("relax", "clean", surface, "system.structure=clean.xyz", matched)
molecule = study.calculate("relax", "molecule", oxygen, matched)
own_grid = study.calculate("scf", "clean-unmatched", surface, "system.structure=clean/relaxed.xyz")

adsorbed = study.calculate("vibrations", "covered-modes", surface, "system.structure=covered/relaxed.xyz", matched)
free = study.calculate("vibrations", "molecule-modes", oxygen, "system.structure=molecule/relaxed.xyz", matched)

adsorption = covered["free_energy"] - clean["free_energy"] - molecule["free_energy"] / 2
corrections = {
    "zero-point\nenergy": adsorbed["zero_point_energy"] - free["zero_point_energy"] / 2,
    "error without\ndft.match": clean["free_energy"] - own_grid["free_energy"],
}
left, right = study.panels(2)
left.bar(list(corrections), 1e3 * np.array(list(corrections.values())), width=0.5)
left.axhline(0, color="k", linewidth=0.7)
left.set(ylabel="change [meV]", title=f"adsorption energy {adsorption:.2f} eV")
right.stem(adsorbed["frequencies"], adsorbed["infrared_intensities"], basefmt=" ")
right.set(xlabel="wave number [cm⁻¹]", ylabel="infrared intensity [km/mol]", xlim=(0, 800))
study.finish(
    adsorption_energy=adsorption,
    **dict(zip(("zero_point_correction", "error_without_match"), corrections.values(), strict=True)),
    frequencies=adsorbed["frequencies"],
    infrared_intensities=adsorbed["infrared_intensities"],
    molecule_frequency=free["frequencies"][-1],
    work_function_change=covered["work_functions"][1] - clean["work_functions"][1],
)
