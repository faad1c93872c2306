"""Turns exceptions and warnings into one message each on standard error, and an exit status."""

import os
import sys
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from dcdft.base.parallel.communicator import Communicator, world
from dcdft.base.parallel.launcher import launched_rank
from dcdft.errors import ConvergenceError, DcdftError, DcdftWarning, InputError
from dcdft.io.files import NO_ROOM
from dcdft_cli.output.progress import tell

FAILED, BAD_INPUT, NOT_CONVERGED = 1, 2, 3


class Shared(Exception):
    """Wraps an error that every rank is raising, so that none needs to be killed."""


@contextmanager
def together(comm: Communicator) -> Iterator[None]:
    """A step that no rank leaves with messages pending. Its failure on any rank becomes the same failure on all."""
    failure = None
    try:
        yield
    except DcdftError as error:
        failure = error
    for found in comm.gather_all(failure):
        if found is not None:
            raise Shared from found


def _status(error: BaseException | None) -> int:
    return (
        BAD_INPUT if isinstance(error, InputError) else NOT_CONVERGED if isinstance(error, ConvergenceError) else FAILED
    )


def _describe(error: Exception) -> str:
    if isinstance(error, MemoryError):
        return "error: out of memory. Use more machines or smaller domains; --dry-run shows an estimate."
    if isinstance(error, DcdftError):
        return f"error: {error}"
    if isinstance(error, OSError) and error.filename:
        return f"error: {error.filename}: {error.strerror}."
    if isinstance(error, OSError) and error.errno in NO_ROOM:  # a write to any file reports that file's name
        return f"error: standard output cannot be written ({error.strerror}). Any output folder has the results."
    return traceback.format_exc().rstrip()


def _discard_output() -> None:
    """Or Python would try again at exit to write what is left, and complain."""
    with suppress(OSError, AttributeError):
        descriptor = sys.stdout.fileno()
        os.dup2(os.open(os.devnull, os.O_WRONLY), descriptor)


@contextmanager
def reporting_failures() -> Iterator[tuple[Communicator, list[str]]]:
    """Gives the communicator, and the list that collects warnings. An error on any rank ends them all."""
    comm, seen = Communicator(), list[str]()
    speaks = launched_rank() == 0

    def show(message: Any, category: type[Warning], *_: Any, **__: Any) -> None:
        if str(message) not in seen:
            seen.append(str(message))
            if speaks:
                tell(f"warning: {message}")

    with warnings.catch_warnings():
        warnings.simplefilter("always", DcdftWarning)
        warnings.showwarning = show
        try:
            comm = world()
            yield comm, seen
        except Shared as shared:
            if speaks:
                tell(f"error: {shared.__cause__}")
            comm.gather_all(None)  # the launcher may kill rank 0 as soon as another rank exits
            sys.exit(_status(shared.__cause__))
        except BrokenPipeError:
            _discard_output()
            sys.exit(141)
        except Exception as error:
            if speaks or comm.size > 1:
                tell(_describe(error))
            if isinstance(error, OSError):
                _discard_output()
            comm.abort(_status(error))
            sys.exit(_status(error))
