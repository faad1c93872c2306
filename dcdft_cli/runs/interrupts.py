"""Signals and clocks that ask a run for a checkpoint, or to stop."""

import os
import signal
import time
from typing import Any

from dcdft.base.parallel.communicator import Communicator
from dcdft.model.settings import RunSettings


class Interrupts:
    def __init__(self, comm: Communicator) -> None:
        self._comm, self._longest_wait, self._signal = comm, 0.0, 0
        self.started = self.last_checkpoint = self._last_poll = time.monotonic()

    def catch(self) -> None:
        """From now on a signal asks for a checkpoint and a stop. A second Ctrl-C stops at once."""

        def note(number: int, _frame: Any) -> None:
            if number == self._signal == signal.SIGINT and self._comm.size == 1:
                os._exit(128 + number)
            self._signal = number

        for number in signal.SIGINT, signal.SIGTERM, signal.SIGUSR1:
            signal.signal(number, note)

    def poll(self, run: RunSettings) -> tuple[int, bool]:
        """The signal to stop for, or 0, and whether a checkpoint is due; the same on every rank.

        The wall-time limit counts as SIGALRM, and leaves room for one more stretch like the longest so far.
        """
        now = time.monotonic()
        self._longest_wait, self._last_poll = max(self._longest_wait, now - self._last_poll), now
        late = run.wall_time and now - self.started + 1.5 * self._longest_wait > run.wall_time
        due = now - self.last_checkpoint > run.checkpoint_interval
        number = self._comm.largest(self._signal or (int(signal.SIGALRM) if late else 0))
        return int(number), bool(self._comm.largest(due and self._comm.rank == 0))


def describe_signal(number: int) -> str:
    return "the wall-time limit" if number == signal.SIGALRM else signal.Signals(number).name
