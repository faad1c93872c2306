"""The times of a trajectory's frames, in fs."""

from collections.abc import Iterable, Iterator

import numpy as np

from dcdft.base.text import parse_number
from dcdft.errors import InputError, warn
from dcdft.io.structure_files.frame import Frame

_TIME_ROUNDING = 2.1e-3  # fs, in the difference of two intervals; CP2K writes three decimals


class Clock:
    """The time between frames: as given, or from their `time` keys, which must then be evenly spaced."""

    def __init__(self, timestep: float | None) -> None:
        self._given, self.step = timestep, timestep or 0.0

    def read(self, frames: Iterable[Frame]) -> Iterator[Frame]:
        if self._given:
            yield from _checking_steps(frames)
            return
        for number, frame in enumerate(frames):
            time = comment_number(frame, "time", number, "Give --timestep.")
            if number == 0:
                first = last = time
            elif time <= last or (number > 1 and not np.isclose(time - last, self.step, 1e-3, _TIME_ROUNDING)):
                raise InputError(f"frame {number}: the times are not evenly spaced. Use --start, or give --timestep.")
            else:
                self.step, last = (time - first) / number, time
            yield frame


def _checking_steps(frames: Iterable[Frame]) -> Iterator[Frame]:
    """Warns if the frames number their steps, and some are missing or doubled, as where runs were joined."""
    steps: list[int] = []
    for frame in frames:
        if (step := frame.info.get("step", "")).isdecimal():
            steps = [*steps[-2:], int(step)]
        if len(steps) == 3 and steps[2] - steps[1] != steps[1] - steps[0]:
            warn("The frames' step numbers are not evenly spaced, but --timestep is used for all. See --start.")
        yield frame


def comment_number(frame: Frame, key: str, number: int, remedy: str) -> float:
    try:
        return parse_number(frame.info[key].rstrip(",;"))
    except (KeyError, ValueError):
        raise InputError(f"frame {number}: there is no number for '{key}'. {remedy}") from None
