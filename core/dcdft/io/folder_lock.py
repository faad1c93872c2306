"""Keeps two runs from writing to one folder."""

import errno
import fcntl
import os
import socket
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path

from dcdft.errors import InputError, warn

LOCK_NAME = ".dcdft.lock"
_ATTEMPTS, _PAUSE = 5, 0.02  # s


@contextmanager
def locked(folder: Path) -> Iterator[Callable[[], bool]]:
    """Hold the folder, or raise InputError if another process does. Raises OSError if it cannot be written.

    The lock is the kernel's, so it ends with its process, however that ends: the file that a kill leaves
    locks nothing. It is on a file, since NFS does not share the lock of a folder between machines.
    Gives a function that tells whether the folder at this path is still the one that is held.
    """
    path = folder / LOCK_NAME
    while True:
        with path.open("a+", encoding="utf-8", errors="replace") as file:
            try:
                _take(file.fileno())
            except BlockingIOError:
                file.seek(0)
                raise InputError(
                    f"{folder} is in use by another run ({file.read().strip() or 'just started'}). "
                    "Wait for it or stop it, or choose another folder with -o."
                ) from None
            except OSError as error:
                warn(
                    f"{folder}: this file system has no locks ({error.strerror}). "
                    "Make sure that no other run writes to the folder."
                )
            if not _is_still_at(path, file.fileno()):
                continue  # its last holder removed it between our opening and our locking
            with suppress(OSError):  # a full disk is reported when results are written
                file.truncate(0)
                os.write(file.fileno(), f"process {os.getpid()} on {socket.gethostname()}\n".encode())
            try:
                yield partial(_is_still_at, path, file.fileno())
            finally:
                with suppress(OSError):
                    if _is_still_at(path, file.fileno()):
                        path.unlink()
            return


def _take(descriptor: int) -> None:
    """`is_locked` holds the lock for an instant, and must not turn a run away."""
    for _ in range(_ATTEMPTS - 1):
        with suppress(BlockingIOError):
            return fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        time.sleep(_PAUSE)
    fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)


def is_locked(folder: Path) -> bool | None:
    """Whether a run holds the folder; None if the file system cannot tell. Nothing is written."""
    try:
        with (folder / LOCK_NAME).open("rb") as file:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except BlockingIOError:
        return True
    except FileNotFoundError:
        return False
    except OSError:
        return None
    return False


def _is_still_at(path: Path, descriptor: int) -> bool:
    try:
        return os.path.samestat(path.stat(), os.fstat(descriptor))
    except OSError as error:
        if error.errno not in (errno.ENOENT, errno.ENOTDIR, errno.ESTALE):
            raise
        return False
