"""File systems that cannot lock or sync."""

import errno
import fcntl
import os
import stat
from pathlib import Path

import pytest

import dcdft
from dcdft.io.files import write_text
from dcdft.io.folder_lock import locked


def failing(number):
    def fail(*_):
        raise OSError(number, os.strerror(number))

    return fail


def test_a_file_system_with_no_locks_gets_a_warning(monkeypatch):
    monkeypatch.setattr(fcntl, "flock", failing(errno.ENOSYS))
    with pytest.warns(dcdft.DcdftWarning, match="has no locks"), locked(Path()):
        pass


@pytest.mark.parametrize("answer", [None, errno.EINVAL, errno.EIO])
def test_the_folder_is_synced_after_the_rename(answer, monkeypatch):
    synced = []

    def fsync(descriptor):
        is_folder = stat.S_ISDIR(os.fstat(descriptor).st_mode)
        synced.append((is_folder, Path("note.txt").exists()))
        if is_folder and answer:
            failing(answer)()

    monkeypatch.setattr(os, "fsync", fsync)
    if answer == errno.EIO:
        with pytest.raises(dcdft.DcdftError, match="cannot be written"):
            write_text(Path("note.txt"), "text")
    else:
        write_text(Path("note.txt"), "text")
    assert synced == [(False, False), (True, True)]
