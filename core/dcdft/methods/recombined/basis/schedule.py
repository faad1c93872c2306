"""The phases that a recombined basis passes through in one SCF."""

from dataclasses import dataclass, field
from enum import Enum, auto
from itertools import accumulate

from dcdft.methods.recombined.basis.enrichment import Resize

SHAPING_STEPS = 4  # later on, each shed function would only prolong the SCF

_GROWTH_INTERVAL = 8  # time steps; finding out whether a basis must grow adds a quarter to an enrichment
_HASTE_FOR_GROWTH = 9  # faster atoms may enter an empty domain within that interval, so every step must find out
_STALLED = 0.8  # with hard projectors, a basis that still converges gains 0.7 of what it did a step before
_STALLED_GAIN = 5  # times the negligible one, up to which a basis that could be stationary may end by stalling
_FAR_BEHIND = 5  # of the allowed basis error; a first step gains 1 in water at 300 K, and 20 in silica at 1,500 K
_MOST_THAWS = 2
_MOST_STEPS = 30  # a basis that is cut off short shows in the error estimate


class Phase(Enum):
    SHAPING = auto()  # a new basis may gain functions and shed idle ones
    REFINING = auto()  # its functions move, and it may grow; along a trajectory, shedding would make the energy jump
    FOLLOWING = auto()  # a predicted basis takes a set number of steps, so that what is left is reversible in time
    THAWED = auto()  # a basis that was fixed too early takes a set number of further steps
    FIXED = auto()  # only the density still changes


@dataclass(frozen=True)
class Pace:
    """How a basis is enriched between the solves of one kind."""

    # The steps before each solve, for a predicted basis. Each step leaves about 0.4 of the lag, which acts as
    # friction: with three, hot silicon loses 0.7 meV/atom/ps.
    following: tuple[int, ...] = (1, 1, 1, 1)
    leading: tuple[int, ...] = ()  # those of them, from 0, that move only the fullest functions, which lag the most
    when_far_behind: "Pace | None" = None  # whose `following` and `leading` take over if the first step gains much
    largest_lag: float = 0.5  # of the allowed basis error: what the last of those steps may gain
    refining: int = 1  # the steps before each solve, once a basis has its shape
    settled_residual: float = 0.01  # of the density, above which the basis is not held fixed
    can_be_stationary: bool = True  # whether further steps would make the gains vanish


@dataclass
class Schedule:
    phase: Phase = Phase.SHAPING
    steps: int = 0  # of enrichment, at this geometry
    from_scratch: bool = True
    may_grow: bool = True
    rounds: tuple[int, ...] = ()  # while following: the steps before each solve
    leading: tuple[int, ...] = ()  # as in a Pace
    gains: list[float] = field(default_factory=list)  # of the steps since the basis has had its shape
    has_grown: bool = False  # while following
    thaws: int = 0
    thawed_until: int = 0  # steps

    @classmethod
    def for_moved_atoms(cls) -> "Schedule":
        return cls(Phase.REFINING, from_scratch=False)

    @classmethod
    def for_time_step(cls, number: int, pace: Pace, haste: float) -> "Schedule":
        """`haste` is the square of the atoms' move, over that of a usual one."""
        may_grow = number % _GROWTH_INTERVAL == 0 or haste > _HASTE_FOR_GROWTH
        return cls(Phase.FOLLOWING, from_scratch=False, may_grow=may_grow, rounds=pace.following, leading=pace.leading)

    def steps_per_solve(self, pace: Pace) -> int:
        """Before the next solve. A second step starts from the states as the first one has improved them."""
        if self.phase is not Phase.FOLLOWING:
            return pace.refining if self.phase is Phase.REFINING else 1
        return next(end for end in accumulate(self.rounds) if end > self.steps) - self.steps

    @property
    def resize(self) -> Resize:
        """For the next step of enrichment."""
        if self.phase is Phase.FOLLOWING:
            if self.steps in self.leading:
                return Resize.LEADING
            # By the last step that moves all functions, a predicted basis shows best what it lacks for good.
            last = max(set(range(sum(self.rounds))) - set(self.leading))
            return Resize.GROW if self.may_grow and self.steps == last else Resize.KEEP
        return Resize.GROW_OR_SHED if self.phase is Phase.SHAPING else Resize.GROW

    def has_settled(self, gain: float, pace: Pace, dynamics: bool) -> bool:
        """After a step of enrichment, whose `gain` is in units of the negligible one."""
        is_shaped = self.steps > (SHAPING_STEPS if self.from_scratch else 0)
        self.gains = [*self.gains, gain] if is_shaped else [gain]
        may_stall = not pace.can_be_stationary or (gain < _STALLED_GAIN and not dynamics)
        return gain < 1 or (may_stall and has_stalled(self.gains))

    def adapt(self, lag: float, pace: Pace) -> None:
        """After a step of enrichment, which has gained `lag` times the allowed error, and before `advance`."""
        if self.phase is Phase.FOLLOWING and not self.steps and pace.when_far_behind and lag > _FAR_BEHIND:
            self.rounds, self.leading = pace.when_far_behind.following, pace.when_far_behind.leading

    def thaw(self, steps: int) -> None:
        """Let a fixed basis take so many more steps, unless that has been tried often enough."""
        if self.thaws < _MOST_THAWS:
            self.phase, self.thaws, self.thawed_until = Phase.THAWED, self.thaws + 1, self.steps + steps

    def advance(self, settled: bool, keeps_up: bool, has_grown: bool = False) -> None:
        """After a step of enrichment. It may have gained so little that the basis has `settled`, or at least little
        enough to show that a predicted basis `keeps_up` with the atoms. Neither counts if the basis `has_grown`."""
        self.steps += 1
        if self.phase is Phase.FOLLOWING:
            self.has_grown |= has_grown
            if self.steps >= sum(self.rounds):
                self.phase = Phase.FIXED if keeps_up and not self.has_grown else Phase.REFINING
        elif self.phase is Phase.THAWED:
            self.phase = Phase.FIXED if self.steps >= self.thawed_until else Phase.THAWED
        elif (settled and not has_grown) or self.steps >= _MOST_STEPS:
            self.phase = Phase.FIXED
        elif self.steps >= SHAPING_STEPS:
            self.phase = Phase.REFINING


def has_stalled(gains: list[float]) -> bool:
    """Whether successive steps only trade one function for another, or chase the tiles' disagreement about borders.

    One high gain proves nothing: it also comes when the basis has just found an empty state.
    """
    return len(gains) > 2 and min(gains[-2:]) > _STALLED * min(gains[:-2])
