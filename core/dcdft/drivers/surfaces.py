"""From a plan to its energy surface. Whatever is to act in every driver, such as a restraint, wraps it here."""

from collections.abc import Callable

from dcdft.base.parallel.communicator import Communicator
from dcdft.drivers.born_oppenheimer import BornOppenheimer
from dcdft.drivers.embedding.coupled import Coupled
from dcdft.drivers.engine import Engine
from dcdft.plan.choices import Plan
from dcdft.scf.loop import Iteration


def make_surface(plan: Plan, comm: Communicator, on_iteration: Callable[[Iteration], None]) -> BornOppenheimer:
    """That of a plan for dynamics predicts from several past steps, and any other starts from the last. Collective."""
    kind = Coupled if plan.embedding else BornOppenheimer
    return kind(Engine(plan, comm), plan.extrapolation if plan.dynamics else 1, on_iteration)
