"""Ends the whole job when a script fails on one rank. Left alone, that rank and the others wait for each other."""

import atexit
import sys
import time
from typing import Any

_GRACE = 1.0  # seconds for other ranks to fail likewise, and for the launcher to pass on what they print


def abort_on_uncaught_errors() -> None:
    earlier_hook = sys.excepthook

    def hook(*error: Any) -> None:
        earlier_hook(*error)
        if "mpi4py.MPI" in sys.modules and not sys.flags.inspect and not hasattr(sys, "ps1"):
            from mpi4py.run import set_abort_status

            set_abort_status(1)  # takes effect once Python has closed the script's files
            atexit.register(time.sleep, _GRACE)
            if mpi := sys.modules.get("dcdft.base.parallel.mpi"):
                atexit.unregister(mpi.leave_all)

    sys.excepthook = hook
