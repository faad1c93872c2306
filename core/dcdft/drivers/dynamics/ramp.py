"""The thermostat's temperature against time."""

from dataclasses import dataclass

import numpy as np

from dcdft.base.units import ATOMIC_TIME
from dcdft.model.settings import MdSettings


def scheduled_temperature(md: MdSettings, time: float) -> float:
    """In K, by md.schedule, at a time since step 0 in atomic units."""
    left, temperature = time * ATOMIC_TIME, md.temperature
    for stage in md.schedule:
        goal = temperature if stage.temperature is None else stage.temperature
        if left < stage.time:
            return temperature + (goal - temperature) * left / stage.time
        left, temperature = left - stage.time, goal
    return temperature


@dataclass(frozen=True)
class Ramp:
    """Linear between two times, in atomic units, and constant after them. Temperatures are in K."""

    start: float
    end: float
    first: float
    final: float

    @classmethod
    def of(cls, md: MdSettings, step: int = 0, time: float = 0.0, first: float | None = None) -> "Ramp":
        """The one that begins at a step, from `first` or else from md.temperature."""
        end = time + (md.ramp_time or max(md.steps - step, 1) * md.timestep) / ATOMIC_TIME
        if md.final_temperature is None:
            return cls(time, end, md.temperature, md.temperature)
        return cls(time, end, md.temperature if first is None else first, md.final_temperature)

    def __call__(self, time: float) -> float:
        return float(np.interp(time, (self.start, self.end), (self.first, self.final)))

    def continued(self, old: MdSettings, new: MdSettings, step: int, time: float) -> "Ramp":
        """After a restart. The temperature jumps only if the input asks for another one to start from."""
        if old.temperature != new.temperature or old.ensemble == "nve":
            return Ramp.of(new, step, time)
        if old.schedule:
            return Ramp.of(new, step, time, scheduled_temperature(old, time))
        same_goal = (old.final_temperature, old.ramp_time) == (new.final_temperature, new.ramp_time)
        same_end = new.ramp_time or (old.steps, old.timestep) == (new.steps, new.timestep)
        return self if same_goal and same_end else Ramp.of(new, step, time, self(time))
