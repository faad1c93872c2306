"""Warnings for systems that need spin, and run without it only because nothing has turned it on."""

from dcdft.base.arrays import Array
from dcdft.errors import warn
from dcdft.model.settings import Settings
from dcdft.model.system import System
from dcdft.plan.sampling import is_alloy, is_extended, is_molecular

_PARTLY_FILLED = 0.3  # electrons, or holes, in one level


def _is_overlooked(settings: Settings, system: System) -> bool:
    """Whether the input says nothing of spin, and the system is no extended metal, which seldom needs it."""
    says_nothing = settings.dft.spin is None and settings.system.magnetization is None and not system.moments.any()
    return says_nothing and not (is_alloy(system) and is_extended(system))


def check_unpaired_electron(settings: Settings, system: System, electrons: float) -> None:
    if abs(electrons % 2 - 1) < 1e-6 and _is_overlooked(settings, system):
        warn(
            f"The number of electrons, {electrons:g}, is odd, but the run has no spin. Set system.magnetization = 1 "
            "for an unpaired electron, or dft.spin = false if that is meant."
        )


def check_closed_shells(settings: Settings, system: System, electrons: float, occupations: Array) -> None:
    """For molecules with an even number of electrons. `occupations` are the electrons in each level."""
    is_open = (abs(occupations - 1) < 1 - _PARTLY_FILLED).any()
    if is_open and abs(electrons % 2 - 1) >= 1e-6 and _is_overlooked(settings, system) and is_molecular(system):
        warn(
            "The highest levels are partly filled, as in an open shell, but the run has no spin. Set "
            "system.magnetization, or dft.spin = true; or dft.spin = false if that is meant."
        )
