"""Band bending in the local density of states of an InGaN/GaN superlattice."""

import sys
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1]))
from study import Study, level_errors, rms

study = Study(__file__)
runs = {"lcfo": study.calculate("lcfo", "lcfo", study.input())}
runs["conventional"] = study.conventional("conventional", study.input())
(left, right), plan, slopes = study.panels(2), runs["lcfo"]["plan"], {}
for name in runs:
    table = np.loadtxt(study.folder / name / "ldos.txt")
    energies, ldos = table[:, 0], table[:, 1:]
    heights = (np.arange(ldos.shape[1]) + 0.5) * plan["cell"][2][2] / ldos.shape[1]
    if name == "lcfo":
        left.pcolormesh(heights, energies, np.sqrt(ldos), cmap="magma")
    # The nitrogen 2s band lies apart from all others, so its centre follows the bending.
    deep = energies < -9.5
    centres = energies[deep] @ ldos[deep] / ldos[deep].sum(axis=0)
    right.plot(heights, centres, "o-", label=name)
    halves = zip(np.split(heights, 2), np.split(centres, 2), strict=True)
    slopes[f"{name}_slopes"] = [np.polyfit(z[2:-2], levels[2:-2], 1)[0] for z, levels in halves]
left.set(xlabel="z [Å]; InGaN, then GaN", ylabel="energy - Fermi level [eV]", ylim=(-4, 4))
right.set(xlabel="z [Å]", ylabel="centre of the N 2s band [eV]")
errors = level_errors(*runs.values())
study.finish(
    rms=rms(errors), largest=abs(errors).max(), functions_per_atom=runs["lcfo"]["basis_size"] / plan["atoms"], **slopes
)
