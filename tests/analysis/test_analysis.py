"""Each analysis against an analytic case or an independent tool."""

import json
import os
import signal
from itertools import count
from pathlib import Path

import numpy as np
import pytest
from ase import Atoms, units
from ase.build import bulk
from ase.calculators.singlepoint import SinglePointCalculator
from ase.io import write
from ase.io.cube import read_cube_data
from ase.neighborlist import neighbor_list
from click.testing import CliRunner

from dcdft.base.units import BOHR, HARTREE
from dcdft_cli.main import main
from dcdft_cli.runs.interrupts import Interrupts
from helpers import call, call_json, chain, run, solve, write_input

RANDOM = np.random.default_rng(0)


def analyze(*arguments):
    done = CliRunner().invoke(main, ["analyze", *map(str, arguments), "--json"], catch_exceptions=False)
    assert done.exit_code == 0, done.stderr
    return {key: np.array(value) for key, value in json.loads(done.stdout).items()}


def trajectory(positions, symbols, velocities=None, cell=(10, 10, 10)):
    frames = [Atoms(symbols, x, cell=cell, pbc=True, info={"time": 2.0 * i}) for i, x in enumerate(positions)]
    for i, frame in enumerate(frames):
        frame.wrap()
        if velocities is not None:
            frame.set_velocities(velocities[i] / units.fs)
    write("t.xyz", frames)
    return frames


def test_rdf_of_rock_salt_and_of_a_gas():
    bulk("NaCl", "rocksalt", 5.62).repeat(4).write("t.xyz")
    table = analyze("rdf", "t.xyz", "--r-max", 5)
    at = np.searchsorted(table["r"], [3.3, 4.4])
    assert table["n_Na-Cl"][at].tolist() == [6, 6]
    assert table["n_Na-Na"][at].tolist() == [0, 12]
    assert (table["first_peak"], table["coordination"]) == pytest.approx((2.81, 6), abs=0.03)
    frames = trajectory(RANDOM.random((20, 200, 3)) * 10, "Si50O150")
    table = analyze("rdf", "t.xyz", "--bin", 0.5)
    assert np.allclose([table[name][3:] for name in ("g", "g_O-Si", "g_O-O")], 1, atol=0.07)
    assert table["n"][5] == pytest.approx(np.mean([len(neighbor_list("i", frame, 3.0)) for frame in frames]) / 200)


def test_structure_factor_of_a_crystal_a_gas_and_a_dimer():
    bulk("Al", a=4.0, cubic=True).write("t.xyz")
    table = analyze("sq", "t.xyz", "--q-max", 3.3, "--bin", 0.01)
    assert table["q"] == pytest.approx(np.pi / 2 * np.sqrt([1, 2, 3, 4]))
    assert table["S"] == pytest.approx([0, 0, 4, 4], abs=1e-9)
    trajectory(RANDOM.random((20, 50, 3)) * 10, "Ar50")
    assert np.allclose(analyze("sq", "t.xyz", "--bin", 1)["S"][2:], 1, atol=0.08)
    Atoms("N2", [[0, 0, 0], [0, 0, 1.1]]).write("t.xyz")
    table = analyze("sq", "t.xyz")
    assert table["S"] == pytest.approx(1 + np.sin(1.1 * table["q"]) / (1.1 * table["q"]))


@pytest.mark.parametrize("with_velocities", [True, False])
def test_oscillators_give_a_cosine_and_a_line_at_their_frequency(with_velocities):
    omega, times = 2 * np.pi / 80, 2.0 * np.arange(600)
    phases = omega * times[:, None, None] + np.arange(24).reshape(8, 3) * np.pi / 12
    trajectory(0.1 * np.sin(phases), "Si8", 0.1 * omega * np.cos(phases) if with_velocities else None)
    table = analyze("vacf", "t.xyz", "--lags", 100)
    assert np.allclose(table["vacf"], np.cos(omega * table["time"]), atol=1e-4)
    table = analyze("vdos", "t.xyz")
    assert table["energy"][table["vdos"].argmax()] == pytest.approx(4135.67 / 80, abs=0.6)
    assert np.trapezoid(table["vdos"], table["energy"]) == pytest.approx(1)


def test_a_wrapped_random_walk_has_its_diffusion_constant():
    trajectory(RANDOM.normal(0, 0.3, (400, 150, 3)).cumsum(axis=0), "Ar150")
    assert analyze("msd", "t.xyz", "--lags", 20)["diffusion"] == pytest.approx(0.1 * 0.3**2 / (2 * 2.0), 0.05)
    assert analyze("msd", "t.xyz", "--lags", 10, "--every", 2, "--timestep", 4)["diffusion"] == pytest.approx(
        0.1 * 0.3**2 / 8, 0.05
    )


@pytest.mark.slow
def test_drift_from_a_pipe_with_a_plot():
    frames = trajectory(np.zeros((10, 4, 3)), "Ar4", RANDOM.normal(0, 0.01, (10, 4, 3)))
    for frame in frames:
        frame.calc = SinglePointCalculator(frame, energy=4e-6 * 7 * frame.info["time"] - frame.get_kinetic_energy())
    write("t.xyz", frames)
    output = run("analyze", "energy", "-", "--plot", "e.png", input=Path("t.xyz").read_text()).stdout
    assert float(output.split("drift[meV/atom/ps] =")[1].split()[0]) == pytest.approx(7, abs=1e-3)
    assert np.loadtxt(output.splitlines()).shape == (10, 4)
    assert Path("e.png").read_bytes().startswith(b"\x89PNG")


def test_uneven_times_are_refused():
    frames = trajectory(np.zeros((6, 1, 3)), "Ar")
    write("t.xyz", frames[:3] + frames[4:])
    assert "not evenly spaced" in call("analyze", "msd", "t.xyz", status=2).stderr


def test_dos_density_and_bands_of_a_checkpoint():
    atoms = chain(1)
    result = call_json("scf", write_input(atoms, dft={"kpoints": [2, 1, 1]}))
    table = analyze("dos", "run.out", "--broadening", 0.05)
    assert np.trapezoid(table["dos"] / (1 + np.exp(table["energy"] / 0.3)), table["energy"]) == pytest.approx(
        6, abs=0.02
    )
    table = analyze("density", "run.out", "--cube", "n.cube", "--axis", 3)
    density, read_back = read_cube_data("n.cube")
    assert np.allclose(read_back.positions, atoms.positions, atol=1e-5)
    assert density.mean() * atoms.get_volume() / BOHR**3 == pytest.approx(6, 1e-4)
    assert np.allclose(density.mean(axis=(0, 1)) / BOHR**3, table["density"], rtol=1e-4)
    table = analyze("bands", "run.out", "--path", "GY", "--points", 2, "--count", 3)  # Y: the middle-sized axis
    bands = np.array([table[f"band_{n}"] for n in (1, 2, 3)]).T + result["fermi_level"]
    assert np.allclose(bands, np.array(result["eigenvalues"])[0, :, :3], atol=2e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The cell is too small")
def test_bands_of_a_divided_run_equal_the_whole_ones():
    dft = {"grid": [24, 9, 8], "kpoints": [1, 2, 1]}
    call("scf", write_input(chain(3), dft=dft, domains={"counts": [3, 1, 1], "basis_error": 1e-4}))
    table, whole = analyze("bands", "run.out", "--path", "GY", "--points", 2, "--count", 8), solve(chain(3), dft=dft)
    bands = np.array([table[f"band_{n}"] for n in range(1, 9)]).T
    assert np.allclose(bands, whole.eigenvalues[0, :, :8] - whole.fermi_level, atol=5e-3)


@pytest.mark.slow
def test_charged_runs_give_the_gap_and_a_coulomb_tail():
    energies = {}
    for charge in 1, 0, -1:
        path = write_input(Atoms("Si"), f"q{charge}", system={"charge": charge, "vacuum": 6})
        energies[charge] = call_json("scf", path)["free_energy"]
    table = analyze("gap", "q0.out", "q1.out", "q-1.out/checkpoint.h5")
    assert table["ionisation_potential"] == pytest.approx(energies[1] - energies[0])
    assert table["gap"] == pytest.approx(energies[1] + energies[-1] - 2 * energies[0])
    assert table["ionisation_potential"] > table["electron_affinity"] > 0
    analyze("potential", "q1.out", "--electrostatic", "--cube", "v.cube")
    assert read_cube_data("v.cube")[0][0, 0, 0] * HARTREE == pytest.approx(-14.3996 / (6 * np.sqrt(3)), 1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The cell is too small")
def test_the_folder_of_a_run_that_stopped_within_a_step(monkeypatch):
    path, looks, poll = write_input(chain(1), md={"steps": 50}), count(), Interrupts.poll
    first_scf = call_json("scf", path, "-o", "scf.out")

    def poll_after_signal(interrupts, settings):
        if next(looks) == first_scf["iterations"] + 1:  # after the first iteration of step 1
            os.kill(os.getpid(), signal.SIGTERM)
        return poll(interrupts, settings)

    monkeypatch.setattr(Interrupts, "poll", poll_after_signal)
    call("md", path, status=143)
    assert "stopped within a step" in call("analyze", "density", "run.out").stderr
    assert analyze("dos", "run.out")["fermi_level"] == pytest.approx(first_scf["fermi_level"], abs=0.01)
    assert analyze("coordination", "run.out")["mean_Si-H"] > 0
