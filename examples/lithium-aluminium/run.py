"""Hot water reacting with a cluster of lithium and aluminium: what forms, what binds to the metal, and its charge."""

import sys
from pathlib import Path

import ase.io
import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1]))
from study import Study

study = Study(__file__)
run = study.calculate("md", "md", study.input())
times = np.array(run["times"]) / 1000
# Without the metal, so that water or hydroxide counts as such whether or not it is bound.
species = study.dcdft("species", "analyze", "species", "md", "--only", "H,O", parallel=False)
late = "--start", 3 * len(times) // 4
pairs = study.dcdft("rdf", "analyze", "rdf", "md", *late, "--bin", 0.08, parallel=False)
bound = study.dcdft("coordination", "analyze", "coordination", "md", *late, parallel=False)
charges = {"Al": [], "Li": []}
for frame in ase.io.iread(study.folder / "md/trajectory.xyz"):
    for element, means in charges.items():
        means.append(frame.get_charges()[frame.symbols == element].mean())

counts, shells, oxidation = study.panels(3)
formed = [name for name in ("H2O", "HO", "H3O", "H3O2", "O", "H", "H2") if name in species]
for name in formed:
    counts.step(times, species[name], where="post", label=name)
counts.set(xlabel="time [ps]", ylabel="number")
for name in "Al-O", "Li-O", "Al-H":
    shells.plot(pairs["r"], pairs[f"g_{name}"], label=name)
shells.set(xlabel="r [Å]", ylabel="g(r) in the last quarter")
for element, means in charges.items():
    oxidation.plot(times, means, label=element)
oxidation.set(xlabel="time [ps]", ylabel="mean Hirshfeld charge [e]")
study.finish(
    **{f"final_{name}": species[name][-1] for name in formed},
    **{f"neighbours_{name}": bound.get(f"mean_{name}", 0) for name in ("Al-O", "Li-O", "Al-H")},
    **{f"first_and_last_charge_{element}": [means[0], means[-1]] for element, means in charges.items()},
)
