"""The memory and the cores that control groups allow."""

import os
from pathlib import Path

import pytest

from dcdft.base.parallel import limits
from helpers import lay_out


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
