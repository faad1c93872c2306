"""Band bending in the local density of states of an InGaN/GaN superlattice."""

import sys
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1]))
from study import Study, level_error

study = Study(__file__)
run = study.calculate("lcfo", "lcfo", study.input())
exact, _ = study.levels("conventional", study.input())
table, length = np.loadtxt(study.folder / "lcfo" / "ldos.txt"), run["plan"]["cell"][2][2]
energies, ldos = table[:, 0], table[:, 1:]
heights = (np.arange(ldos.shape[1]) + 0.5) * length / ldos.shape[1]
# The nitrogen 2s band lies apart from all others, so its centre follows the bending.
deep = energies < -9.5
centres = energies[deep] @ ldos[deep] / ldos[deep].sum(axis=0)

left, right = study.panels(2)
left.pcolormesh(heights, energies, np.sqrt(ldos), cmap="magma")
left.set(xlabel="z [Å]; InGaN, then GaN", ylabel="energy - Fermi level [eV]", ylim=(-4, 4))
right.plot(heights, centres, "o-")
right.set(xlabel="z [Å]", ylabel="centre of the N 2s band [eV]")
study.finish(
    rms=level_error(run, exact), bending=np.ptp(centres), functions_per_atom=run["basis_size"] / run["plan"]["atoms"]
)
