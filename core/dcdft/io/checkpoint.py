"""The HDF5 checkpoint: a tree of groups and checksummed arrays. docs/files.md describes the layout."""

import socket
import zlib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from dcdft import __version__
from dcdft.base.arrays import Array, Tree
from dcdft.base.parallel.communicator import SERIAL, Communicator
from dcdft.errors import InputError, warn
from dcdft.io.files import replacing, reporting_write_errors
from dcdft.io.layout import Holdings, Outline, Places, Stretch, lay_out, stretches_to_check
from dcdft.io.shared_file import failing_together, first_complaint, remove_leftovers, under_new_name, write_together

FORMAT_VERSION = 4
_HDF5_ERRORS = (OSError, KeyError, RuntimeError, ValueError, AttributeError, TypeError)  # what damage can raise


class DamagedCheckpoint(InputError):
    pass


def is_checkpoint(path: Path) -> bool:
    return path.suffix.lower() in (".h5", ".hdf5") or (path.is_file() and h5py.is_hdf5(path))


def previous_path(path: Path) -> Path:
    return path.with_name(f"{path.stem}.previous{path.suffix}")


def write_checkpoint(path: Path, pieces: Iterable[tuple[str, Tree | None]], comm: Communicator) -> None:
    """Write (group name, content) pieces atomically, keeping the checkpoint before. Collective.

    Each rank gives the pieces that it holds, however many, and writes their arrays itself. Pieces of the same group
    are merged. A value that several ranks give is taken from the first, except that their `RowShare`s make up one
    array. The arrays must not change until this returns. If any rank cannot write, all raise the same DcdftError.
    """
    holdings, everyone = Holdings(pieces), range(comm.size)
    outlines = comm.swap({0: holdings.outline}, everyone if comm.rank == 0 else [])
    # Leaving `renames` puts the file in its place, or after an error removes it.
    with failing_together(comm), ExitStack() as renames:
        orders: dict[int, tuple[Path, Places]] = {}
        with failing_together(comm), reporting_write_errors(path):
            if comm.rank == 0:
                scratch = renames.enter_context(replacing(path, previous_path(path)))
                places = _write_structure(scratch, list(outlines.values()))
                if comm.size > 1:
                    scratch = renames.enter_context(under_new_name(scratch))
                orders = {rank: (scratch, places[rank]) for rank in everyone}
        scratch, mine = comm.swap(orders, [0])[0]
        with failing_together(comm), reporting_write_errors(path):
            write_together(scratch, holdings.contents(mine), comm)


def _write_structure(path: Path, outlines: list[Outline]) -> list[Places]:
    """A file of full length, with holes for the arrays."""
    remove_leftovers(path)
    # A Python file object turns a full disk into an ordinary OSError.
    with path.open("wb+") as stream, h5py.File(stream, "w", libver=("v110", "v110")) as file:
        file.attrs.update(format="dcdft checkpoint", format_version=FORMAT_VERSION, dcdft_version=__version__)
        return lay_out(file, outlines)


class Saved(Mapping[str, Any]):
    """A group of a checkpoint, read piece by piece as it is asked for."""

    def __init__(self, group: h5py.Group) -> None:
        self._group = group

    def __getitem__(self, name: str) -> Any:
        if name in self._group.attrs:
            value = self._group.attrs[name]
            return value.item() if isinstance(value, np.generic) else value
        item = self._group[name]
        return Saved(item) if isinstance(item, h5py.Group) else item[()]

    def block(self, name: str, block: tuple[slice, ...]) -> Array:
        """Part of the last three axes of some fields, without reading the rest."""
        item = self._group[name]
        return item[..., *block] if item.size else item[()]

    def rows(self, name: str, rows: slice) -> Array:
        """Some rows of an array, without reading the rest. It does not matter how it was shared when written."""
        item = self._group[name]
        return item[rows] if item.size else item[()][rows]

    def shape(self, name: str) -> tuple[int, ...]:
        """Of an array, without reading it."""
        return self._group[name].shape

    def __contains__(self, name: object) -> bool:
        return name in self._group.attrs or name in self._group

    def __iter__(self) -> Iterator[str]:
        return iter([*self._group.attrs, *self._group])

    def __len__(self) -> int:
        return len(self._group.attrs) + len(self._group)


def _damaged(path: Path, cause: object) -> DamagedCheckpoint:
    return DamagedCheckpoint(f"{path}: damaged, or not a checkpoint ({cause}).")


@contextmanager
def _opened(path: Path) -> Iterator[h5py.File]:
    if not path.is_file():
        raise DamagedCheckpoint(f"{path}: no such checkpoint. Check the path.")
    with ExitStack() as stack:
        try:
            file = stack.enter_context(h5py.File(path, "r", locking=False))
            ours = file.attrs.get("format") == "dcdft checkpoint"
            version = file.attrs.get("format_version", 0)
        except _HDF5_ERRORS as error:
            raise _damaged(path, error) from error
        if not ours:
            raise DamagedCheckpoint(f"{path}: an HDF5 file, but not a dcdft checkpoint.")
        if version > FORMAT_VERSION:
            raise InputError(f"{path}: format version {version} comes from a newer dcdft. Upgrade dcdft to read it.")
        yield file


@contextmanager
def open_checkpoint(path: Path, verify: bool = True) -> Iterator[Saved]:
    if verify:
        _verify(path, SERIAL)
    with _opened(path) as file:
        yield Saved(file)


def _verify(path: Path, comm: Communicator) -> None:
    """Test every checksum. For rank 0, while the others of `comm` are in `verifying_together`."""
    with _opened(path) as file:
        try:
            stretches = list(stretches_to_check(file))
        except _HDF5_ERRORS as error:
            raise _damaged(path, error) from error
    # Each rank gets neighbouring stretches, and about as many bytes as any other.
    ends = np.cumsum([0, *(stretch.length for _, stretch in stretches)])
    cuts = np.searchsorted(ends, np.linspace(0, ends[-1], comm.size + 1))
    orders = {rank: (path, stretches[cuts[rank] : cuts[rank + 1]]) for rank in range(comm.size)}
    damage, unseen = _check_share(*comm.swap(orders, [0])[0], comm)
    if unseen:
        raise InputError(unseen)
    if damage:
        raise _damaged(path, damage)


def _check_share(path: Path, stretches: list[tuple[str, Stretch]], comm: Communicator) -> tuple[str, str]:
    """What damage any rank has found, and which cannot open the file; each empty if none. Collective."""
    damage = unseen = ""
    try:
        with path.open("rb") as stream:
            for name, stretch in stretches:
                stream.seek(stretch.start)
                if zlib.crc32(stream.read(stretch.length)) != stretch.checksum:
                    damage = f"{name} does not match its checksum"
                    break
    except (FileNotFoundError, PermissionError) as error:
        unseen = (
            f"{path}: rank {comm.rank} on {socket.gethostname()} cannot open it ({error.strerror}). "
            "A restart needs a folder that all hosts share."
        )
    except (OSError, ValueError) as error:
        damage = str(error)
    return first_complaint(comm, damage), first_complaint(comm, unseen)


@contextmanager
def verifying_together(comm: Communicator) -> Iterator[None]:
    """Inside, rank 0 alone may call `usable_checkpoint` with `comm`: the others stand by to do their share."""
    no_orders: dict[int, tuple[Path, list[tuple[str, Stretch]]]] = {}
    if comm.rank > 0:
        while order := comm.swap(no_orders, [0])[0]:
            _check_share(*order, comm)
    try:
        yield
    finally:
        if comm.rank == 0:
            comm.swap(dict.fromkeys(range(1, comm.size)), [])


def checkpoint_at(path: Path) -> Path:
    """The checkpoint that a user means by its own path, or by that of its output folder."""
    return path / "checkpoint.h5" if path.is_dir() else path


def usable_checkpoint(path: Path, comm: Communicator = SERIAL) -> Path:
    """`path` if it is whole; otherwise the checkpoint before it, with a warning. See `verifying_together`."""
    try:
        _verify(path, comm)
    except DamagedCheckpoint as damage:
        previous = previous_path(path)
        try:
            _verify(previous, comm)
        except DamagedCheckpoint:
            raise InputError(f"{damage} There is no usable earlier one. Start afresh with --overwrite.") from None
        warn(f"{damage} Using the one before it, {previous}.")
        return previous
    return path
