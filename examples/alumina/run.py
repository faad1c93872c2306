"""Weak scaling: three SCF iterations, with the same piece of alumina on every rank. It starts its own ranks."""

import sys
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1]))
from study import Study

study = Study(__file__)
ranks = [
    word for count in ([1, 2, 4] if study.size == "small" else [1, 8, 64, 512, 1920]) for word in ("--ranks", count)
]
axes = ["--axis", 3] if study.size == "small" else ["--axis", 3, "--axis", 1, "--axis", 2]
table = study.dcdft("weak", "bench", "weak", study.input(), "--iterations", 3, *ranks, *axes, parallel=False)

left, middle, right = study.panels(3)
for name in "iteration", "communication":
    left.plot(table["ranks"], table[name], "o-", label=name)
middle.plot(table["ranks"], table["memory"], "o-")
right.plot(table["ranks"], table["sent"], "o-")
for panel, label in (left, "s per iteration"), (middle, "GB per rank"), (right, "MB sent per rank and iteration"):
    panel.set(xlabel="ranks", ylabel=label, xscale="log", ylim=(0, 1.2 * panel.get_ylim()[1]))
    panel.set_xticks(table["ranks"], table["ranks"])
    panel.minorticks_off()
study.finish(**{name: np.array(table[name]) for name in ("iteration", "communication", "efficiency", "memory", "sent")})
