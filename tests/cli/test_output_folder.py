"""Runs that share a folder."""

import errno
import os
import resource
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from ase.io import read
from click.testing import CliRunner

import dcdft
from dcdft.io.folder_lock import LOCK_NAME, locked
from dcdft.io.trajectory import Trajectory
from dcdft_cli.main import main
from dcdft_cli.runs import job
from helpers import SOFT, aluminium_run, call, call_json, chain, command, lay_out, write_input


def scf(*options):
    return CliRunner().invoke(main, ["scf", "run.toml", *options], catch_exceptions=False)


def test_a_folder_in_use_is_refused_until_its_holder_is_killed():
    write_input(chain(1))
    lay_out({"run.out/report.txt": "earlier"})
    script = "from dcdft.io.folder_lock import Path, locked\nwith locked(Path('run.out')): input('locked\\n')"
    with subprocess.Popen([sys.executable, "-c", script], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        holder.stdout.readline()
        for options in [], ["--overwrite"], ["--restart"]:
            refused = scf(*options)
            assert refused.exit_code == 2
            assert f"run.out is in use by another run (process {holder.pid} " in refused.stderr
        assert scf("--dry-run").exit_code == 0
        assert Path("run.out/report.txt").read_text() == "earlier\n"
        holder.kill()
    assert Path("run.out", LOCK_NAME).exists()
    assert scf("--overwrite").exit_code == 0
    assert not Path("run.out", LOCK_NAME).exists()


def test_a_run_holds_a_new_folder_while_it_writes(monkeypatch):
    refused = []

    def try_to_lock(path, text):
        with pytest.raises(dcdft.InputError, match="in use"), locked(path.parent):
            pass
        refused.append(path.name)

    write_input(chain(1))
    monkeypatch.setattr(job, "write_text", try_to_lock)
    assert scf().exit_code == 0
    assert "results.json" in refused


def test_results_that_appear_during_planning_are_kept(monkeypatch):
    write_input(chain(1))
    monkeypatch.setattr(job, "require_memory", lambda *_: lay_out({"run.out/results.json": "{}"}))
    assert "holds an earlier run" in scf().stderr


def test_lcfo_keeps_results_whose_checkpoint_is_gone():
    lay_out({"run.out/results.json": "{}"})
    assert "holds an earlier run" in call("lcfo", write_input(chain(1)), status=2).stderr


@pytest.mark.parametrize("name", ["scf", "lcfo"])
def test_overwrite_removes_earlier_states_and_nothing_of_the_users(name):
    earlier = ["levels.txt", "orbital_lumo.cube", "results.json", "trajectory.xyz"]
    lay_out({f"run.out/{each}": "earlier" for each in [*earlier, "notes.txt", "lcfo/levels.txt"]})
    assert "lcfo stays" in call(name, write_input(chain(1)), "--overwrite").stderr
    left = [path.name for path in Path("run.out").iterdir() if path.is_file() and path.read_bytes() == b"earlier\n"]
    assert left == ["notes.txt"]


def test_overwrite_spares_the_runs_own_structure():
    arguments = aluminium_run(steps=0)[1:]
    call("md", "al.xyz", *arguments)
    assert "would delete it" in call("md", "run.out/trajectory.xyz", *arguments, "--overwrite", status=2).stderr
    assert Path("run.out/trajectory.xyz").exists()
    assert Path("run.out/checkpoint.h5").exists()


@pytest.mark.parametrize(("name", "interval"), [("scf", 1), ("relax", 1), ("md", 1), ("md", 100)])
def test_a_run_whose_folder_was_removed_keeps_out_of_the_next(monkeypatch, name, interval):
    polls, poll = iter(range(10**6)), job.Job.poll

    def replace_folder(self):
        if next(polls) == 1 if name == "scf" else Path("run.out/trajectory.xyz").exists():
            shutil.rmtree("run.out")
            lay_out({f"run.out/{LOCK_NAME}": "another run's"})
        return poll(self)

    monkeypatch.setattr(job.Job, "poll", replace_folder)
    assert "was removed" in call(name, *aluminium_run(steps=3, frame_interval=interval), status=1).stderr
    assert os.listdir("run.out") == [LOCK_NAME]


def test_a_full_disk_leaves_no_half_frame():
    trajectory, limits = Trajectory(Path("trajectory.xyz")), resource.getrlimit(resource.RLIMIT_FSIZE)
    frame = "1\n\nH 0 0 0\n" * 10**6  # so that the limit is above the size of any file that pytest writes
    trajectory.append(frame)
    resource.setrlimit(resource.RLIMIT_FSIZE, (len(frame) + 5, limits[1]))
    try:
        with pytest.raises(dcdft.DcdftError, match="make room"):
            trajectory.append(frame)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert trajectory.path.stat().st_size == len(frame)


@pytest.mark.slow
@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
def test_full_standard_streams_lose_no_result():
    arguments = command("md", *aluminium_run(steps=1), "--overwrite")
    with open("/dev/full", "w") as full:
        done = subprocess.run(arguments, stdout=full, stderr=subprocess.PIPE, text=True)
        assert done.returncode == 1
        assert done.stderr.splitlines()[-1].startswith("error: standard output cannot be written")
        assert "MD finished" in subprocess.run(arguments, stdout=subprocess.PIPE, stderr=full, text=True).stdout
    assert len(read("run.out/trajectory.xyz", ":")) == 2


@pytest.mark.parametrize("name", [os.fsdecode(b"r\xe9sultats"), "a [b] *?", "Å 水\n"])
def test_a_run_restarts_in_a_folder_of_any_name(monkeypatch, name):
    Path(name).mkdir()
    monkeypatch.chdir(name)
    shutil.copy(SOFT["Si"], "soft.gth")
    arguments = write_input(chain(1), md={"steps": 0}), "-o", name, "--set=pseudopotentials.Si=soft.gth"
    call("md", *arguments)
    assert call_json("md", *arguments, "--restart", "--set=md.steps=1")["steps"] == 1


def test_a_name_that_is_too_long_is_refused():
    assert os.strerror(errno.ENAMETOOLONG) in call("scf", write_input(chain(1)), "-o", "x" * 300, status=2).stderr
