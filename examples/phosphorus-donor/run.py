"""The donor state of phosphorus in silicon, from LCFO and from conventional DFT."""

import sys
from pathlib import Path

import numpy as np
from ase.io.cube import read_cube_data

sys.path.insert(0, str(Path(__file__).parents[1]))
from study import CONVENTIONAL, Study, level_error

study = Study(__file__)
runs = {"lcfo": study.calculate("lcfo", "lcfo", study.input())}
plan = runs["lcfo"]["plan"]
runs["conventional"] = study.calculate(
    "lcfo", "conventional", study.input(), CONVENTIONAL, f"dft.grid={plan['grid']}", "lcfo.energy_cut=1"
)
donor, orbitals = int(plan["electrons"] + 1) // 2, []
for axes, name in zip(study.panels(2), runs, strict=True):
    orbital, atoms = read_cube_data(study.folder / name / f"orbital_{donor}.cube")
    orbitals.append(orbital.ravel() / np.linalg.norm(orbital))
    axes.imshow(
        (orbital**2).sum(axis=2).T, origin="lower", extent=(0, atoms.cell[0, 0], 0, atoms.cell[1, 1]), cmap="magma"
    )
    axes.plot(*atoms.positions[atoms.symbols == "P"][0, :2], "c+")
    axes.set(title=name, xlabel="x [Å]", ylabel="y [Å]")
exact = np.array(runs["conventional"]["eigenvalues"][0][0][:donor])
errors = np.array(runs["lcfo"]["eigenvalues"][0][0][:donor]) - exact
study.finish(
    rms=level_error(runs["lcfo"], exact),
    largest=abs(errors).max(),
    donor=errors[-1],
    overlap=abs(orbitals[0] @ orbitals[1]),
)
