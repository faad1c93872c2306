"""Biases from PLUMED's real kernel, which the variable PLUMED_KERNEL names."""

import shutil
from contextlib import closing, contextmanager
from pathlib import Path

import numpy as np
import pytest
from ase import Atoms
from model_surfaces import assert_derivatives, crystal, needs_plumed, set_up, spread, springs, trajectory
from scipy.interpolate import CubicSpline

from dcdft.base.parallel.communicator import SERIAL
from dcdft.base.units import BOHR, BOLTZMANN, HARTREE
from dcdft.drivers.dynamics.plumed import Plumed
from dcdft.model.surface import Point
from helpers import aluminium_run, call, call_json, lay_out, overrides, run_json

UNITS = "UNITS LENGTH=A ENERGY=eV TIME=fs"
HILLS = f"""{UNITS}
d: DISTANCE ATOMS=1,2
m: METAD ARG=d SIGMA=0.15 HEIGHT=0.02 PACE=2
PRINT ARG=d,m.bias FILE=COLVAR FMT=%.8f"""


@contextmanager
def bias(atoms, text, **md):
    lay_out({"bias.dat": text})
    system, settings, _ = set_up(atoms, md=md | {"plumed": "bias.dat"})
    with closing(Plumed(system, settings.md, Path("plumed"), SERIAL)) as plumed:
        plumed.start()
        yield plumed


@needs_plumed
@pytest.mark.parametrize("periodic", [True, [True, False, True]])
def test_a_restraint_in_plumeds_units_is_the_same_as_ours(periodic):
    atoms = crystal()
    atoms.pbc = periodic
    system, _, steering = set_up(atoms, constraints=[{"distance": [1, 14], "value": 2.5, "stiffness": 2}])
    ours = steering.around(springs(system))(system.positions, system.cell)
    with bias(atoms, "d: DISTANCE ATOMS=1,14\nRESTRAINT ARG=d AT=0.25 KAPPA=19297.0664") as plumed:
        theirs = plumed(ours.unbiased)
    assert theirs.bias_energy == pytest.approx(ours.bias_energy, 1e-7)
    assert np.allclose(theirs.forces, ours.forces, atol=1e-9) and np.allclose(theirs.stress, ours.stress, atol=1e-11)


@needs_plumed
def test_a_bias_on_the_energy_and_volume_has_its_forces_and_stress():
    system = set_up(crystal())[0]
    surface = springs(system)
    with bias(crystal(), f"{UNITS}\ne: ENERGY\nv: VOLUME\nRESTRAINT ARG=e,v AT=0,520 KAPPA=0.3,0.01") as plumed:
        assert_derivatives(lambda *geometry: plumed(surface(*geometry)), system.positions, system.cell)


@needs_plumed
@pytest.mark.parametrize(
    "text",
    [HILLS, f"{UNITS}\nd: DISTANCE ATOMS=1,2\nMOVINGRESTRAINT ARG=d STEP0=0 AT0=2.9 KAPPA0=3 STEP1=100 AT1=3.6"],
    ids=["metadynamics", "steered"],
)
def test_the_work_of_a_bias_that_changes_is_kept_out_of_the_conserved_energy(text):
    md = {"timestep": 2, "steps": 100, "temperature": 600}
    with bias(crystal(), text, **md) as plumed:
        states = trajectory(crystal(), springs, [plumed], md=md)
    assert spread(states, "total_energy") > 0.2
    assert spread(states) < 2.5 * spread(trajectory(crystal(), springs, md=md))


def double_well(distances):
    """In eV, for distances in Å; and its slope."""
    x = (distances - 2) / 0.5
    return 0.08 * (x**2 - 1) ** 2, 0.08 * 4 * x * (x**2 - 1) / 0.5


def tethered_pairs(system):
    """Each pair has the double well, and its second atom is held by a spring to a third, which is fixed."""

    def surface(positions, cell):
        bonds, tethers = (positions[first::3] - positions[first + 1 :: 3] for first in (0, 1))
        lengths = np.linalg.norm(bonds, axis=1, keepdims=True)
        (energies, slopes), stiffness = double_well(lengths * BOHR), 0.5 * BOHR**2 / HARTREE
        pulls, holds = -slopes * BOHR / HARTREE * bonds / lengths, -stiffness * tethers
        forces = np.stack([pulls, holds - pulls, -holds], axis=1).reshape(-1, 3)
        return Point(positions, cell, energies.sum() / HARTREE + stiffness * (tethers**2).sum() / 2, forces)

    return surface


def weighted_histograms(samples, centres, stiffness):
    """The free energy in kT, as a polynomial, from equally many samples in each harmonic window."""
    counts, edges = np.histogram(samples, 150)
    places, counts = ((edges[1:] + edges[:-1]) / 2)[counts > 0], counts[counts > 0]
    factors, offsets = np.exp(-stiffness * (places - centres[:, None]) ** 2 / 2), np.ones(len(centres))
    for _ in range(2000):
        density = counts / (offsets @ factors)
        offsets = density.sum() / (factors @ density)
    return np.polynomial.Polynomial.fit(places, -np.log(density), 6, w=np.sqrt(counts))


def free_energy_profiles(copies, steps):
    """From constraints, from PLUMED's umbrellas, and exact; in eV, at 11 distances. Each has `copies` molecules."""
    distances, kt = np.linspace(1.4, 2.6, 11), BOLTZMANN * HARTREE * 600
    targets = np.repeat(distances, copies)
    atoms = Atoms(f"H{3 * len(targets)}", [[x, 9 * i, 0] for i, r in enumerate(targets) for x in (r + 1, 1, 0)])
    pairs = [[3 * i + 1, 3 * i + 2] for i in range(len(targets))]
    md = {"ensemble": "nvt", "thermostat": "langevin", "coupling_time": 10, "temperature": 600, "steps": steps}
    tables = {"md": md, "system": {"fixed": [second + 1 for _, second in pairs]}}

    held = trajectory(atoms, tethered_pairs, constraints=[{"distance": pair} for pair in pairs], **tables)
    forces = np.reshape([state.holding_forces for state in held[100:]], (-1, len(distances), copies))
    integrated = CubicSpline(distances, forces.mean(axis=(0, 2)) * HARTREE / BOHR).antiderivative()(distances)
    lines = [
        f"d{i}: DISTANCE ATOMS={i},{j}\nRESTRAINT ARG=d{i} AT={r} KAPPA=12"
        for (i, j), r in zip(pairs, targets, strict=True)
    ]
    with bias(atoms, "\n".join([UNITS, *lines, "PRINT ARG=(d[0-9]+) FILE=COLVAR"]), **md) as plumed:
        trajectory(atoms, tethered_pairs, [plumed], **tables)
    umbrellas = weighted_histograms(np.loadtxt("plumed/COLVAR")[100:, 1:], distances, 12 / kt)(distances) * kt
    exact = double_well(distances)[0] - 2 * kt * np.log(distances)
    return [profile - profile.mean() for profile in (integrated, umbrellas, exact)]


@needs_plumed
@pytest.mark.slow
def test_a_constrained_free_energy_profile_agrees_with_umbrella_sampling():
    constrained, umbrellas, exact = free_energy_profiles(copies=6, steps=1200)
    assert np.ptp(exact) > 0.09
    assert abs(constrained - exact).max() < 0.003
    assert abs(constrained - umbrellas).max() < 0.003


@needs_plumed
@pytest.mark.slow
def test_metadynamics_goes_on_after_a_crash_on_other_ranks():
    lay_out({"in/bias.dat": "INCLUDE FILE=parts/hills.dat", "in/parts/hills.dat": HILLS})
    run = [*aluminium_run(plumed="in/bias.dat", steps=6, timestep=2), *overrides("constraints=[{distance=[2,3]}]")]
    whole = call_json("md", *run, "-o", "whole")
    call("md", *run, *overrides("run.checkpoint_steps=4"))
    shutil.copy("run.out/checkpoint.previous.h5", "run.out/checkpoint.h5")  # of step 4, before the hill of step 6
    resumed = run_json("md", *run, "--restart", ranks=2)
    assert resumed["bias_energies"] == pytest.approx(whole["bias_energies"], abs=1e-4)
    assert max(whole["bias_energies"]) > 0.03 > 20 * np.ptp(resumed["conserved_energies"])
    for name in "HILLS", "COLVAR":
        assert np.loadtxt(f"run.out/plumed/{name}") == pytest.approx(np.loadtxt(f"whole/plumed/{name}"), abs=1e-4)
    call("md", *run, "--overwrite", *overrides("md.steps=0"))
    assert not list(Path("run.out/plumed").glob("bck*")) and not Path("run.out/plumed/HILLS").read_text()


@needs_plumed
def test_plumed_may_end_a_run_or_fail_in_it():
    lay_out({"bias.dat": f"{UNITS}\nt: TIME\nCOMMITTOR ARG=t BASIN_LL1=2.5 BASIN_UL1=9"})
    assert call_json("md", *aluminium_run(plumed="bias.dat"))["steps"] == 3
    lay_out({"bias.dat": f"{UNITS}\nt: TIME\nMETAD ARG=t SIGMA=0.1 HEIGHT=0 PACE=9 GRID_MIN=-1 GRID_MAX=2.5"})
    failed = call_json("md", *aluminium_run(plumed="bias.dat"), "--overwrite", status=1)
    assert (failed["steps"], failed["converged"]) == (2, False)


@needs_plumed
@pytest.mark.parametrize(("text", "named"), [("d: DISTANC ATOMS=1,2", "DISTANC"), ("DISTANCE ATOMS=1,9", "range")])
def test_a_faulty_bias_is_found_by_a_dry_run(text, named):
    lay_out({"bias.dat": text})
    message = call("md", *aluminium_run(plumed="bias.dat"), "--dry-run", status=2).stderr
    assert "bias.dat: PLUMED says" in message and named in message


def test_a_missing_kernel_or_package_is_named(monkeypatch):
    monkeypatch.setenv("PLUMED_KERNEL", "absent/libplumedKernel.so")
    lay_out({"bias.dat": HILLS})
    message = call("md", *aluminium_run(plumed="bias.dat"), status=2).stderr
    assert "set PLUMED_KERNEL" in message or "extra 'plumed'" in message
    assert not Path("run.out").exists()
