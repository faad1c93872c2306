"""The HDF5 checkpoint: a tree of groups and checksummed arrays. docs/files.md describes the layout."""

import warnings
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from dcdft import __version__
from dcdft.base.arrays import Array, Tree
from dcdft.base.parallel.communicator import Communicator
from dcdft.errors import DcdftError, DcdftWarning, InputError
from dcdft.io.fields import FieldBlock
from dcdft.io.files import replacing

FORMAT_VERSION = 3
_CHUNK_BYTES = 2**22
_FIELD_CHUNK = 48  # points along each axis


class DamagedCheckpoint(InputError):
    pass


def is_checkpoint(path: Path) -> bool:
    return path.suffix.lower() in (".h5", ".hdf5") or (path.is_file() and h5py.is_hdf5(path))


def previous_path(path: Path) -> Path:
    return path.with_name(f"{path.stem}.previous{path.suffix}")


def _write_field(group: h5py.Group, name: str, part: FieldBlock) -> None:
    """One rank's block of some fields (..., nx, ny, nz). The first block to arrive creates the dataset."""
    leading, points = part.shape[:-3], part.shape[-3:]
    chunks = (1,) * len(leading) + tuple(min(n, _FIELD_CHUNK) for n in points)
    layout = {"chunks": chunks, "fletcher32": True} if all(part.shape) else {}  # an empty dataset has no chunks
    field = group.require_dataset(name, part.shape, part.values.dtype, **layout)
    if part.values.size:
        field[..., *part.block] = part.values


def _write(group: h5py.Group, tree: Tree) -> None:
    """Dictionaries become groups, arrays datasets, and other values attributes. None is left out."""
    for name, value in tree.items():
        if isinstance(value, dict):
            _write(group.require_group(name), value)
        elif isinstance(value, FieldBlock):
            _write_field(group, name, value)
        elif isinstance(value, np.ndarray) and value.ndim and value.size:
            rows = min(len(value), max(1, _CHUNK_BYTES // value[0].nbytes))
            group.create_dataset(name, data=value, chunks=(rows, *value.shape[1:]), fletcher32=True)
        elif isinstance(value, np.ndarray):
            group.create_dataset(name, data=value)
        elif value is not None:
            group.attrs[name] = value


def write_checkpoint(path: Path, pieces: Iterable[tuple[str, Tree | None]], comm: Communicator) -> None:
    """Write (group name, content) pieces on rank 0, atomically, keeping the checkpoint before. Collective."""
    pieces = iter(pieces)
    try:
        if comm.rank == 0:
            _write_file(path, pieces)
    except DcdftError:
        deque(pieces, maxlen=0)  # the other ranks are still sending
        raise
    deque(pieces, maxlen=0)  # on the other ranks, producing a piece is what sends it


def _write_file(path: Path, pieces: Iterator[tuple[str, Tree | None]]) -> None:
    # A Python file object turns a full disk into an ordinary OSError.
    with (
        replacing(path, previous_path(path)) as scratch,
        scratch.open("wb+") as stream,
        h5py.File(stream, "w", libver=("v110", "v110"), rdcc_nbytes=0) as file,
    ):
        file.attrs.update(format="dcdft checkpoint", format_version=FORMAT_VERSION, dcdft_version=__version__)
        for name, tree in pieces:
            _write(file.require_group(name), tree or {})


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

    def __contains__(self, name: object) -> bool:
        return name in self._group.attrs or name in self._group

    def __iter__(self) -> Iterator[str]:
        return iter([*self._group.attrs, *self._group])

    def __len__(self) -> int:
        return len(self._group.attrs) + len(self._group)


def _verify(group: h5py.Group) -> None:
    """Read everything, so that HDF5 tests every checksum."""
    dict(group.attrs)
    for item in group.values():
        if isinstance(item, h5py.Group):
            _verify(item)
        elif item.chunks:
            for chunk in item.iter_chunks():
                item[chunk]


@contextmanager
def open_checkpoint(path: Path, verify: bool = True) -> Iterator[Saved]:
    if not path.is_file():
        raise DamagedCheckpoint(f"{path}: no such checkpoint. Check the path.")
    try:
        file = h5py.File(path, "r", locking=False)
        ours = file.attrs.get("format") == "dcdft checkpoint"
        version = file.attrs.get("format_version", 0)
        if verify and ours:
            _verify(file)
    except (OSError, KeyError, RuntimeError, ValueError, AttributeError) as error:
        raise DamagedCheckpoint(f"{path}: damaged, or not a checkpoint ({error}).") from error
    with file:
        if not ours:
            raise DamagedCheckpoint(f"{path}: an HDF5 file, but not a dcdft checkpoint.")
        if version > FORMAT_VERSION:
            raise InputError(f"{path}: format version {version} comes from a newer dcdft. Upgrade dcdft to read it.")
        yield Saved(file)


def usable_checkpoint(path: Path) -> Path:
    """`path` if it is whole; otherwise the checkpoint before it, with a warning."""
    try:
        with open_checkpoint(path):
            return path
    except DamagedCheckpoint as damage:
        previous = previous_path(path)
        try:
            with open_checkpoint(previous):
                warnings.warn(f"{damage} Using the one before it, {previous}.", DcdftWarning, stacklevel=2)
                return previous
        except DamagedCheckpoint:
            raise InputError(f"{damage} There is no usable earlier one. Start afresh with --overwrite.") from None
