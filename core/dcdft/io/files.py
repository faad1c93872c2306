"""Writing files so that a crash or a full disk never leaves half of one."""

import errno
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from dcdft.errors import DcdftError, InputError

_CANNOT_SYNC = (errno.EINVAL, errno.ENOTSUP, errno.EBADF, errno.EACCES)  # how some file systems decline for a folder
NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def check_new_file(path: Path, overwrite: bool) -> None:
    if path.exists() and not overwrite:
        raise InputError(f"{path}: exists already. Replace it with --overwrite, or choose another name.")
    if not (path.parent.is_dir() and os.access(path.parent, os.W_OK)):
        raise InputError(f"{path}: its folder is missing, or cannot be written. Choose another.")


def write_error(path: Path, error: Exception) -> DcdftError:
    number = getattr(error, "errno", None)
    cause = os.strerror(number) if number else str(error)
    if not os.path.isdir(path.parent):
        return DcdftError(f"{path}: cannot be written, as its folder is gone.")
    remedy = "make room" if number is None or number in NO_ROOM else "remove the cause"
    return DcdftError(
        f"{path}: cannot be written ({cause}). What was saved before is intact: {remedy}, then continue with --restart."
    )


@contextmanager
def reporting_write_errors(path: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, RuntimeError) as error:  # h5py reports a failed flush as RuntimeError
        raise write_error(path, error) from error


def _sync_folder(folder: Path) -> None:
    """A rename survives a power cut only once its folder is on disk too."""
    try:
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
    except OSError as error:
        if error.errno not in _CANNOT_SYNC:
            raise


@contextmanager
def replacing(path: Path, keep_as: Path | None = None) -> Iterator[Path]:
    """A scratch path that takes the place of `path` once it is whole on disk. The old file may be kept."""
    scratch = path.with_name(path.name + ".partial")
    try:
        with reporting_write_errors(path):
            yield scratch
            with scratch.open("rb+") as written:
                os.fsync(written.fileno())
            if keep_as and path.exists():
                path.replace(keep_as)
            scratch.replace(path)
            _sync_folder(path.parent)
    finally:
        with suppress(OSError):
            scratch.unlink()


def write_text(path: Path, text: str) -> None:
    with replacing(path) as scratch:
        scratch.write_text(text, encoding="utf-8", errors="backslashreplace")  # for a name that is not UTF-8
