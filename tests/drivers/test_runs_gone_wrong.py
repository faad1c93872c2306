"""Runs that explode, drift, rest on a saddle, or are asked for absurd sizes."""

import json
from pathlib import Path

import numpy as np
import pytest
from ase import Atoms, units
from ase.build import bulk
from ase.io import read

from dcdft.base.units import BOHR, HARTREE
from dcdft.drivers.dynamics.md import Exploded, MolecularDynamics
from dcdft.drivers.dynamics.saddles import looks_symmetric, way_down
from dcdft.io.structure_files.ase_atoms import frame_from_atoms
from dcdft.io.structures import system_from_frame
from dcdft.model.settings import MdSettings, Settings, SystemSettings
from dcdft.model.surface import Point
from dcdft_cli.runs.job import Job
from helpers import aluminium_run, call, call_json, chain, overrides, write_input


def system_of(atoms, **settings):
    return system_from_frame(frame_from_atoms(atoms), SystemSettings(**settings), "test")


def morse(lengths, depth=4.5):
    """Bonds of the given lengths (atoms, atoms) in Å, and of a depth in eV."""

    def surface(positions, cell):
        offsets = positions[:, None] - positions
        distances = np.linalg.norm(offsets, axis=2) + np.diag(np.full(len(positions), np.inf))
        decay = np.exp(lengths / BOHR - distances)
        pulls = 2 * depth / HARTREE * (decay**2 - decay) / distances
        energy = depth / HARTREE * (decay**2 - 2 * decay).sum() / 2
        return Point(positions, cell, energy, np.einsum("ab,abi->ai", pulls, offsets), np.zeros((3, 3)))

    return surface


def hydrogen_states(distance, speeds=None, **md):
    atoms = Atoms("H2", [[0, 0, 0], [0, 0, distance]], cell=[9] * 3, pbc=True)
    if speeds is not None:
        atoms.set_velocities(np.array(speeds) / units.fs)
    dynamics = MolecularDynamics(system_of(atoms), MdSettings(**{"steps": 200} | md), morse(0.74))
    return list(dynamics.run(dynamics.first_state()))


@pytest.mark.parametrize("md", [{}, {"ensemble": "nvt"}, {"ensemble": "nvt", "thermostat": "langevin"}])
def test_too_long_a_step_explodes_under_any_thermostat(md):
    with pytest.raises(Exploded, match="md.timestep"):
        hydrogen_states(0.8, timestep=5, **md)


@pytest.mark.parametrize(
    ("distance", "speeds", "md"),
    [
        (2.5, None, {"temperature": 0, "timestep": 0.5}),
        (2.5, [[0, 0, 0.5], [0, 0, -0.5]], {"timestep": 0.1}),
        (0.74, None, {"ensemble": "nvt", "thermostat": "langevin", "final_temperature": 1e6, "timestep": 0.05}),
    ],
    ids=["reaction", "collision", "heating"],
)
def test_a_hot_run_is_not_taken_for_an_explosion(distance, speeds, md):
    assert max(state.temperature for state in hydrogen_states(distance, speeds, **md)) > 3e4


@pytest.mark.parametrize("md", [{}, {"ensemble": "nvt", "thermostat": "stochastic"}, {"ensemble": "npt"}])
def test_motion_of_the_whole_changes_neither_temperature_nor_pressure(md):
    thermal, common = np.array([[0.01, 0, 0.02], [-0.01, 0, -0.02]]), np.array([0.05, 0, 0])
    at_rest, moving = (hydrogen_states(0.74, thermal + each, steps=30, timestep=0.2, **md) for each in (0, common))
    for name in "temperature", "pressure", "volume":
        assert getattr(moving[-1], name) == pytest.approx(getattr(at_rest[-1], name))
    assert moving[-1].drift_energy == pytest.approx(moving[0].drift_energy)


def test_an_exploded_run_fails_and_keeps_its_earlier_steps():
    assert "exploded" in call("md", *aluminium_run(timestep=80, temperature=3000), status=1).stderr
    results = json.loads(Path("run.out/results.json").read_text())
    assert not results["converged"]
    assert len(read("run.out/trajectory.xyz", ":")) == results["steps"] + 1


@pytest.mark.parametrize("fixed", [[], [1]])
def test_a_flat_pyramid_has_a_way_down_and_the_pyramid_has_none(fixed):
    turns = 2 * np.pi / 3 * np.arange(3)
    lengths = np.full((4, 4), 1.6)
    lengths[0] = lengths[:, 0] = 1.0
    for radius, height in (0.945, 0.0), (1.6 / 3**0.5, (1 - 1.6**2 / 3) ** 0.5):
        atoms = Atoms("NH3", [[0, 0, height], *(radius * np.column_stack([np.cos(turns), np.sin(turns), 0 * turns]))])
        atoms.rotate(40, [1, 2, 0])
        system, surface = system_of(atoms, fixed=fixed), morse(lengths)
        point = surface(system.positions, system.cell)
        assert looks_symmetric(system, point)
        assert (way_down(system, point, surface) is None) == bool(height)


def test_a_structure_without_symmetry_is_not_probed():
    system = system_of(chain(2))
    assert not looks_symmetric(system, Point(system.positions, system.cell, 0.0, 0 * system.positions))


@pytest.mark.slow
def test_a_linear_molecule_that_would_bend_is_called_a_saddle():
    atoms = Atoms("SiH2", [[0, 0, 0], [0, 0, 1.5], [0, 0, -1.5]], cell=[5, 5, 7], pbc=True)
    found = call_json("relax", write_input(atoms, dft={"accuracy": "low"}))
    assert any("saddle point" in warning for warning in found["warnings"])
    assert found["free_energy"] == pytest.approx(found["energies"][-1])


@pytest.mark.parametrize(("name", "setting"), [("relax", "relax.cell=volume"), ("md", "md.ensemble=npt")])
def test_fixed_atoms_in_a_changing_cell_are_named(name, setting):
    path = write_input(chain(1), system={"fixed": [1]})
    assert "fixed atoms keep their fractional" in call(name, path, "--dry-run", *overrides(setting)).stderr


def test_a_run_of_endless_steps_starts(monkeypatch):
    monkeypatch.setattr(Job, "poll", lambda job: (14 * Path("run.out/trajectory.xyz").exists(), False))
    assert " d " in call("md", *aluminium_run(steps=10**15), status=142).stderr


def test_a_dry_run_says_that_the_run_would_not_fit():
    path = write_input(bulk("Al", cubic=True))
    assert "would refuse" in call("md", path, "--dry-run", "--set=run.memory=0.01").stderr
    assert "would refuse" not in call("md", path, "--dry-run").stderr


def integer_keys():
    for section, table in Settings.model_json_schema()["properties"].items():
        if "$ref" in table:
            for key, schema in type(getattr(Settings(), section)).model_json_schema()["properties"].items():
                if '"integer"' in (text := json.dumps(schema)):
                    yield f"{section}.{key}=" + ("[N,N,N]" if '"array"' in text else "N")


@pytest.mark.slow
@pytest.mark.parametrize("setting", [*integer_keys(), "md.timestep=N", "dft.spacing=N", "run.memory=N"])
def test_absurd_integers_work_or_are_refused(setting):
    name = section if (section := setting.split(".")[0]) in ("md", "relax", "lcfo") else "scf"
    path = write_input(chain(1), md={"steps": 1}, relax={"max_force": 50}, run={"wall_time": 0.3})
    for number in 10**6, 10**15, 10**20, -(10**20), 10**400, "9" * 5000:
        done = call(name, path, "--overwrite", *overrides(setting.replace("N", str(number))), status=(0, 2, 142))
        assert "Traceback" not in done.stderr
