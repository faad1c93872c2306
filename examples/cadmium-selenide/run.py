"""Amorphous CdSe against domain size and buffer, and a rod's IP, EA and gap against the wall's distance."""

import sys
from pathlib import Path

import numpy as np
from ase.units import Bohr, Hartree

sys.path.insert(0, str(Path(__file__).parents[1]))
from study import CONVENTIONAL, Study

study = Study(__file__)
cores = [5.708, 8.562, 11.416, 17.124] if study.size == "small" else [5.708, 7.611, 11.416, 15.221, 22.832]
buffers = [2.54, 3.81, 5.71] if study.size == "small" else [2.854, 3.805, 5.708]  # whole grid planes
scans = {
    "core": ("domains", cores, ["plain"]),
    "buffer": ("buffer", buffers, ["plain", "recombined"]),
}
*panels, last = study.panels(3)
numbers = {}
for axes, (name, (command, lengths, methods)) in zip(panels, scans.items(), strict=True):
    options = [f"--{name}={length * Bohr}" for length in lengths] + [f"--method={method}" for method in methods]
    table = study.dcdft(name, "bench", command, study.input("glass"), *options)
    for method in methods:
        numbers[f"{method}_against_{name}"] = np.array(table[f"energy_{method}"]) / Hartree
        numbers[f"{method}_forces_against_{name}"] = table[f"force_{method}"]
        axes.plot(np.array(table[name]) / Bohr, numbers[f"{method}_against_{name}"], "o-", label=method)
    axes.axhline(0, color="grey", linewidth=0.5)
    axes.set(xlabel=f"{name} [bohr]", ylabel="energy error [millihartree/atom]")

distances = [7, 10, 14.5] if study.size == "small" else [10, 14.5, 20, 25]
rods = {
    "conventional": ([CONVENTIONAL], "-"),
    "plain": (["domains.method=plain", "domains.buffer=6 bohr"], "o"),
    "recombined": (["domains.method=recombined"], "x"),
}
for method, (changes, style) in rods.items():
    rows = []
    for distance in distances:
        names = [f"rod-{method}-{distance}-{charge}" for charge in (-1, 0, 1)]
        for name, charge in zip(names, (-1, 0, 1), strict=True):
            study.calculate(
                "scf", name, study.input("rod"), f"system.vacuum={distance} bohr", f"system.charge={charge}", *changes
            )
        found = study.dcdft(f"gap-{method}-{distance}", "analyze", "gap", *names)
        rows.append([found["ionisation_potential"], found["electron_affinity"], found["gap"]])
    last.set_prop_cycle(None)
    last.plot(distances, rows, style, label=[method, "_", "_"])
    numbers[f"rod_{method}"] = rows
for name, value in zip(("IP", "EA", "gap"), rows[0], strict=True):
    last.annotate(name, (distances[0], value + 0.15))
last.margins(y=0.1)
last.set(xlabel="distance to the wall [bohr]", ylabel="eV")
study.finish(**numbers)
