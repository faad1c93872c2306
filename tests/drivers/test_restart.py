"""Nothing is lost, whatever ends a run."""

import json
import os
import re
import resource
import shutil
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import h5py
import numpy as np
import pytest
from ase.io import read

from helpers import DATA, call, call_json, chain, command, run, run_json, write_input

MD = {"steps": 24, "ensemble": "nvt", "thermostat": "langevin", "temperature": 800}


def started(*arguments, ranks=1):
    """A running command, once it has reported a step."""
    process = subprocess.Popen(
        command(*arguments, ranks=ranks),
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    )
    next((line for line in process.stderr if line.startswith(("md ", "scf "))), None)
    return process


def kill_all(process):
    """The launcher and its ranks, which have sessions of their own."""
    family = [process.pid]
    for pid in family:
        for children in Path(f"/proc/{pid}/task").glob("*/children"):
            with suppress(OSError):
                family += map(int, children.read_text().split())
    for pid in reversed(family):
        with suppress(ProcessLookupError):
            os.kill(pid, signal.SIGKILL)
    process.communicate()


def assert_same_trajectory(first, second, tolerance=2e-4):
    first, second = (read(f"{folder}/trajectory.xyz", ":") for folder in (first, second))
    assert [frame.info["step"] for frame in second] == [frame.info["step"] for frame in first]
    assert np.allclose([f.positions for f in first], [f.positions for f in second], atol=tolerance)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["recombined", "lean"])
def test_sigkill_at_random_moments_and_mid_write(method):
    tables = {"domains": {"counts": [3, 1, 1], "method": method}, "md": MD, "scf": {"tolerance": 1e-5}}
    # In single precision, another number of ranks moves a basis's emptiest functions, and the forces by 1 meV/Å.
    dft = {"precision": "double" if method == "recombined" else "single"}
    path = write_input(chain(3), **tables, dft=dft, run={"checkpoint_steps": 2})
    whole = call_json("md", path, "-o", "whole")
    random, folder, kills_mid_write = np.random.default_rng(0), Path("run.out"), set()
    folder.mkdir()
    for attempt, (ranks, mid_write) in enumerate([(1, True), (2, True), (1, True), (3, False), (1, False)]):
        partial = "checkpoint.h5.partial" if ranks == 1 else "checkpoint.h5.partial.*"  # while arrays are written
        for leftover in folder.glob(partial):
            leftover.unlink()
        process = started("md", path, "--restart", ranks=ranks)
        time.sleep(random.uniform(0, 3) * np.median(whole["step_seconds"]))
        while mid_write and process.poll() is None and not any(folder.glob(partial)):
            pass
        kill_all(process)
        if any(folder.glob(partial)):
            kills_mid_write.add(attempt)
        if attempt == 0:  # or every later kill would also come before the first checkpoint
            run("md", path, "--restart", "--set", "md.steps=1")
    assert kills_mid_write - {0}
    resumed = run_json("md", path, "--restart", ranks=2)
    assert resumed["times"] == whole["times"]
    assert resumed["total_energies"] == pytest.approx(whole["total_energies"], abs=2e-3)
    assert_same_trajectory("whole", "run.out")


@pytest.mark.slow
def test_signals_and_the_wall_time_each_checkpoint_and_stop():
    # A first SCF that is cut short ends elsewhere within its tolerance, and the later steps magnify that.
    path = write_input(chain(2), md=MD | {"thermostat": "nose-hoover", "steps": 60}, scf={"tolerance": 1e-5})
    call("md", path, "-o", "whole")
    Path("run.out").mkdir()
    last_reports = []
    for number, moment in (signal.SIGTERM, 2), (signal.SIGUSR1, 30), (signal.SIGINT, 23):
        script = [sys.executable, Path(__file__).with_name("signalled.py"), str(number.value), str(moment)]
        done = subprocess.run([*script, "md", path, "--restart"], capture_output=True, text=True, timeout=150)
        assert done.returncode == 128 + number, done.stderr
        assert "--restart" in done.stderr
        last_reports.append(re.findall(r"(?m)^(scf|md) ", done.stderr)[-1])
    assert last_reports == ["scf", "md", "md"]  # within the first SCF, and then along the trajectory
    assert "wall-time" in run("md", path, "--restart", "--set", "run.wall_time=0.01", status=142).stderr
    run("md", path, "--restart")
    assert_same_trajectory("whole", "run.out")


@pytest.mark.slow
def test_a_damaged_checkpoint_gives_way_to_the_one_before():
    path = write_input(chain(2), md=MD | {"steps": 8}, run={"checkpoint_steps": 2})
    call("md", path, "-o", "whole")
    call("md", path, "--set", "md.steps=6")
    with h5py.File("run.out/checkpoint.h5") as file:
        offset = file["electrons/density"].id.get_offset()
    with open("run.out/checkpoint.h5", "r+b") as file:
        file.seek(offset + 100)
        file.write(b"one bad sector")
    assert "Using the one before it" in run("md", path, "--restart").stderr
    assert_same_trajectory("whole", "run.out")
    for name in "checkpoint.h5", "checkpoint.previous.h5":
        os.truncate(f"run.out/{name}", 5000)
    assert "no usable earlier one" in call("md", path, "--restart", status=2).stderr


@pytest.mark.slow
def test_a_full_disk_leaves_the_last_checkpoint_usable():
    path = write_input(chain(2), md=MD | {"steps": 8}, run={"checkpoint_steps": 1})
    call("md", path, "-o", "whole")
    call("md", path, "--set", "md.steps=1")
    room = Path("run.out/checkpoint.h5").stat().st_size + 1000  # the next one holds more history
    failed = run(
        "md", path, "--restart", status=1, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (room, room))
    )
    assert "cannot be written" in failed.stderr
    assert "Traceback" not in failed.stderr
    run("md", path, "--restart")
    assert_same_trajectory("whole", "run.out")


def test_an_unconverged_scf_is_saved_and_continues():
    path = write_input(chain(2))
    whole, short = (
        call_json("scf", path, "-o", "whole"),
        call_json("scf", path, "--set", "scf.max_iterations=4", status=3),
    )
    resumed = run_json("scf", path, "--restart")
    assert not short["converged"]
    assert resumed["iterations"] < whole["iterations"]
    assert resumed["free_energy"] == pytest.approx(whole["free_energy"], abs=1e-4)


@pytest.mark.slow
def test_md_stops_at_an_unconverged_step_and_continues_from_the_one_before():
    path = write_input(chain(2), md=MD | {"steps": 6})
    call("md", path, "-o", "whole")
    call("md", path, "--set", "md.steps=2")
    run("md", path, "--restart", "--set", "scf.max_iterations=1", "--set", "scf.tolerance=1e-9", status=3)
    run("md", path, "--restart")
    assert_same_trajectory("whole", "run.out")


def test_another_system_is_refused_by_name_and_results_are_kept():
    path = write_input(chain(1))
    call("scf", path)
    before = Path("run.out/results.json").read_text()
    assert "--overwrite" in call("scf", path, status=2).stderr
    assert (
        "dft.smearing_width was 0.3" in call("scf", path, "--restart", "--set", "dft.smearing_width=1", status=2).stderr
    )
    moved = chain(1)
    moved.positions[1, 0] += 0.1
    for atoms, difference in (moved, "atom 2 starts 0.1"), (chain(2), "SiH2, and are now Si2H4"):
        assert difference in call("scf", write_input(atoms), "--restart", status=2).stderr
    assert Path("run.out/results.json").read_text() == before
    assert call_json("scf", path, "--overwrite")["free_energy"] != json.loads(before)["free_energy"]


@pytest.mark.slow
@pytest.mark.parametrize("folder", sorted(DATA.glob("format_*/*")), ids=lambda path: f"{path.parent.name}-{path.name}")
def test_files_of_every_released_format_continue(folder):
    shutil.copytree(folder, "case")
    shutil.copy(DATA / "soft.gth", ".")
    job = folder.name.split("-")[0]
    more = ["--set", "md.steps=4", "--set", "relax.steps=4", "--set", "relax.max_force=1e-4"]
    status = 3 if job == "relax" else 0
    fresh = call_json(job, "case/run.toml", "-o", "fresh", *more, status=status)
    resumed = run_json(job, "case/run.toml", "-o", "case/saved", "--restart", *more, status=status)
    assert resumed["free_energy"] == pytest.approx(fresh["free_energy"], abs=5e-3)
    if job in ("md", "relax"):
        assert_same_trajectory("fresh", "case/saved", 2e-3)
