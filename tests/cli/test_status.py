"""Watching a run: dcdft status, and the results of a run that is stopped."""

import json
import shutil
from pathlib import Path

import pytest

from dcdft.io.folder_lock import locked
from dcdft_cli.runs import status
from dcdft_cli.runs.job import Job
from helpers import aluminium_run, call, call_json, overrides


def test_a_run_is_seen_running_stopped_killed_and_finished(monkeypatch):
    run, seen = aluminium_run(steps=5), []

    def poll(job):
        seen.append(status.read_status(Path("run.out")))
        return 14 * (seen[-1].get("step") == 2), False

    with monkeypatch.context() as watching:
        watching.setattr(status, "_SHORTEST_INTERVAL", 0)
        watching.setattr(Job, "poll", poll)
        stopped = call_json("md", *run, status=142)
    assert {each["state"] for each in seen} == {"running"} and seen[0]["progress"].startswith("scf")
    assert stopped == json.loads(Path("run.out/results.json").read_text())
    assert (stopped["steps"], stopped["converged"], stopped["stopped_by"]) == (2, False, "the wall-time limit")
    assert "STOPPED by the wall-time limit" in Path("run.out/report.txt").read_text()
    found = call_json("status", "run.out")
    assert (found["state"], found["step"], found["steps"]) == ("stopped", 2, 5)
    assert (found["temperature"], found["energy_drift"]) == (stopped["temperatures"][2], stopped["energy_drift"])
    assert found["seconds_left"] == pytest.approx(3 * sorted(stopped["step_seconds"])[1])
    assert "2 of 5" in call("status", "run.out").stdout

    shutil.copytree("run.out", "killed")
    Path("killed/status.json").write_text(json.dumps(seen[-1] | {"updated": 0}))
    assert call_json("status", "killed")["state"] == "killed"
    with locked(Path("killed")):
        assert call_json("status", "killed")["state"] == "running"

    assert "stopped_by" not in call_json("md", *run, "--restart")
    found = call_json("status", "run.out")
    assert (found["state"], found["step"], found["seconds_left"]) == ("finished", 5, 0)
    Path("run.out/status.json").unlink()  # as in the folder of an earlier release
    assert call_json("status", "run.out").items() >= {key: found[key] for key in ("state", "step", "time")}.items()


@pytest.mark.parametrize("command", ["scf", "md", "relax"])
def test_a_run_that_is_out_of_time_in_its_first_scf_still_reports(command):
    found = call_json(command, *aluminium_run(), *overrides("run.wall_time=1e-6"), status=142)
    assert not found["converged"] and found["stopped_by"] and Path("run.out/report.txt").exists()
    assert "stopped: by the wall-time limit" in call("status", "run.out").stdout


def test_a_run_that_does_not_converge_says_why():
    call("relax", *aluminium_run(), *overrides("relax.steps=1", "relax.max_force=1e-6"), status=3)
    found = call_json("status", "run.out")
    assert (found["state"], found["step"]) == ("not converged", 1) and "relax.steps" in found["reason"]


@pytest.mark.parametrize("text", [None, "{", "[]", '{"state": "fine"}'])
def test_a_folder_that_is_no_runs_is_refused(text):
    assert "not a folder" in call("status", "run.toml", status=2).stderr
    if text:
        Path("status.json").write_text(text)
    assert "Check the folder" in call("status", ".", status=2).stderr
