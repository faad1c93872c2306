"""Keeps the ranks of a script in step. Each runs its own copy of the script, with its own data and its own errors."""

import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager

from dcdft.base.parallel.communicator import Communicator
from dcdft.errors import DcdftError, InputError

# Seconds that a failed rank waits for the others to fail too. With dcdft's own errors they nearly always do.
_PATIENCE, _PATIENCE_WITH_OWN_ERRORS = 5.0, 120.0


@contextmanager
def in_lockstep(comm: Communicator, exchanges: bool = True) -> Iterator[None]:
    """A block that all ranks enter, and that raises on all if it does on any.

    If it `exchanges` messages, the others may be stuck waiting for the rank that failed, which then ends the job.
    """
    if exchanges:
        comm.roll_call(None)
    try:
        yield
    except BaseException as error:
        patience = _PATIENCE_WITH_OWN_ERRORS if isinstance(error, DcdftError) else _PATIENCE
        kind = InputError if isinstance(error, InputError) else DcdftError
        if comm.roll_call((kind, f"{type(error).__name__}: {error}"), patience if exchanges else None) is None:
            traceback.print_exc()
            print(f"Only some ranks failed in this calculation, so rank {comm.rank} ends the job.", file=sys.stderr)
            sys.stderr.flush()
            comm.abort(1)
        raise
    for rank, failure in enumerate(comm.roll_call(None) or []):
        if failure:
            raise failure[0](f"The calculation failed on rank {rank}, with {failure[1]}")
