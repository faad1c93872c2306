"""Walls, and temperature schedules."""

from pathlib import Path

import numpy as np
import pytest
from ase.io import read

from dcdft.errors import InputError
from dcdft.io.inputs import format_tables, read_settings, settings_from_tables
from helpers import aluminium_run, call, call_json, overrides

SPHERE = {"sphere": {"centre": [1, 1, 1], "radius": 1.6}, "stiffness": 2.0}
PLANE = {"plane": {"point": [0, 0, 1.9], "normal": [0, 0, 2]}, "stiffness": 2.0}


def test_a_schedule_ramps_holds_and_jumps_across_a_restart():
    stages = "[{time=2, temperature=500}, {time=2}, {time=0, temperature=900}, {time='0.003 ps', temperature=300}]"
    run = aluminium_run(ensemble="nvt", thermostat="rescale", coupling_time=1, temperature=100, schedule=stages)
    call("md", *run, *overrides("md.steps=3"))
    found = call_json("md", *run, "--restart", *overrides("md.steps=8"))
    assert found["temperatures"] == pytest.approx([100, 300, 500, 500, 900, 700, 500, 300, 300])


def test_a_wall_conserves_energy_stays_out_of_the_frames_and_may_change_on_a_restart():
    run = [*aluminium_run(steps=6, timestep=2), "--set", "walls=[{plane={point=[0,0,1.5], normal=[0,0,1]}}]"]
    call("md", *run)
    found = call_json("md", *run, "--restart", *overrides("md.steps=10", "walls.1.stiffness=4"))
    frames = read("run.out/trajectory.xyz", ":")
    depths = np.maximum([frame.positions[:, 2] - 1.5 for frame in frames], 0)
    biases = [frame.info["bias_energy"] for frame in frames]
    assert biases == pytest.approx(np.array([10] * 7 + [4] * 4) / 2 * (depths**2).sum(axis=1), abs=1e-6)
    assert np.ptp(found["conserved_energies"]) < 0.01 * np.ptp(biases[:7])
    assert np.allclose(frames[-1].get_forces(), found["forces"], atol=1e-7)
    assert frames[-1].get_potential_energy() == pytest.approx(found["free_energy"], abs=1e-6)


def test_lists_of_tables_are_written_as_they_are_read():
    tables = {"system": {"structure": "/a.xyz"}, "walls": [SPHERE, PLANE], "md": {"schedule": [{"time": 5}]}}
    Path("run.toml").write_text(format_tables(tables))
    assert read_settings(Path("run.toml")) == settings_from_tables(tables)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[walls]\nstiffness = 1", "double brackets"),
        ("[[walls]]\nstiffness = 1", "line 3: entry 1 of walls: a wall is either"),
        ("[[walls]]\nsphere = {center = [0, 0, 0], centre = [0, 0, 0], radius = 1}", "Did you mean 'centre'"),
        ("[[walls]]\nsphere = {centre = [0, 0, 0], radius = 1}\n[[walls]]\nsphere = 3", "line 5: entry 2 .* table"),
        ("[[walls]]\nplane = {point = [0, 0, 0]}", "plane.normal is missing"),
        ("[[walls]]\nplane = {point = [0, 0, 0], normal = [0, 0, 0]}", "normal is zero"),
        ("[[md.schedule]]\ntime = 1\ntemp = 3", "line 3: entry 1 of md.schedule: unknown key temp"),
        ("[md]\nschedule = [{time = -1}]", "line 4: entry 1 of md.schedule: time: must"),
    ],
)
def test_a_faulty_entry_is_named(text, message):
    Path("run.toml").write_text(f'[system]\nstructure = "a.xyz"\n{text}\n')
    with pytest.raises(InputError, match=message):
        read_settings(Path("run.toml"))
