"""The seam between a recombined basis and the ways to solve it: H in, density matrix out."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

from dcdft.base.arrays import Array, Tree
from dcdft.methods.recombined.basis.functions import Basis, Columns
from dcdft.methods.recombined.basis.schedule import Pace, Schedule
from dcdft.methods.recombined.channel import RecombinedChannel
from dcdft.plan.choices import Plan
from dcdft.terms.ions import Ions

Part = TypeVar("Part", bound=RecombinedChannel)
# What a small change of one channel's density matrix does to the forces, (atoms, 3).
ForcesOf = Callable[[RecombinedChannel, Columns], Array]


@dataclass(frozen=True)
class Outcome:
    """Of all channels together, in hartree."""

    band_energy: float  # Tr KH
    entropy_term: float  # -TS
    fermi_levels: list[float]  # one, or one per spin for a fixed moment
    density_of_states: float  # dN/dμ
    reached: bool  # whether the tolerance was met


@dataclass(frozen=True)
class SolveError:
    """Against the exact solution in the same basis, in atomic units."""

    energy: float = 0.0
    force: float = 0.0  # the root mean square of the components
    remedy: str = ""


class Solve(ABC, Generic[Part]):
    """Finds each channel's density matrix in its basis's present potential. Every method is collective."""

    kind: type[Part]
    pace: Pace  # at which a basis is best enriched between solves of this kind

    def __init__(self, plan: Plan, bases: list[Basis]) -> None:
        self.plan, self.comm = plan, bases[0].ownership.comm
        self.parts = [self.kind(plan, number, basis) for number, basis in enumerate(bases)]

    @abstractmethod
    def __call__(self, ions: Ions, tolerance: float) -> Outcome:
        """To a residual norm of the states. The parts then have their density matrices."""

    def choose_effort(self, schedule: Schedule, residual: float) -> bool:
        """Called before each solve of the SCF. Returns whether it will be more exact than the last."""
        return False

    def error(self, forces_of: ForcesOf) -> SolveError:
        """Of the last solve."""
        return SolveError()

    def widen(self, forces_of: ForcesOf) -> bool:
        """Reach farther from now on, if the last solve broke the promise on forces. Returns whether it will."""
        return False

    def levels(self, thorough: bool) -> tuple[list[Array], list[Array]] | None:
        """As `Electrons.states`."""
        return None

    def electron_phases(self, axes: list[int]) -> Array | None:
        """Σ b·r over the electrons in full states at Γ, for each axis; if those states belong to the whole system."""
        return None

    def results(self) -> Tree:
        """As for `Electrons`."""
        return {}
