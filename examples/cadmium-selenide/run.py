"""Amorphous CdSe against domain size and buffer, and a rod's IP, EA and gap against the wall's distance."""

import sys
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1]))
from study import CONVENTIONAL, Study

study = Study(__file__)
BOHR, HARTREE = 0.529177, 27.211386
methods = "--method", "plain", "--method", "recombined"
scans = {"core": ("domains", [5.708, 7.611, 11.416]), "buffer": ("buffer", [2.854, 4.3, 5.708])}
*panels, last = study.panels(3)
numbers = {}
for axes, (name, (command, lengths)) in zip(panels, scans.items(), strict=True):
    options = [word for length in lengths for word in (f"--{name}", length * BOHR)]
    table = study.dcdft(name, "bench", command, study.input("glass"), *methods, *options)
    for method in methods[1::2]:
        numbers[f"{method}_against_{name}"] = np.array(table[f"energy_{method}"]) / HARTREE
        axes.plot(np.array(table[name]) / BOHR, numbers[f"{method}_against_{name}"], "o-", label=method)
    axes.set(xlabel=f"{name} [bohr]", ylabel="energy error [millihartree/atom]")

distances = [7, 10, 14.5] if study.size == "small" else [10, 14.5, 20, 25]
for method, changes, style in ("divided", (), "o-"), ("conventional", (CONVENTIONAL,), "x--"):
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
    last.plot(distances, rows, style, label=[f"{name}, {method}" for name in ("IP", "EA", "gap")])
    numbers[f"rod_{method}"] = rows
last.set(xlabel="distance to the wall [bohr]", ylabel="eV")
study.finish(**numbers)
