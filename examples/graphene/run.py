"""The vibrational spectrum of graphene at 300 K, next to that of an eight-atom cell."""

import sys
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1]))
from study import CONVENTIONAL, Study

study = Study(__file__)
cells = {"divided": (), "8 atoms": (f"system.structure={study.inputs / 'c8.xyz'}", CONVENTIONAL)}
(left, right), shares, temperatures = study.panels(2), [], []
for label, changes in cells.items():
    name = label.replace(" ", "-")
    run = study.calculate("md", name, study.input(), *changes)
    lags = 2 * len(run["times"]) // 3
    memory, spectrum = (
        study.dcdft(f"{name}-{kind}", "analyze", kind, name, "--lags", lags) for kind in ("vacf", "vdos")
    )
    energies, density = np.array(spectrum["energy"]), np.array(spectrum["vdos"])
    left.plot(memory["time"], memory["vacf"], label=label)
    right.plot(energies, density / np.trapezoid(density, energies), label=label)
    shares.append([density[energies < edge].sum() / density.sum() for edge in (50, 140)])
    temperatures.append(np.mean(run["temperatures"]))
left.set(xlabel="time [fs]", ylabel="velocity autocorrelation")
right.set(xlabel="energy [meV]", ylabel="states/meV", xlim=(0, 240))
study.finish(shares_under_50_and_140_mev=shares, temperatures=temperatures)
