"""The error of LCFO's occupied levels against its three parameters, in crystalline and amorphous SiC."""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))
from study import Study, level_errors, rms

study = Study(__file__)
scans = {"reach": [1.5, 2.2, 3.0, 4.39], "overlap_cut": [1e-1, 1e-2, 1e-3, 1e-5], "energy_cut": [0.5, 1.5, 3, 6, 10.88]}
panels, numbers = study.panels(3), {}
for phase in "crystal", "glass":
    exact = study.conventional(f"{phase}-whole", study.input(phase))
    usual = study.calculate("lcfo", phase, study.input(phase))
    for axes, (key, values) in zip(panels, scans.items(), strict=True):
        runs = [
            usual
            if value in (4.39, 1e-3, 10.88)
            else study.calculate("lcfo", f"{phase}-{key}-{value}", f"{phase}/checkpoint.h5", f"lcfo.{key}={value}")
            for value in values
        ]
        numbers[f"{phase}_{key}"] = [rms(level_errors(run, exact)) for run in runs]
        numbers[f"{phase}_{key}_functions"] = [run["basis_size"] / run["plan"]["atoms"] for run in runs]
        axes.plot(values, numbers[f"{phase}_{key}"], "o-", label=phase)
        axes.set_ylim(0, 0.18)
panels[0].set(xlabel="b′ [Å]", ylabel="rms error of the occupied levels [eV]")
panels[1].set(xlabel="overlap cut", xscale="log")
panels[2].set(xlabel="energy cut [eV]")
study.finish(**numbers)
