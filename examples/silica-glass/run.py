"""A silica glass from its melt: the structure factor, bond angles, rings, Qⁿ and infrared spectrum."""

import sys
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1]))
from study import Study

study = Study(__file__)
run = study.calculate("md", "md", study.input())
cold = "--start", 130 if study.size == "small" else 18_000  # once the thermostat has settled at 300 K


def of_glass(analysis, *options):
    return study.dcdft(analysis, "analyze", analysis, "md", *cold, *options, parallel=False)


pairs, scattering = of_glass("rdf", "--r-max", 5, "--bin", 0.02), of_glass("sq", "--q-max", 14, "--bin", 0.3)
angles = of_glass("angles", "--bond", "Si-Si=0", "--bin", 4)
coordination, rings, qn, infrared = (of_glass(name) for name in ("coordination", "rings", "qn", "ir"))

history, diffraction, bending, loops, linking, spectrum = study.panels(3, rows=2)
history.plot(np.array(run["times"]) / 1000, run["temperatures"])
history.set(xlabel="time [ps]", ylabel="temperature [K]")
for name, label in ("S_neutron", "neutrons"), ("S_xray", "X-rays"):
    diffraction.plot(scattering["q"], scattering[name], label=label)
diffraction.set(xlabel="q [1/Å]", ylabel="S(q)")
for name in "O-Si-O", "Si-O-Si":
    bending.plot(angles["angle"], angles[name], label=name)
bending.set(xlabel="angle [degrees]", ylabel="distribution [1/degree]", xlim=(60, 180))
loops.bar(rings["size"], rings["rings"])
loops.set(xlabel="silicon atoms in a ring", ylabel="rings per silicon atom")
linking.bar(qn["n"], qn["Si"])
linking.set(xlabel="bridging oxygen atoms, n", ylabel="share of Qⁿ")
spectrum.plot(infrared["wavenumber"], infrared["absorption"])
spectrum.set(xlabel="wavenumber [1/cm]", ylabel="n α [1/cm]", xlim=(0, 1600))
study.finish(
    bond_length=pairs["r"][np.argmax(pairs["g_O-Si"])],
    coordination=coordination["mean_Si-O"],
    tetrahedral_angle=angles["mean_O-Si-O"],
    bridging_angle=angles["mean_Si-O-Si"],
    q4=qn["Si"][4],
    strongest_band=infrared["peak"],
    resolution=infrared["resolution"],
)
