"""Control groups, Slurm's variables, and runs that share a folder."""

import errno
import fcntl
import os
import stat
import subprocess
import sys
from pathlib import Path

import pytest
from click.testing import CliRunner

import dcdft
from dcdft.base.parallel import launcher, limits
from dcdft.io.files import write_text
from dcdft.io.folder_lock import LOCK_NAME, locked
from dcdft_cli.main import main
from dcdft_cli.runs import job
from helpers import chain, run_json, write_input


def lay_out(files):
    for name, text in files.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(f"{text}\n")


def mount(shown_group, point, kind="cgroup2", options="rw"):
    return f"30 23 0:26 {shown_group} /sys/fs/cgroup{point} rw,nosuid shared:4 - {kind} {kind} {options}"


GROUPS = {
    "version 2, on the job": {
        "proc/self/cgroup": "0::/slurm/job_7/step_0/task_0",
        "proc/self/mountinfo": "22 1 8:1 / / rw - ext4 /dev/sda1 rw\n" + mount("/", ""),
        "sys/fs/cgroup/slurm/memory.max": 900_000_000,
        "sys/fs/cgroup/slurm/job_7/memory.max": 500_000_000,
        "sys/fs/cgroup/slurm/job_7/cpu.max": "250000 100000",
        "sys/fs/cgroup/slurm/job_7/step_0/task_0/memory.max": "max",
        "sys/fs/cgroup/slurm/job_7/step_0/task_0/cpu.max": "max 100000",
        "sys/fs/cgroup/slurm/job_8/memory.max": 1000,
    },
    "version 1, on the job": {
        "proc/self/cgroup": "5:memory:/slurm/job_7/step_0\n3:cpu,cpuacct:/batch/job_7\n0::/",
        "proc/self/mountinfo": mount("/", "/memory", "cgroup", "rw,memory")
        + "\n"
        + mount("/", "/cpu,cpuacct", "cgroup", "rw,cpu,cpuacct"),
        "sys/fs/cgroup/memory/slurm/job_7/memory.limit_in_bytes": 500_000_000,
        "sys/fs/cgroup/memory/slurm/job_7/step_0/memory.limit_in_bytes": 2**63 - 4096,
        "sys/fs/cgroup/cpu,cpuacct/batch/cpu.cfs_quota_us": 300_000,
        "sys/fs/cgroup/cpu,cpuacct/batch/cpu.cfs_period_us": 100_000,
        "sys/fs/cgroup/cpu,cpuacct/batch/job_7/cpu.cfs_quota_us": -1,
        "sys/fs/cgroup/cpu,cpuacct/batch/job_7/cpu.cfs_period_us": 100_000,
    },
    "a container that sees part of the tree": {
        "proc/self/cgroup": "0::/pods/one/work",
        "proc/self/mountinfo": mount("/pods/one", ""),
        "sys/fs/cgroup/cpu.max": "150000 50000",
        "sys/fs/cgroup/work/memory.max": 500_000_000,
    },
}


@pytest.mark.parametrize("case", GROUPS)
def test_the_tightest_limit_of_any_level_counts(case, monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    assert limits.machine_memory(Path()) == os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    assert limits.usable_cores(Path()) == 64
    lay_out(GROUPS[case])
    assert (limits.machine_memory(Path()), limits.usable_cores(Path())) == (5e8, 3)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(2))
    assert limits.usable_cores(Path()) == 2


STEP = {"SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "0"}
SHELL = STEP | {"SLURM_PTY_PORT": "40000", "SLURM_TASK_PID": "11"}
LAUNCHES = {
    "srun": (STEP | {"SLURM_PROCID": "3"}, (4, 3)),
    "by hand in a shell": (SHELL, (1, 0)),
    "in a shell with Slurm's PMI": (SHELL | {"PMI_SIZE": "4", "PMI_RANK": "0"}, (1, 0)),
    "in a container that hides the shell": (SHELL | {"SLURM_TASK_PID": "99"}, (1, 0)),
    "MPICH from a shell": (SHELL | {"PMI_SIZE": "2", "PMI_RANK": "1", "MPI_LOCALNRANKS": "2"}, (2, 1)),
    "Open MPI from a shell": (SHELL | {"OMPI_COMM_WORLD_SIZE": "2", "OMPI_COMM_WORLD_RANK": "1"}, (2, 1)),
    "srun from a shell": (SHELL | {"SLURM_TASK_PID": str(os.getpid())}, (4, 0)),
    "srun of a wrapper from a shell": (SHELL | {"SLURM_TASK_PID": "12"}, (4, 0)),
}


@pytest.mark.parametrize("case", LAUNCHES)
def test_ranks_are_counted_only_if_they_run_this_program(case, monkeypatch):
    lay_out(
        {
            "10/stat": "10 (slurmstepd) S 1 10 10 0 -1",
            "11/stat": "11 (bash) S 10 11 11 34816 11",
            "12/stat": "12 (my (own) wrapper) S 10 12 10 0 -1",
        }
    )
    variables, expected = LAUNCHES[case]
    monkeypatch.setattr(launcher, "PROCESSES", Path())
    monkeypatch.setattr(os, "environ", variables)
    assert (launcher.launched_ranks(), launcher.launched_rank()) == expected


def test_a_plain_run_starts_in_slurms_shell():
    assert run_json("scf", write_input(chain(1)), "--dry-run", env=os.environ | SHELL)["ranks"] == 1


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


def failing(number):
    def fail(*_):
        raise OSError(number, os.strerror(number))

    return fail


def test_a_file_system_with_no_locks_gets_a_warning(monkeypatch):
    monkeypatch.setattr(fcntl, "flock", failing(errno.ENOSYS))
    with pytest.warns(dcdft.DcdftWarning, match="has no locks"), locked(Path()):
        pass


@pytest.mark.parametrize("answer", [None, errno.EINVAL, errno.EIO])
def test_the_folder_is_synced_after_the_rename(answer, monkeypatch):
    synced = []

    def fsync(descriptor):
        is_folder = stat.S_ISDIR(os.fstat(descriptor).st_mode)
        synced.append((is_folder, Path("note.txt").exists()))
        if is_folder and answer:
            failing(answer)()

    monkeypatch.setattr(os, "fsync", fsync)
    if answer == errno.EIO:
        with pytest.raises(dcdft.DcdftError, match="cannot be written"):
            write_text(Path("note.txt"), "text")
    else:
        write_text(Path("note.txt"), "text")
    assert synced == [(False, False), (True, True)]
