"""The nudged elastic band: on a model surface whose saddle is known, and as a command."""

import json
import signal
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from ase.constraints import FixAtoms
from ase.io import read

from dcdft.api import plan_for
from dcdft.base.units import BOHR, FORCE, HARTREE
from dcdft.drivers.paths.band import Band
from dcdft.drivers.paths.first_path import first_path
from dcdft.model.study_settings import NebSettings
from dcdft.model.surface import Point
from dcdft.plan.memory import estimate_memory
from dcdft.plan.teams import in_teams
from dcdft_cli.runs.interrupts import Interrupts
from helpers import call, call_json, in_box, molecule, overrides, run, soft, write_input

pytestmark = pytest.mark.filterwarnings("ignore:The cell is too small", "ignore:The number of electrons")


class CurvedValley:
    """E = (x² - 1)² + x³/3 - x + 4 (y + (x² - 1)/2)² in eV and Å. Its minima are at x = ±1, its saddle at x = -1/4."""

    barrier = (15 / 16) ** 2 - 1 / 192 + 1 / 4 - 2 / 3
    path = np.linspace([[-1.0, 0, 0]], [[1.0, 0, 0]], 6) / BOHR

    def __init__(self):
        self.system, self.solved = plan_for(Atoms("H2", [[0, 0, 0], [1, 0, 0]]), soft()).system, 0
        self.system = replace(self.system, symbols=("H",), movable=np.ones((1, 3), bool))

    def point(self, positions):
        x, y, _ = positions[0] * BOHR
        aside = y + (x**2 - 1) / 2
        energy = (x**2 - 1) ** 2 + x**3 / 3 - x + 4 * aside**2
        slope = np.array([[(4 * x + 1) * (x**2 - 1) + 8 * aside * x, 8 * aside, 0]])
        return Point(positions, self.system.cell, energy / HARTREE, -slope / FORCE)

    def solve(self, path):
        self.solved += 1
        return list(map(self.point, path))

    def band(self, tree=None, **settings):
        band = Band(self.system, NebSettings(max_force=0.002, **settings), self.path, self.solve)
        if tree:
            band.load(tree)
        list(band.run())
        return band


@pytest.mark.parametrize("optimizer", ["bfgs", "fire"])
def test_the_highest_image_climbs_to_the_saddle(optimizer):
    band = CurvedValley().band(optimizer=optimizer)
    top = band.points[band.highest]
    assert band.converged and np.allclose(top.positions * BOHR, [-1 / 4, 15 / 32, 0], atol=2e-3)
    assert (top.energy - band.points[0].energy) * HARTREE == pytest.approx(CurvedValley.barrier, abs=1e-5)


def test_without_climbing_the_images_are_evenly_spaced():
    band = CurvedValley().band(climb=False)
    gaps = np.linalg.norm(np.diff([point.positions[0] for point in band.points], axis=0), axis=1)
    assert band.converged and np.ptp(gaps) < 0.02


def test_a_band_that_is_continued_takes_the_same_steps():
    whole, parts = CurvedValley(), CurvedValley()
    expected, continued = whole.band(), parts.band(parts.band(steps=9).to_tree())
    assert (continued.steps, parts.solved) == (expected.steps, whole.solved)
    assert np.allclose(continued.to_tree()["positions"], expected.to_tree()["positions"])
    other = parts.band(parts.band(steps=9).to_tree(), optimizer="fire")  # its steps are not the saved ones
    assert other.converged and other.steps > 9


def path_between(start, end, **neb):
    end.write("end.xyz")
    plan = plan_for(start, soft(system={"units": "angstrom"}, neb={"final": "end.xyz"} | neb))
    return first_path(plan.settings, plan.system) * BOHR


def test_an_atom_takes_the_short_way_through_a_face_of_the_cell():
    start, end = in_box("SiH"), in_box("SiH")
    start.positions[1], end.positions[1] = [2, 0.5, 0], [2, 4.5, 0]
    assert np.allclose(path_between(start, end, images=1, interpolation="linear")[:, 1, 1], [0.5, 0, -0.5])
    start.positions[1] = [2, 1.5, 0]
    start.write("via.xyz")
    start.positions[1] = [2, 2.5, 0]
    start.write("via.xyz", append=True)
    start.positions[1] = [2, 0.5, 0]
    assert np.allclose(path_between(start, end, images=3, via="via.xyz")[:, 1, 1], [0.5, 1.5, 2.5, 3.5, 4.5])


def test_a_molecule_keeps_its_bonds_and_is_not_turned():
    start, end = molecule(), molecule()
    end.set_angle(1, 0, 2, 170)
    straight = path_between(start, end)
    end.rotate(100, [1, 2, 3])
    end.translate([4, 0, 1])
    path = path_between(start, end)
    assert np.allclose(path, straight, atol=1e-4)
    linear = path_between(start, end, interpolation="linear")
    shrinking = [start.get_distance(0, 2) - np.linalg.norm(each[3, 2] - each[3, 0]) for each in (path, linear)]
    assert 0 <= shrinking[0] < shrinking[1]


def test_in_a_large_cell_the_atoms_near_the_hop_make_way():
    start = bulk("Al", cubic=True) * 4
    vacancy = start.pop(0).position
    end = start.copy()
    end.positions[0] = vacancy
    bends = (path_between(start, end, images=1) - path_between(start, end, images=1, interpolation="linear"))[1]
    nearest = start.get_distances(0, np.argsort(-np.linalg.norm(bends, axis=1))[:4], mic=True)
    assert abs(bends).max() > 0.01 and np.allclose(nearest, 4.05 / np.sqrt(2))


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda end: None, "the same structure"),
        (lambda end: end.pop(), "has 2 atoms"),
        (lambda end: end.set_chemical_symbols("SiHSi"), "atom 3 is Si"),
        (lambda end: end.set_cell([7, 7, 8]), "its cell"),
        (lambda end: end.translate([0, 0.5, 0]), "atom 1 is fixed"),
        (lambda end: end.set_positions(end.positions[[0, 2, 1]]), "overlap"),
        (lambda end: end.info.update(charge=1), "charge"),
    ],
)
def test_a_faulty_far_end_is_refused(change, words):
    end = in_box("SiH2", 7)
    change(end)
    end.write("end.xyz")
    source = write_input(in_box("SiH2", 7), neb={"final": "end.xyz", "images": 1}, system={"fixed": [1]})
    assert words in call("neb", source, "--dry-run", status=2).stderr


def test_the_box_and_the_memory_are_those_of_the_whole_path():
    end = molecule()
    end.positions[1] *= 3
    end.write("end.xyz")
    source = write_input(molecule(), neb={"final": "end.xyz"}, system={"units": "angstrom"})
    single, band = (call_json(command, source, "--dry-run") for command in ("scf", "neb"))
    assert np.trace(band["cell"]) > np.trace(single["cell"]) + 2
    assert call_json("neb", source, "--dry-run", "--set=neb.images=9")["memory_per_rank"] > band["memory_per_rank"]


def test_teams_are_as_many_as_speed_and_memory_allow():
    plan = plan_for(bulk("Si", cubic=True) * 2, {})
    shared = [in_teams(plan, 5, True, ranks, 1) for ranks in (1, 2, 5, 20)]
    assert [(each.teams, each.orbital_sets) for each in shared] == [(1, 5), (1, 5), (5, 1), (5, 1)]
    limit = 8 * estimate_memory(in_teams(plan, 64, False, 8, 1), 8) / 1e9
    tight = replace(
        plan, settings=plan.settings.model_copy(update={"run": type(plan.settings.run)(memory=0.99 * limit)})
    )
    assert in_teams(tight, 64, False, 8, 8).teams == 4


def hop(images):
    """Of a soft hydrogen atom, between two like places in a fixed frame."""
    atoms = Atoms("AlH", [[0, 0, 0], [0, 1.5, 1.5]], cell=[3, 3, 3], pbc=True, constraint=FixAtoms([0]))
    end = atoms.copy()
    end.positions[1, 0] += 3
    end.write("end.xyz")
    return write_input(atoms, neb={"final": "end.xyz", "images": images}, dft={"accuracy": "low"})


def test_the_command_finds_the_barrier_that_symmetry_dictates():
    found = call_json("neb", hop(2), "--set=neb.max_force=0.01")
    frames, saddle = read("run.out/trajectory.xyz", ":"), read("run.out/saddle.xyz")
    assert np.allclose([frame.get_potential_energy() for frame in frames], found["energies"])
    assert np.allclose(saddle.positions[1], [1.5, 1.5, 1.5], atol=0.02) and Path("run.out/path.png").exists()
    saddle.positions[1] = [1.5, 1.5, 1.5]
    top = call_json("scf", write_input(saddle, "top", dft={"accuracy": "low"}))
    assert found["barrier"] == pytest.approx(top["free_energy"] - found["energies"][0], abs=1e-3)
    assert call_json("analyze", "gap", "run.out")["fermi_level"] == found["fermi_level"]
    again = call_json("neb", "run.toml", "--restart", "--set=neb.max_force=0.01")
    assert (again["energies"], again["steps"]) == (found["energies"], found["steps"])
    tighter = call_json("neb", "run.toml", "--restart", *overrides("neb.max_force=0.01", "scf.tolerance=1e-5"))
    assert tighter["residual"] < 1e-5 < found["residual"]
    saddle.write("end.xyz")
    assert "another path" in call("neb", "run.toml", "--restart", status=2).stderr


def test_an_image_that_fails_is_named_and_the_run_can_go_on():
    assert "The first end: The SCF" in call("neb", hop(1), "--set=scf.max_iterations=2", status=3).stderr
    assert call_json("neb", "run.toml", "--restart")["converged"]


@pytest.mark.slow
def test_a_signal_and_other_ranks_change_nothing(monkeypatch):
    whole = call_json("neb", hop(2), "-o", "whole", "--set=neb.steps=4", status=3)
    with monkeypatch.context() as patch:
        signals = iter([0] * 29 + [signal.SIGTERM.value])  # within the first path
        patch.setattr(Interrupts, "poll", lambda *_: (next(signals), False))
        call("neb", "run.toml", status=128 + signal.SIGTERM)
    assert "2 teams" in run("neb", "run.toml", "--restart", "--set=neb.steps=3", ranks=2, status=3).stderr
    call("neb", "run.toml", "--restart", "--set=neb.steps=4", status=3)
    continued = json.loads(Path("run.out/results.json").read_text())
    assert continued["steps"] == 4 and np.allclose(continued["energies"], whole["energies"], atol=1e-3)
