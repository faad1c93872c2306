"""The pair distribution and energy conservation of liquid rubidium at 350 K."""

import sys
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1]))
from study import Study

study = Study(__file__)
# As in the paper, the velocities are first scaled every 0.08 ps.
settled = 20 if study.size == "small" else 420
scaling = "md.ensemble=nvt", "md.thermostat=rescale", "md.coupling_time=80", f"md.steps={settled}"
study.calculate("md", "scaled", study.input(), *scaling, folder="md")
run = study.calculate("md", "md", study.input())
half_cell = run["cell"][0][0] / 2
pairs = study.dcdft("rdf", "analyze", "rdf", "md", "--start", settled, "--bin", 0.15, "--r-max", half_cell)
history = study.dcdft("energy", "analyze", "energy", "md", "--start", settled)

left, right = study.panels(2)
left.plot(pairs["r"], pairs["g"])
left.set(xlabel="r [Å]", ylabel="g(r)")
for name in "total", "potential":
    energies = 1e3 * np.array(run[f"{name}_energies"]) / run["plan"]["atoms"]
    right.plot(np.array(run["times"]) / 1000, energies - energies[settled], label=name)
right.axvline(run["times"][settled] / 1000, color="grey", linestyle=":")
right.set(xlabel="time [ps]", ylabel="change of energy [meV/atom]")
study.finish(
    temperature=np.mean(run["temperatures"][settled:]),
    **{name: history[name] for name in ("drift", "fluctuation")},
    potential_fluctuation=np.std(energies[settled:]),
    **{name: pairs[name] for name in ("first_peak", "first_minimum", "coordination")},
    height=max(pairs["g"]),
)
