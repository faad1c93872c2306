"""What Linux's control groups, as Slurm and containers set them, allow this process of the machine.

Groups nest, and a limit may sit on any level: Slurm puts it on the job, some levels above the task's own group.
"""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

ROOT = Path("/")


def _words(path: Path) -> list[list[str]]:
    """Of each line; none if the file is missing, as on systems other than Linux."""
    try:
        return [line.split() for line in path.read_text(errors="replace").splitlines()]
    except OSError:
        return []


def _own_groups(root: Path) -> dict[str, PurePosixPath]:
    """This process's group for each controller of version 1, and under "" its one group of version 2."""
    groups: dict[str, PurePosixPath] = {}
    for words in _words(root / "proc/self/cgroup"):
        _, controllers, group = " ".join(words).split(":", 2)
        groups |= dict.fromkeys(controllers.split(","), PurePosixPath(group))
    return groups


def _group_folders(controller: str, root: Path) -> Iterator[Path]:
    """The folders of this process's group and of all above it. See proc(5) for the fields of mountinfo."""
    groups = _own_groups(root)
    for words in _words(root / "proc/self/mountinfo"):
        shown_group, mount_point, kind, options = words[3], words[4], words[words.index("-") + 1], words[-1]
        if kind == "cgroup2" or (kind == "cgroup" and controller in options.split(",")):
            own = groups.get("" if kind == "cgroup2" else controller, PurePosixPath(shown_group))
            # A container's mount shows only the part of the tree from its own group down.
            below = own.relative_to(shown_group) if own.is_relative_to(shown_group) else PurePosixPath()
            yield from (root / mount_point.lstrip("/") / level for level in (below, *below.parents))


def _numbers(*paths: Path) -> list[int]:
    """Those in some files; none for "max" or -1, which mean no limit."""
    words = [word for path in paths for line in _words(path) for word in line]
    return [int(word) for word in words] if all(word.isdecimal() for word in words) else []


def machine_memory(root: Path = ROOT) -> float:
    """Bytes of physical memory, or the lowest limit of a control group if that is less."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    for folder in _group_folders("memory", root):
        limits += _numbers(folder / "memory.max", folder / "memory.limit_in_bytes")
    return float(min(limits))


def usable_cores(root: Path = ROOT) -> int:
    """The cores that this process may run on, or fewer if a control group rations its processor time."""
    limits = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1]
    for folder in _group_folders("cpu", root):
        with suppress(ValueError):  # no quota on this level
            quota, period = _numbers(folder / "cpu.max", folder / "cpu.cfs_quota_us", folder / "cpu.cfs_period_us")
            limits.append(math.ceil(quota / period))
    return min(limits)
