"""Tells the SCF's share of a level error from LCFO's own: python tools/split_level_error.py DIVIDED CONVENTIONAL

Both are output folders of dcdft lcfo, on one grid and without spin. The first share is ⟨ψ|v_DC - v_conventional|ψ⟩.
"""

import json
import sys
from pathlib import Path

import numpy as np

from dcdft.analysis.electronic import SavedRun
from dcdft.base.units import HARTREE
from dcdft.io.checkpoint import open_checkpoint

folders = list(map(Path, sys.argv[1:]))
difference = np.subtract(*(SavedRun.read(folder).field("potential").ravel() for folder in folders)) * HARTREE
divided, exact = (json.loads((folder / "results.json").read_text()) for folder in folders)
errors, shifts = [], []
with open_checkpoint(folders[1] / "checkpoint.h5", verify=False) as saved:
    for k, occupations in enumerate(exact["occupations"][0]):
        count = np.greater(occupations, 0.5).sum()
        orbitals = saved["electrons"]["solver"]["domain_0"][f"channel_{k}"]["vectors"][:, :count]
        shifts.extend(difference @ abs(orbitals) ** 2)
        errors.extend(np.subtract(*(run["eigenvalues"][0][k][:count] for run in (divided, exact))))
for name, values in ("whole", errors), ("potential", shifts), ("rest", np.subtract(errors, shifts)):
    print(f"{name:10} {np.sqrt(np.mean(np.square(values))):.4f} eV rms; lowest level {values[0]:+.3f}")
