"""A change on a restart takes effect, or is refused."""

import shutil
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest
from ase import units
from ase.build import bulk
from ase.constraints import FixAtoms
from ase.io import read

from dcdft.base.units import HARTREE
from dcdft.drivers.born_oppenheimer import BornOppenheimer
from dcdft.drivers.restart_rules import RULES
from dcdft.io.input_keys import input_keys
from dcdft_cli.runs import moving
from helpers import aluminium_run, call, call_json, chain, in_box, overrides, write_input


def restart(command, arguments, *settings, **more):
    return call_json(command, *arguments, "--restart", *overrides(*settings), **more)


def test_every_key_has_one_rule():
    keys = [(section, key.name) for section, table in input_keys(["ELEMENT"]).items() for key in table]
    assert sorted((rule.section, key) for rule in RULES for key in rule.keys.split()) == sorted(keys)


@pytest.mark.parametrize(
    ("change", "named"),
    [
        (lambda atoms: atoms.set_initial_magnetic_moments([1, -1]), "moments"),
        (lambda atoms: atoms.set_masses([2, 2]), "masses"),
        (lambda atoms: atoms.set_velocities([[0.01, 0, 0], [-0.01, 0, 0]]), "velocities"),
        (lambda atoms: atoms.set_constraint(FixAtoms([1])), "fixed atoms"),
    ],
)
def test_a_changed_structure_file_is_refused_by_name(change, named):
    atoms = in_box("H2", 4.0)
    atoms.set_initial_magnetic_moments([1, 1])
    call("md", write_input(atoms, md={"steps": 0}))
    change(atoms)
    assert named in call("md", write_input(atoms), "--restart", status=2).stderr


@pytest.mark.parametrize(
    ("first", "then", "expected"),
    [
        ([], ["md.steps=8"], [200] * 5),
        ([], ["md.steps=8", "md.final_temperature=600"], [200, 300, 400, 500, 600]),
        ([], ["md.steps=8", "md.final_temperature=600", "md.ramp_time=2"], [200, 400, 600, 600, 600]),
        ([], ["md.steps=8", "md.temperature=600"], [200, 500, 400, 300, 200]),
        (["md.ramp_time=8"], ["md.ramp_time=8", "md.steps=8"], [600, 500, 400, 300, 200]),
    ],
)
def test_a_ramp_goes_on_from_where_it_is(first, then, expected):
    run = aluminium_run(ensemble="nvt", thermostat="rescale", coupling_time=1, temperature=1000, final_temperature=200)
    call("md", *run, *overrides("md.steps=4", *first))
    assert restart("md", run, *then)["temperatures"][4:] == pytest.approx(expected)


def test_a_new_seed_branches_the_trajectory_and_a_temperature_needs_a_thermostat():
    run = aluminium_run(ensemble="nvt", thermostat="langevin", steps=1)
    call("md", *run)
    shutil.copytree("run.out", "other")
    same, other = restart("md", run, "md.steps=2"), restart("md", [*run, "-o", "other"], "md.steps=2", "md.seed=2")
    assert abs(same["temperatures"][2] - other["temperatures"][2]) > 1
    restart("md", run, "md.steps=3", "md.ensemble=nve")
    refused = call("md", *run, "--restart", *overrides("md.ensemble=nve", "md.temperature=900"), status=2)
    assert "md.temperature was 300" in refused.stderr


@pytest.mark.slow
def test_a_barostat_can_be_turned_on_changed_and_turned_off_without_drift():
    run = [write_input(chain(1), md={"steps": 2, "timestep": 0.5, "barostat_time": 50})]
    call("md", *run)
    restart("md", run, "md.steps=4", "md.ensemble=npt")
    pressed = restart("md", run, "md.steps=6", "md.ensemble=npt", "md.pressure=5")
    assert any("pressure" in warning for warning in pressed["warnings"])
    found = restart("md", run, "md.steps=8", "md.timestep=0.25")
    assert np.ptp(found["conserved_energies"]) < 0.03 * 5 * units.GPa * found["volumes"][4]
    assert found["volumes"][8] == found["volumes"][6] != found["volumes"][2]
    assert found["times"][-1] == pytest.approx(3.5)


@pytest.mark.parametrize("offset", [0.0, 0.01])
def test_the_jump_from_another_release_is_named_and_is_no_drift(monkeypatch, offset):
    run, solve = aluminium_run(steps=3), BornOppenheimer.__call__

    def shifted(*arguments):
        point = solve(*arguments)
        return replace(point, energy=point.energy + offset)

    with monkeypatch.context() as other_release:
        other_release.setattr(moving, "source_fingerprint", lambda: 0)
        other_release.setattr(BornOppenheimer, "__call__", shifted)
        call("md", *run)
    found = restart("md", run, "md.steps=6")
    assert any("another release" in warning for warning in found["warnings"]) == bool(offset)
    assert np.ptp(found["total_energies"]) == pytest.approx(offset * HARTREE, abs=2e-3)
    assert np.ptp(found["conserved_energies"]) < 2e-3


@pytest.mark.slow
def test_a_cell_can_be_set_free_and_held_again():
    atoms = bulk("Si", a=5.0)
    atoms.positions[1] += 0.1
    run = [write_input(atoms, dft={"kpoints": [2, 2, 2], "accuracy": "low"}, relax={"max_force": 5})]
    held = call_json("relax", *run)
    freed = restart("relax", run, "relax.cell=volume", "relax.max_stress=1")
    assert not np.allclose(freed["cell"], held["cell"], atol=0.01)
    again = restart("relax", run, "relax.max_force=0.02")
    assert again["steps"] > freed["steps"]
    assert again["cell"] == freed["cell"]


@pytest.mark.parametrize("command", ["scf", "relax", "md"])
def test_new_settings_of_the_electrons_reach_the_results_of_a_finished_run(command):
    run = [write_input(chain(1), md={"steps": 1}, relax={"max_force": 50})]
    first = call_json(command, *run)
    found = restart(command, run, "dft.stress=true", "scf.tolerance=1e-7", "dft.precision=double", "dft.bands=20")
    assert found["residual"] < 1e-7
    assert np.shape(found["stress"]) == (3, 3)
    assert len(found["eigenvalues"][0][0]) >= 20
    assert found["free_energy"] == pytest.approx(first["free_energy"], abs=1e-3)


def test_frames_stay_through_changes_of_their_interval():
    run = aluminium_run(steps=3)
    call("md", *run)
    restart("md", run, "md.steps=5", "md.frame_interval=2", "scf.max_iterations=1", status=3)
    restart("md", run, "md.steps=5", "md.frame_interval=2")
    restart("md", run, "md.steps=7")
    assert [frame.info["step"] for frame in read("run.out/trajectory.xyz", ":")] == [0, 1, 2, 3, 4, 6, 7]
    assert not Path("run.out/trajectory.cut.xyz").exists()


def test_an_edited_trajectory_is_not_cut_and_additions_are_moved_aside():
    run, path = aluminium_run(steps=2), Path("run.out/trajectory.xyz")
    call("md", *run)
    written = path.read_text()
    path.write_text(edited := written.replace("Al", "Si", 1))
    assert "has been changed" in call("md", *run, "--restart", status=2).stderr
    assert path.read_text() == edited
    path.write_text(written + "my notes\n")
    assert "trajectory.cut.xyz" in restart("md", run, "md.steps=3")["warnings"][0]
    assert Path("run.out/trajectory.cut.xyz").read_text() == "my notes\n"
    assert len(read(path, ":")) == 4


@pytest.mark.parametrize(
    ("text", "damaged", "has_checksums"),
    [
        (b'"accuracy": "low"', b'"accuracy": "lov"', True),
        (b'"free_energy": -', b'"free_energy": 1', True),
        (b"Al Al", b"Al Ar", True),
        (b'"accuracy"', b'#accuracy"', False),
        (b'"PCG64"', b'\xffPCG64"', False),
    ],
)
def test_damaged_text_in_a_checkpoint_is_found(text, damaged, has_checksums):
    run, path = aluminium_run(steps=0), Path("run.out/checkpoint.h5")
    call("md", *run)
    if not has_checksums:
        with h5py.File(path, "r+") as file:
            del file.attrs["text_checksums"]
    path.write_bytes(path.read_bytes().replace(text, damaged))
    assert "damaged" in call("md", *run, "--restart", status=2).stderr


@pytest.mark.slow
@pytest.mark.parametrize("domains", [{"method": "recombined"}, {"method": "lean"}, {"tiles": [3, 1, 1]}], ids=str)
def test_divided_dynamics_goes_on_with_new_bands_and_a_new_time_step(domains):
    run = [write_input(chain(3), domains={"counts": [3, 1, 1]} | domains, md={"steps": 2, "timestep": 0.5})]
    call("md", *run)
    restart("md", run, "md.steps=3", "dft.bands=24")
    found = restart("md", run, "md.steps=5", "dft.bands=24", "md.timestep=0.25")
    assert np.ptp(found["conserved_energies"]) < 0.1 * np.ptp(found["potential_energies"])
