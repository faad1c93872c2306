"""Constraints and changing cells through the commands, with DFT."""

from pathlib import Path

import numpy as np
import pytest
from ase.build import bulk
from ase.io import read

from dcdft import Calculator, InputError
from helpers import aluminium_run, call, call_json, chain, overrides, write_input

HELD = "constraints=[{distance=[1,2]}, {angle=[1,2,3], value=62, stiffness=0.01}]"


def test_constraints_go_on_across_a_restart_and_may_be_moved():
    run = [*aluminium_run(steps=6, timestep=3), *overrides(HELD)]
    whole = call_json("md", *run, "-o", "whole")
    call("md", *run, *overrides("md.steps=3"))
    resumed = call_json("md", *run, "--restart")
    assert np.allclose(resumed["constraint_forces"], whole["constraint_forces"], atol=1e-3)
    start = read("al.xyz").get_distance(0, 1, mic=True)
    moved = call_json("md", *run, "--restart", *overrides("md.steps=9", "constraints.1.value=0.29 nm"))
    assert [values[0] for values in moved["constraint_values"]] == pytest.approx([start] * 7 + [2.9] * 3)
    assert np.ptp(moved["conserved_energies"]) < 0.02 * np.ptp(moved["potential_energies"])
    assert "means over steps 7 to 9" in Path("run.out/report.txt").read_text()
    freed = call_json("md", *run, "--restart", *overrides("md.steps=10", "constraints=[]"))
    assert freed["constraint_values"] == [*moved["constraint_values"], None]
    anew = call_json("md", "run.out/trajectory.xyz", *run[3:], *overrides("system.frame=5", "md.steps=0"))
    assert not anew["warnings"]


def test_a_scan_relaxes_from_one_value_to_the_next():
    run = [*aluminium_run(), *overrides("constraints=[{distance=[1,2], value=2.6}]", "relax.max_force=0.02")]
    near = call_json("relax", *run)
    far = call_json("relax", *run, "--restart", *overrides("constraints.1.value=2.66"))
    assert far["constraint_values"] == pytest.approx([2.66])
    slope = (far["energies"][-1] - near["energies"][-1]) / 0.06
    assert (near["constraint_forces"][0] + far["constraint_forces"][0]) / 2 == pytest.approx(slope, 0.1)


@pytest.mark.slow
def test_a_divided_cell_is_sheared_at_constant_pressure_across_a_restart():
    md = {"ensemble": "npt", "cell": "lengths", "axes": ["z"], "barostat_time": 60, "timestep": 0.5, "steps": 6}
    md["strain_rate"] = [[1e-3, 2e-3, 0], [0, 0, 0], [0, 0, 0]]
    path = write_input(chain(2), domains={"counts": [2, 1, 1]}, md=md, dft={"accuracy": "low"})
    run = [path, *overrides("constraints=[{distance=[1,2]}]")]
    call("md", *run, *overrides("md.steps=3"))
    found = call_json("md", *run, "--restart")
    assert found["cell"][0] == pytest.approx([6.4 * np.exp(3e-3), 0, 0])
    assert found["cell"][1] == pytest.approx([3.3 * 6e-3, 3.3, 0], 2e-3)
    assert np.ptp(found["constraint_values"]) < 1e-9 and np.shape(found["pressure_tensors"]) == (7, 6)
    assert np.ptp(found["conserved_energies"]) < 0.03 * np.ptp(found["total_energies"])


@pytest.mark.slow
def test_a_cell_relaxation_reports_its_cell_volume_and_stress():
    relax = {"cell": "lengths", "axes": ["z"], "max_stress": 0.5}
    found = call_json(
        "relax", write_input(bulk("Si", a=5.0), dft={"kpoints": [2, 2, 2], "accuracy": "low"}, relax=relax)
    )
    assert np.array(found["cell"])[:, :2] == pytest.approx(bulk("Si", a=5.0).cell[:, :2])
    assert found["volume"] == pytest.approx(abs(np.linalg.det(found["cell"]))) != found["volumes"][0]
    assert found["max_stress"] == pytest.approx(abs(found["stress"][2][2]) * 160.2177, 1e-4)
    report = Path("run.out/report.txt").read_text()
    assert f"{found['volume']:.4f} A^3" in report and f"{found['stress'][0][0] * 160.21766:.2f}"[:-1] in report


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (["constraints=[{distance=[1,9]}]"], "no atom 9"),
        (["constraints=[{distance=1.5}]"], "numbers of 2 atoms"),
        (["constraints=[{distance=[1,1]}]"], "twice"),
        (["constraints=[{angle=[1,2,3], value=180}]"], "on a line"),
        (["constraints=[{distance=[1,2], value=0.1}]"], "overlap"),
        (["constraints=[{distance=[1,2]}, {distance=[2,1]}]"], "not independent"),
        (["constraints=[{distance=[1,2]}]", "system.fixed=[1,2]"], "not independent"),
        (["constraints.1.value=2"], "input's 0 [[constraints]]"),
        (["constraints=[{distance=[1,2]}]", "md.ensemble=nvt", "md.thermostat_atoms=[1]"], "all of them, or none"),
        (["md.ensemble=nvt", "md.thermostat_atoms=[1]", "system.fixed=[1]"], "no atom that can move"),
        (["md.ensemble=npt", "md.strain_rate=[0,0,1e-4]", "md.axes=z"], "the barostat cannot"),
        (["md.strain_rate=[0,0,1e-4]", "system.periodic=false", "system.vacuum=5"], "md.strain_rate needs the stress"),
        (["md.schedule=[{time=5}]"], "needs a thermostat"),
        (["md.axes=w"], "not a choice"),
        (["md.plumed=absent.dat"], "absent.dat"),
    ],
)
def test_what_cannot_be_done_is_refused_before_any_work(settings, message):
    assert message in call("md", write_input(chain(1)), "--dry-run", *overrides(*settings), status=2).stderr


def test_the_calculator_refuses_what_it_would_not_apply():
    with pytest.raises(InputError, match="ASE's constraints"):
        Calculator(constraints=[{"distance": [1, 2]}])
