"""The pair distribution and energy conservation of liquid rubidium at 350 K."""

import sys
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1]))
from study import Study

study = Study(__file__)
run = study.calculate("md", "md", study.input())
settled = len(run["times"]) // 5
pairs = study.dcdft("rdf", "analyze", "rdf", "md", "--start", settled, "--bin", 0.15)

left, right = study.panels(2)
left.plot(pairs["r"], pairs["g"])
left.set(xlabel="r [Å]", ylabel="g(r)")
for name in "total", "potential":
    energies = np.array(run[f"{name}_energies"])
    right.plot(np.array(run["times"]) / 1000, 1e3 * (energies - energies[0]) / run["plan"]["atoms"], label=name)
right.set(xlabel="time [ps]", ylabel="change of energy [meV/atom]")
study.finish(
    temperature=np.mean(run["temperatures"][settled:]),
    drift=run["energy_drift"],
    first_peak=pairs["first_peak"],
    height=max(pairs["g"]),
    first_minimum=pairs["first_minimum"],
)
