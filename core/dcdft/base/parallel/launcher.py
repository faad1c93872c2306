"""How many processes mpiexec or srun has started, told from the environment before MPI is."""

import os
import sys
from pathlib import Path

PROCESSES = Path("/proc")
_MPICH_LIBRARY, _OPEN_MPI_LIBRARY = "libmpi.so.12", "libmpi.so.40"


def _status(process: int | str) -> tuple[str, int, bool]:
    """A process's name, its parent, and whether it has a terminal: fields 2, 4 and 7 of `stat` in proc(5)."""
    head, tail = (PROCESSES / str(process) / "stat").read_text(errors="replace").rsplit(")", 1)
    fields = tail.split()
    return head.split("(", 1)[1], int(fields[1]), int(fields[4]) != 0


def _in_slurm_shell() -> bool:
    """Whether this was started by hand in the shell of `srun --pty`, whose variables count tasks that do not run it.

    A further srun from that shell passes SLURM_PTY_PORT on. Its tasks are told apart by being this very process, or
    a wrapper that Slurm's step daemon has started with no terminal.
    """
    task = os.environ.get("SLURM_TASK_PID", "")
    if "SLURM_PTY_PORT" not in os.environ or task == str(os.getpid()):
        return False
    try:
        _, parent, has_terminal = _status(int(task))
        return has_terminal or not _status(parent)[0].startswith("slurmstepd")
    except (OSError, ValueError):
        return True


def _size_and_rank() -> tuple[int | None, int]:
    """From the first launcher whose variables are set. An empty name stands for a size that it does not state."""
    names = [("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"), ("MV2_COMM_WORLD_SIZE", "MV2_COMM_WORLD_RANK")]
    in_shell = _in_slurm_shell()
    # Slurm may set PMI's variables too, but only MPICH's and Intel's mpiexec add MPI_LOCALNRANKS.
    if not in_shell or "MPI_LOCALNRANKS" in os.environ:
        names.append(("PMI_SIZE", "PMI_RANK"))
        if "PMI_PORT" in os.environ:
            names.append(("", "PMI_ID"))
    if not in_shell:
        names.append(("SLURM_STEP_NUM_TASKS", "SLURM_PROCID"))
        names += [("", name) for name in ("PMIX_RANK", "PMI_RANK", "PALS_RANKID", "ALPS_APP_PE")]
    for pair in names:
        size, rank = (os.environ.get(name, "") for name in pair)
        if size.isdecimal():
            return max(int(size), 1), int(rank) if rank.isdecimal() else 0
        if not pair[0] and rank.isdecimal():
            return None, int(rank)
    return 1, 0


def launched_ranks() -> int | None:
    """How many processes mpiexec or srun says it started. None if it does not say, so that only MPI knows."""
    return _size_and_rank()[0]


def launched_rank() -> int:
    """This process's number according to the launcher, which is known even if MPI cannot start."""
    size, rank = _size_and_rank()
    return 0 if size == 1 else rank


def match_library_to_launcher() -> None:
    """Under Open MPI's mpiexec, have mpi4py load Open MPI. Call it before MPI starts.

    mpi4py's wheel works with either library, but prefers an MPICH in the virtual environment, which would abort.
    """
    if "OMPI_COMM_WORLD_SIZE" in os.environ and Path(sys.prefix, "lib", _MPICH_LIBRARY).exists():
        os.environ.setdefault("MPI4PY_LIBMPI", _OPEN_MPI_LIBRARY)
