"""md.learn through the command, with DFT."""

import json
import signal
import subprocess
import time
from pathlib import Path

import h5py
import numpy as np
import pytest
from ase.build import bulk
from ase.io import read

from dcdft import Calculator
from dcdft.drivers import scattered
from dcdft.drivers.learning import starting
from helpers import aluminium_run, call, call_json, chain, command, overrides, rattled, soft, write_input

pytest.importorskip("featomic", reason="needs the learn extra")
LEARN = {"learn": "true", "timestep": 4, "learn_interval": 10}


def test_frames_say_who_made_them_and_a_restart_follows_the_same_path():
    run = [*aluminium_run(steps=30, **LEARN), *overrides("constraints=[{distance=[1,2], stiffness=1.0}]")]
    whole = call_json("md", *run, "-o", "whole")
    quantum = whole["quantum_steps"]
    assert quantum[:2] == [0, 1] and len(quantum) < 15
    frames, training = read("whole/trajectory.xyz", ":"), read("whole/training.xyz", ":")
    assert [each.info["step"] for each in frames if each.info["source"] == "dft"] == quantum
    assert [each.info["step"] for each in training] == quantum
    assert np.allclose(training[-1].get_forces(), frames[quantum[-1]].get_forces())
    assert np.allclose(whole["forces"], frames[-1].get_forces(), atol=1e-8)
    by_model = next(step for step in range(quantum[-2], 30) if step not in quantum)
    call("md", *run, *overrides(f"md.steps={quantum[3]}"))
    call("md", *run, "--restart", *overrides(f"md.steps={by_model}"))
    resumed = call_json("md", *run, "--restart")
    assert resumed["quantum_steps"] == quantum and len(read("run.out/training.xyz", ":")) == len(quantum)
    assert np.allclose(resumed["conserved_energies"], whole["conserved_energies"], atol=1e-4, rtol=0)
    assert f"steps by DFT              {len(quantum)}" in call("status", "run.out").stdout
    assert "md.learn was true" in call("md", *run, "--restart", "--set=md.learn=false", status=2).stderr


def test_a_model_starts_a_larger_cell_of_the_same_theory():
    run = aluminium_run(steps=20, **LEARN)
    first = call_json("md", *run)
    rattled(bulk("Al", cubic=True) * (2, 1, 1), 0.05).write("al.xyz")
    larger = [*run, *overrides("md.learn_from=run.out", "md.steps=0"), "-o", "larger"]
    found = call_json("md", *larger)
    assert 0 < found["relative_force_error"] < 0.5
    with h5py.File("larger/checkpoint.h5") as saved:
        assert saved["learning/model"].attrs["frames"] == len(first["quantum_steps"]) + 1
    for fault, message in {
        "dft.kinetic=tf-vw": "another dft.kinetic",
        "md.learn_cutoff=4": "has a cutoff of 5",
        "md.learn_from=larger": "would replace the model",
        "md.learn_from=al.xyz": "not a checkpoint",
        "md.learn=false": "acts only with md.learn",
        "run.frame_charges=true": "does not work with run.frame_charges",
    }.items():
        assert message in call("md", *larger, "--overwrite", *overrides(fault), status=2).stderr


def test_a_target_that_is_missed_is_reported():
    found = call_json("md", *aluminium_run(steps=6, learn_error=1e-5, **LEARN))
    assert any("has not reached its target" in text for text in found["warnings"])


def test_the_missing_extra_is_named(monkeypatch):
    monkeypatch.setattr(starting, "find_spec", lambda name: None)
    assert "'learn' extra" in call("md", *aluminium_run(**LEARN), status=2).stderr


@pytest.mark.slow
def test_a_killed_run_goes_on_with_its_model():
    run = [*aluminium_run(steps=25, **LEARN), *overrides("run.checkpoint_steps=7")]
    whole, trajectory = call_json("md", *run, "-o", "whole"), Path("run.out/trajectory.xyz")
    with subprocess.Popen(command("md", *run, "--set=md.steps=100000"), stderr=subprocess.DEVNULL) as process:
        while process.poll() is None and not (trajectory.exists() and "step=9 " in trajectory.read_text()):
            time.sleep(0.005)
        process.send_signal(signal.SIGKILL)
    steps = max(25, trajectory.read_text().count("step=") + 3)
    resumed = call_json("md", *run, "--restart", f"--set=md.steps={steps}")
    assert np.allclose(resumed["total_energies"][:26], whole["total_energies"], atol=2e-3, rtol=0)
    assert [each.info["step"] for each in read("run.out/training.xyz", ":")] == resumed["quantum_steps"]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::dcdft.DcdftWarning")
@pytest.mark.parametrize("reuse_within", [0.0, 9.0])
def test_a_divided_cell_learns_at_constant_pressure(reuse_within, monkeypatch):
    monkeypatch.setattr(scattered, "REUSE_WITHIN", reuse_within)
    md = {"ensemble": "npt", "learn": True, "learn_error": 0.5, "timestep": 0.3, "steps": 8}
    tables = {"domains": {"counts": [2, 1, 1]}, "dft": {"accuracy": "low"}}
    call("md", write_input(chain(2), md=md, **tables))
    found, last = json.loads(Path("run.out/results.json").read_text()), read("run.out/training.xyz")
    assert len(found["quantum_steps"]) < 8 and None not in found["pressures"]
    again = last.copy()
    again.calc = Calculator(**soft(dft={"accuracy": "low", "stress": True}))
    assert np.allclose(last.get_forces(), again.get_forces(), atol=0.05)
    assert np.allclose(last.get_stress(), again.get_stress(), atol=2e-3)
