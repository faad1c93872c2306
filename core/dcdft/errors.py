"""Exceptions and warnings. Set-up errors stand apart from calculations that fail."""

import difflib
import warnings
from collections.abc import Iterable


class DcdftError(Exception):
    """A failure whose message is complete, and meant for the user."""


class InputError(DcdftError):
    """Bad input, found before any heavy work."""


class ConvergenceError(DcdftError):
    """An iteration ended short of its tolerance."""


class StepFailed(DcdftError):
    """No forces can be had at the new positions. Every rank raises it, and earlier steps are intact."""


class StepNotConverged(StepFailed, ConvergenceError):
    pass


class DcdftWarning(UserWarning):
    """The run goes on, but its result may be less accurate than was asked for."""


def warn(message: str) -> None:
    """Issue a DcdftWarning, from the place that called the caller."""
    warnings.warn(message, DcdftWarning, stacklevel=3)


def suggestion(word: str, known: Iterable[str]) -> str:
    """'Did you mean ...?' for the closest known word, or else the list of them."""
    choices = list(known)
    close = difflib.get_close_matches(word, choices, n=1)
    return f"Did you mean '{close[0]}'?" if close else f"Choose from: {', '.join(choices)}."
