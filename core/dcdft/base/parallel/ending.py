"""Ends the whole job when a script fails on one rank. Left alone, that rank and the others wait for each other."""

import atexit
import os
import signal
import stat
import sys
import time
from contextlib import suppress
from importlib import import_module
from typing import Any

_GRACE = 1.0  # seconds for other ranks to fail likewise, and for the launcher to pass on what they print
_START_SECONDS = 5


def abort_on_uncaught_errors() -> None:
    earlier_hook = sys.excepthook

    def hook(*error: Any) -> None:
        earlier_hook(*error)
        if not sys.flags.inspect and not hasattr(sys, "ps1"):
            atexit.register(_abort)
            if mpi := sys.modules.get("dcdft.base.parallel.mpi"):
                atexit.unregister(mpi.leave_all)

    sys.excepthook = hook


def _abort() -> None:
    if "mpi4py.MPI" not in sys.modules and "MPI_LOCALNRANKS" in os.environ:
        _join_hydra()
    if "mpi4py.MPI" in sys.modules:
        from mpi4py.run import set_abort_status

        set_abort_status(1)  # takes effect once Python has closed the script's files
        time.sleep(_GRACE)


def _join_hydra() -> None:
    """MPICH's launcher ignores the death of a process that has not begun to start MPI, and the others wait for it.

    Starting MPI waits for the others in turn, so an alarm ends this process if they are busy.
    """
    with suppress(ImportError, RuntimeError, OSError, ValueError):
        if "PMI_FD" in os.environ and not stat.S_ISSOCK(os.fstat(int(os.environ["PMI_FD"])).st_mode):
            return  # a child of a rank, with its variables but not its link to the launcher
        sys.stdout.flush()
        signal.signal(signal.SIGALRM, signal.SIG_DFL)
        signal.alarm(_START_SECONDS)
        try:
            import_module("mpi4py.MPI")
        finally:
            signal.alarm(0)
