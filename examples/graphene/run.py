"""The vibrational spectrum of graphene at 300 K, next to that of an eight-atom cell."""

import sys
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1]))
from study import CONVENTIONAL, Study

study = Study(__file__)
small_cell = f"system.structure={study.inputs / 'c8.xyz'}", CONVENTIONAL
# At Γ alone, a small cell's ideal lattice is not at rest. What the atoms gain from falling goes into optical modes.
cells = {"divided": ((), True), "8 atoms": (small_cell, True), "8 atoms, not relaxed": (small_cell, False)}
(left, right), numbers = study.panels(2), {}
for label, (changes, relaxed) in cells.items():
    name = label.replace(",", "").replace(" ", "_")
    if relaxed:
        study.calculate("relax", f"{name}-relax", study.input(), *changes, "relax.max_force=0.1")
        changes = *changes, f"system.structure={name}-relax/relaxed.xyz"
    run = study.calculate("md", name, study.input(), *changes)
    memory, spectrum = (study.dcdft(f"{name}-{kind}", "analyze", kind, name) for kind in ("vacf", "vdos"))
    energies, density = np.array(spectrum["energy"]), np.array(spectrum["vdos"])
    left.plot(memory["time"], memory["vacf"], linewidth=1)
    right.plot(energies, density, label=label)
    numbers[f"{name}_shares_under_40_and_140_mev"] = [density[energies < e].sum() / density.sum() for e in (40, 140)]
    numbers[f"{name}_temperature"], numbers[f"{name}_drift"] = np.mean(run["temperatures"]), run["energy_drift"]
left.set(xlabel="time [fs]", ylabel="velocity autocorrelation")
right.set(xlabel="energy [meV]", ylabel="states/meV", xlim=(0, 260))
study.finish(**numbers)
