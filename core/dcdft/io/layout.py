"""Where a checkpoint's arrays lie in its file, so that ranks can write and check their bytes without HDF5.

Each array is one contiguous dataset. Its attribute `checksums` has a row for each stretch of its bytes: where the
stretch starts within the dataset, its length, and its CRC-32. HDF5 has no checksum for text, so the file's
attribute `text_checksums` has a row for each attribute that is text: the CRC-32 of its path, and that of its value.
"""

import json
import zlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from math import prod
from posixpath import join
from typing import Any, NamedTuple

import h5py
import numpy as np

from dcdft.base.arrays import Array, Shape, Tree
from dcdft.base.parallel.row_share import RowShare
from dcdft.io.fields import FieldLines

CHECKSUMS, _TEXT_CHECKSUMS = "checksums", "text_checksums"
_STRETCH_BYTES = 2**22  # bounds the copy that an array with gaps between its rows needs


class Stretch(NamedTuple):
    start: int  # bytes
    length: int
    checksum: int


@dataclass
class Entry:
    """What one rank has of an array."""

    shape: Shape  # of the whole
    dtype: np.dtype
    stretches: list[Stretch]
    is_whole: bool


@dataclass
class Outline:
    """All that one rank has for a checkpoint, but for the arrays' values. Keys are paths in the file."""

    groups: list[str] = field(default_factory=list)
    attributes: dict[tuple[str, str], Any] = field(default_factory=dict)
    arrays: dict[str, Entry] = field(default_factory=dict)


Places = dict[str, int]  # where in the file each array that a rank is to write begins


def _encoded(text: str) -> bytes:
    """Even if it has a file's name that is not UTF-8."""
    return text.encode(errors="backslashreplace")


def _text_checksums(group: str, attributes: Tree) -> dict[str, tuple[int, int]]:
    texts = {name: value for name, value in attributes.items() if isinstance(value, str)}
    return {name: (zlib.crc32(_encoded(join(group, name))), zlib.crc32(_encoded(text))) for name, text in texts.items()}


def _bytes_of(rows: Array) -> memoryview:
    return np.ascontiguousarray(rows).reshape(-1).view(np.uint8).data


def _runs(value: Array | RowShare | FieldLines) -> list[tuple[int, Array]]:
    """The parts that are unbroken in the whole array, each after the number of elements before it."""
    if isinstance(value, RowShare):
        return [(value.start * prod(value.shape[1:]), value.values)]
    if isinstance(value, FieldLines):
        points, first = prod(value.shape[-3:]), value.first_line * value.shape[-1]
        return [(number * points + first, lines) for number, lines in enumerate(value.values)]
    return [(0, np.atleast_1d(value))]


def _cut(value: Array | RowShare | FieldLines) -> Iterator[tuple[int, Array]]:
    """Views of a few rows each, with the byte of the whole array at which they start."""
    for first, run in _runs(value):
        if run.size:
            row_bytes = run.nbytes // len(run)
            step = max(1, _STRETCH_BYTES // row_bytes)
            for row in range(0, len(run), step):
                yield first * run.itemsize + row * row_bytes, run[row : row + step]


class Holdings:
    """One rank's pieces. Dictionaries become groups, arrays datasets, and other values attributes. None is left out."""

    def __init__(self, pieces: Iterable[tuple[str, Tree | None]]) -> None:
        self.outline = Outline()
        self._rows: dict[str, list[tuple[int, Array]]] = {}
        for name, tree in pieces:
            if tree is not None:
                self._add(join("/", name), tree)

    def _add(self, group: str, tree: Tree) -> None:
        self.outline.groups.append(group)
        for name, value in tree.items():
            if isinstance(value, dict):
                self._add(join(group, name), value)
            elif isinstance(value, np.ndarray | RowShare | FieldLines):
                self._add_array(join(group, name), value)
            elif isinstance(value, str):
                self.outline.attributes[group, name] = _encoded(value).decode()
            elif value is not None:
                self.outline.attributes[group, name] = value

    def _add_array(self, path: str, value: Array | RowShare | FieldLines) -> None:
        dtype = value.dtype if isinstance(value, np.ndarray) else value.values.dtype
        if dtype.hasobject:
            raise TypeError(f"{path}: an array of Python objects cannot go into a checkpoint")
        self._rows[path] = list(_cut(value))
        stretches = [Stretch(start, rows.nbytes, zlib.crc32(_bytes_of(rows))) for start, rows in self._rows[path]]
        is_whole = sum(stretch.length for stretch in stretches) == prod(value.shape) * dtype.itemsize
        self.outline.arrays[path] = Entry(tuple(value.shape), dtype, stretches, is_whole)

    def contents(self, places: Places) -> Iterator[tuple[int, memoryview]]:
        """The bytes to write, each after their position in the file."""
        for path, place in places.items():
            for start, rows in self._rows[path]:
                yield place + start, _bytes_of(rows)


def lay_out(file: h5py.File, outlines: list[Outline]) -> list[Places]:
    """Make the groups and attributes, and room for the arrays. What several ranks have, the first of them gives."""
    names = dict.fromkeys(name for outline in outlines for name in outline.groups)
    attributes: dict[str, dict[str, Any]] = {name: {} for name in names}
    holders: dict[str, dict[int, Entry]] = {}
    for rank, outline in enumerate(outlines):
        for (group, name), value in outline.attributes.items():
            attributes[group].setdefault(name, value)
        for path, entry in outline.arrays.items():
            holders.setdefault(path, {})[rank] = entry

    for group, values in attributes.items():
        file.require_group(group).attrs.update(values)
    rows = [row for group, values in attributes.items() for row in _text_checksums(group, values).values()]
    file.attrs[_TEXT_CHECKSUMS] = np.array(rows, np.int64).reshape(-1, 2)
    places: list[Places] = [{} for _ in outlines]
    for path, entries in holders.items():
        writers = _writers(entries)
        place = _reserve(file, path, list(writers.values()))
        for rank, entry in writers.items():
            if entry.stretches:
                places[rank][path] = place
    return places


def _writers(entries: dict[int, Entry]) -> dict[int, Entry]:
    """Of the ranks that have an array or a part of it, those that write. Teams may hold copies of each other's."""
    writers: dict[int, Entry] = {}
    starts: set[int] = set()
    for rank, entry in entries.items():
        if entry.is_whole:
            return {rank: entry}
        if entry.stretches and entry.stretches[0].start not in starts:
            starts.add(entry.stretches[0].start)
            writers[rank] = entry
    return writers or entries


def _reserve(file: h5py.File, path: str, entries: list[Entry]) -> int:
    """Make a dataset without writing its values, and return its position in the file."""
    shape, dtype = entries[0].shape, entries[0].dtype
    table = np.array(sorted(stretch for entry in entries for stretch in entry.stretches), np.int64).reshape(-1, 3)
    starts, ends = table[:, 0], table[:, 0] + table[:, 1]
    alike = all((entry.shape, entry.dtype) == (shape, dtype) for entry in entries)
    if not alike or [*starts, prod(shape) * dtype.itemsize] != [0, *ends]:
        raise ValueError(f"{path}: the ranks' shares do not make up one array of shape {shape}")
    if not len(table):
        file.create_dataset(path, shape, dtype)
        return 0
    properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    properties.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    properties.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
    properties.set_obj_track_times(False)
    kind, space = h5py.h5t.py_create(dtype, logical=True), h5py.h5s.create_simple(shape)
    dataset = h5py.Dataset(h5py.h5d.create(file.id, path.encode(), kind, space, dcpl=properties))
    dataset.attrs[CHECKSUMS] = table
    return dataset.id.get_offset()


def _check_texts(group: h5py.Group, known: dict[int, int]) -> None:
    """Raises ValueError. Where a file has no checksum for it, JSON must at least be JSON."""
    attributes = dict(group.attrs)
    for name, (path, checksum) in _text_checksums(group.name, attributes).items():
        if known.get(path, checksum) != checksum:
            raise ValueError(f"{join(group.name, name)} does not match its checksum")
        if path not in known and attributes[name].startswith('{"'):
            json.loads(attributes[name])


def stretches_to_check(group: h5py.Group, texts: dict[int, int] | None = None) -> Iterator[tuple[str, Stretch]]:
    """Each with its dataset's name, and with its start counted from that of the file.

    On the way, the texts are tested, and HDF5 tests its own checksums: those of the file's structure, and of the
    chunks of earlier formats.
    """
    if texts is None:
        texts = dict(np.asarray(group.attrs.get(_TEXT_CHECKSUMS, [])).tolist())
    _check_texts(group, texts)
    for item in group.values():
        if isinstance(item, h5py.Group):
            yield from stretches_to_check(item, texts)
        elif item.chunks:
            for chunk in item.iter_chunks():
                item[chunk]
        else:
            name, place = item.name, item.id.get_offset()
            for start, length, checksum in np.asarray(item.attrs.get(CHECKSUMS, [])).tolist():
                yield name, Stretch(place + start, length, checksum)
