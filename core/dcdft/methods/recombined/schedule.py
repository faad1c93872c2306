"""The phases that a recombined basis passes through in one SCF."""

from dataclasses import dataclass
from enum import Enum, auto

SHAPING_STEPS = 4  # later on, each shed function would only prolong the SCF
_MOST_STEPS = 30  # a basis that is cut off short shows in the error estimate


class Phase(Enum):
    SHAPING = auto()  # a new basis may gain functions and shed idle ones
    REFINING = auto()  # its functions move, and it may grow; along a trajectory, shedding would make the energy jump
    FIXED = auto()  # only the density still changes


@dataclass
class Schedule:
    phase: Phase = Phase.SHAPING
    steps: int = 0  # of enrichment, at this geometry
    from_scratch: bool = True

    @classmethod
    def for_moved_atoms(cls) -> "Schedule":
        return cls(Phase.REFINING, from_scratch=False)

    def advance(self, settled: bool) -> None:
        """After a step of enrichment, which may have gained so little that the basis has `settled`."""
        self.steps += 1
        if settled or self.steps >= _MOST_STEPS:
            self.phase = Phase.FIXED
        elif self.steps >= SHAPING_STEPS:
            self.phase = Phase.REFINING
