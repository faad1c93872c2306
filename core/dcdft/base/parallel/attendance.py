"""Private copies of a script's MPI communicator, and a roll call that shows whether one of its ranks has left."""

import os
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from mpi4py import MPI

from dcdft.errors import DcdftError, warn

# The highest tag that every MPI has. It is the only one that is ever used on the script's own communicator.
_LEFT_UNUSED_TAG = 32767
_LONG_WAIT = 60.0  # seconds
_ADVICE = "Every rank must ask for every calculation. To calculate on fewer ranks, pass them as Calculator(comm=...)."


def wait_for(poll: Callable[[], Any]) -> Any:
    """MPI's own waits spin, which starves the awaited rank if there are more ranks than cores."""
    while not (found := poll()):
        os.sched_yield()
    return found


class Attendance:
    """A rank that leaves answers one last roll call, so that the others do not wait for it."""

    def __init__(self, given: Any) -> None:
        self._given = given
        self._copies: list[Any] = []  # for the work and for roll calls, which must get through when the work is stuck
        self._absent = np.full(1, -1)  # the highest rank that is known to have left
        self.expected = False  # whether other ranks may be about to wait for this one

    def work_copy(self) -> Any:
        """Collective the first time."""
        while len(self._copies) < 2:
            self._require_all()
            copy, request = self._given.Idup()
            self._wait(request, None)
            self._copies.append(copy)
        return self._copies[0]

    def roll_call(self, value: Any, patience: float | None) -> list[Any] | None:
        """Every rank's value, or None if some have not come within so many seconds."""
        self.work_copy()
        self._require_all()
        if not self._wait(self._copies[1].Iallreduce(MPI.IN_PLACE, self._absent, MPI.MAX), patience):
            return None
        self._require_all()
        return self._copies[1].allgather(value)

    def leave(self) -> list[Any]:
        """Tell the other ranks. Returns the requests to wait for."""
        if self._absent[0] >= 0:
            return []
        self._absent[0] = rank = self._given.rank
        if self._copies:
            return [self._copies[1].Iallreduce(MPI.IN_PLACE, self._absent, MPI.MAX)]
        others = [other for other in range(self._given.size) if other != rank and self.expected]
        return [self._given.Isend(b"", other, _LEFT_UNUSED_TAG) for other in others]

    def free(self) -> None:
        requests = self.leave() if self._copies else []
        wait_for(lambda: MPI.Request.Testall(requests))
        while self._copies:
            self._copies.pop().Free()

    def _wait(self, request: Any, patience: float | None) -> bool:
        start, status, warned = time.monotonic(), MPI.Status(), not self.expected
        while not request.Test():
            waited = time.monotonic() - start
            if patience is not None and waited > patience:
                return False
            if not self._copies and self._given.Iprobe(MPI.ANY_SOURCE, _LEFT_UNUSED_TAG, status) and not status.count:
                self._absent[0] = status.source
                self._require_all()
            if waited > _LONG_WAIT and not warned:
                warn(f"Rank {self._given.rank} has waited {_LONG_WAIT:g} s for the other ranks. {_ADVICE}")
                warned = True
            os.sched_yield()
        return True

    def _require_all(self) -> None:
        if self._absent[0] >= 0:
            raise DcdftError(f"Cannot calculate, since rank {self._absent[0]} has left the script. {_ADVICE}")
