"""What the parts of a calculation cost."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import astuple, dataclass

from dcdft.base.parallel.communicator import Communicator


@dataclass(frozen=True)
class Cost:
    """To one rank."""

    seconds: float
    communication_seconds: float
    bytes_sent: int
    messages: int

    @classmethod
    def so_far(cls) -> "Cost":
        traffic = Communicator.traffic
        return cls(time.perf_counter(), traffic.seconds, traffic.bytes, traffic.messages)

    def __sub__(self, other: "Cost") -> "Cost":
        return Cost(*(mine - theirs for mine, theirs in zip(astuple(self), astuple(other), strict=True)))


class Timer:
    """Seconds by name. Time in a nested section counts for that section alone."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = {}
        self._open: list[str] = []

    @contextmanager
    def __call__(self, name: str) -> Iterator[None]:
        start = time.perf_counter()
        self._open.append(name)
        try:
            yield
        finally:
            elapsed = time.perf_counter() - start
            self._open.pop()
            self.seconds[name] = self.seconds.get(name, 0.0) + elapsed
            if self._open:
                self.seconds[self._open[-1]] = self.seconds.get(self._open[-1], 0.0) - elapsed
