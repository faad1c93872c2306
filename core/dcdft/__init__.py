"""Divide-and-conquer density functional theory on real-space grids.

The names in __all__ are the public API. Submodules are internal, and may change in any release.
"""

from importlib import import_module
from typing import Any

from dcdft.base.parallel.ending import abort_on_uncaught_errors
from dcdft.base.parallel.launcher import launched_ranks
from dcdft.errors import ConvergenceError, DcdftError, DcdftWarning, InputError

__version__ = "0.1.0"
__all__ = ["Calculator", "ConvergenceError", "DcdftError", "DcdftWarning", "InputError", "Result", "ground_state"]
_HOMES = {"Calculator": "calculator", "Result": "result", "ground_state": "api"}

if launched_ranks() != 1:
    abort_on_uncaught_errors()


def __getattr__(name: str) -> Any:
    """Import on first use, so that `dcdft --help` needs no NumPy."""
    if name not in _HOMES:
        raise AttributeError(f"module 'dcdft' has no attribute '{name}'")
    return getattr(import_module(f"dcdft.{_HOMES[name]}"), name)
