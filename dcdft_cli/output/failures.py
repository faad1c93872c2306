"""Turns exceptions and warnings into one message each on standard error, and an exit status."""

import os
import sys
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from dcdft.base.parallel.communicator import Communicator, world
from dcdft.base.parallel.launcher import launched_rank
from dcdft.errors import ConvergenceError, DcdftError, DcdftWarning, InputError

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


@contextmanager
def reporting_failures() -> Iterator[tuple[Communicator, list[str]]]:
    """Gives the communicator, and the list that collects warnings. An error on any rank ends them all."""
    comm, seen = Communicator(), list[str]()
    speaks = launched_rank() == 0

    def show(message: Any, category: type[Warning], *_: Any, **__: Any) -> None:
        if str(message) not in seen:
            seen.append(str(message))
            if speaks:
                print(f"warning: {message}", file=sys.stderr, flush=True)

    with warnings.catch_warnings():
        warnings.simplefilter("always", DcdftWarning)
        warnings.showwarning = show
        try:
            comm = world()
            yield comm, seen
        except Shared as shared:
            if speaks:
                print(f"error: {shared.__cause__}", file=sys.stderr, flush=True)
            comm.gather_all(None)  # the launcher may kill rank 0 as soon as another rank exits
            sys.exit(_status(shared.__cause__))
        except BrokenPipeError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            sys.exit(141)
        except Exception as error:
            if isinstance(error, MemoryError):
                message = "error: out of memory. Use more machines or smaller domains; --dry-run shows an estimate.\n"
            else:
                message = f"error: {error}\n" if isinstance(error, DcdftError) else traceback.format_exc()
            if speaks or comm.size > 1:
                print(message, end="", file=sys.stderr, flush=True)
            comm.abort(_status(error))
            sys.exit(_status(error))
