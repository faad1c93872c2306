"""One file that all ranks write at once, each at its own positions."""

import os
import secrets
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from itertools import chain
from pathlib import Path

from dcdft.base.parallel.communicator import Communicator
from dcdft.errors import DcdftError

Contents = Iterator[tuple[int, memoryview | bytes]]  # bytes, each after their position in the file


def first_complaint(comm: Communicator, complaint: str) -> str:
    """That of the lowest rank that has one, on all ranks; or else an empty string. Collective."""
    rank = comm.size - int(comm.largest(comm.size - comm.rank if complaint else 0))
    return comm.broadcast(complaint, rank) if rank < comm.size else ""


@contextmanager
def failing_together(comm: Communicator) -> Iterator[None]:
    """A DcdftError on any rank becomes one on all, so that none goes on alone. Collective."""
    complaint = ""
    try:
        yield
    except DcdftError as error:
        complaint = str(error)
    if complaint := first_complaint(comm, complaint):
        raise DcdftError(complaint)


@contextmanager
def under_new_name(path: Path) -> Iterator[Path]:
    """Give a file a name that none has had, for as long as other hosts write to it.

    NFS clients remember which file a name stood for. By the usual name, they could open the last checkpoint.
    """
    new = path.with_name(f"{path.name}.{secrets.token_hex(4)}")
    path.replace(new)
    try:
        yield new
    finally:
        new.replace(path)


def remove_leftovers(path: Path) -> None:
    """Those of a run that was killed while writing. Its ranks on other hosts may outlive it, with the file open."""
    for other in path.parent.iterdir():
        if other.name == path.name or other.stem == path.name:
            with suppress(OSError):
                other.unlink()


def write_together(path: Path, contents: Contents, comm: Communicator) -> None:
    """Put each rank's bytes on disk, in a file that has its full length already. Collective.

    Raises OSError on the ranks that fail. Those that do not see the file hand their bytes to rank 0.
    """
    has_no_access = comm.rank > 0 and not os.access(path, os.W_OK)
    senders = [rank for rank, sends in enumerate(comm.gather_all(has_no_access)) if sends]
    if has_no_access:
        for position, data in contents:
            comm.to_root((position, bytes(data)), comm.rank)
        comm.to_root(None, comm.rank)
        return
    received = _received(senders if comm.rank == 0 else [], comm)
    try:
        _write(path, chain(contents, received))
    finally:
        deque(received, maxlen=0)  # after a failure, the others are still sending


def _received(senders: list[int], comm: Communicator) -> Contents:
    for sender in senders:
        while (part := comm.to_root(None, sender)) is not None:
            yield part


def _write(path: Path, contents: Iterable[tuple[int, memoryview | bytes]]) -> None:
    # Write-only, or an NFS client may read a whole page and write it back, over another host's part of it.
    with os.fdopen(os.open(path, os.O_WRONLY), "wb") as stream:
        for position, data in contents:
            stream.seek(position)
            stream.write(data)
        stream.flush()
        os.fsync(stream.fileno())
