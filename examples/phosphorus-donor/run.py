"""The donor state of phosphorus in silicon, from LCFO and from conventional DFT."""

import sys
from pathlib import Path

import numpy as np
from ase.io.cube import read_cube_data
from ase.units import Hartree

sys.path.insert(0, str(Path(__file__).parents[1]))
from study import Study, rms

study = Study(__file__)
runs = {"lcfo": study.calculate("lcfo", "lcfo", study.input())}
plan = runs["lcfo"]["plan"]
runs["conventional"] = study.conventional("conventional", study.input())
donor, orbitals, potentials = int(plan["electrons"] + 1) // 2, [], []
for axes, name in zip(study.panels(2), runs, strict=True):
    orbital, atoms = read_cube_data(study.folder / name / f"orbital_{donor}.cube")
    orbitals.append(orbital.ravel() / np.linalg.norm(orbital))
    study.dcdft(f"{name}-potential", "analyze", "potential", name, "--cube", f"{name}/potential.cube")
    potentials.append(read_cube_data(study.folder / name / "potential.cube")[0].ravel() * Hartree)
    axes.imshow(
        (orbital**2).sum(axis=2).T, origin="lower", extent=(0, atoms.cell[0, 0], 0, atoms.cell[1, 1]), cmap="magma"
    )
    axes.plot(*atoms.positions[atoms.symbols == "P"][0, :2], "c+")
    axes.set(title=name, xlabel="x [Å]", ylabel="y [Å]")
errors = np.subtract(*(run["eigenvalues"][0][0][:donor] for run in runs.values()))
study.finish(
    rms=rms(errors),
    largest=abs(errors).max(),
    donor=errors[donor - 1],
    donor_from_potential=orbitals[1] ** 2 @ (potentials[0] - potentials[1]),  # to first order
    overlap=abs(orbitals[0] @ orbitals[1]),
    functions_per_atom=runs["lcfo"]["basis_size"] / plan["atoms"],
)
