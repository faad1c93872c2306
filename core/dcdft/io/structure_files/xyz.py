"""XYZ and extended XYZ, frame by frame."""

import re
from collections.abc import Iterable, Iterator
from functools import lru_cache
from itertools import chain
from pathlib import Path

import numpy as np
from ase.data import atomic_numbers

from dcdft.base.arrays import Array, Tree
from dcdft.base.text import parse_number, parse_numbers, read_lines
from dcdft.errors import InputError
from dcdft.io.structure_files.frame import Frame, line_error
from dcdft.io.structure_files.xyz_dialects import TRUTH, comment_pairs, is_vector_line, read_comment, read_extra_line
from dcdft.model.elements import parse_element

MAX_ATOMS = 10_000_000
COUNT_LINE = re.compile(r"\s*(\d+)\s*(?:[#!].*|atoms?\b.*)?", re.I | re.ASCII)
# Other programs' names for the columns that are used.
_ALIASES = {
    "species": ("element", "symbols", "z", "type"),
    "pos": ("positions", "position"),
    "masses": ("mass",),
    "velocities": ("velo", "vel", "velocity"),
    "initial_magmoms": ("magmoms", "magmom"),
    "move_mask": ("selective_dynamics",),
    "charges": ("charge", "q"),
}
_WIDTHS = {"species": (1,), "masses": (1,), "velocities": (3,), "momenta": (3,), "move_mask": (1, 3)} | {
    "initial_magmoms": (1, 3),
    "initial_charges": (1,),
    "fixed_directions": (6,),
}
# Those that are read, and then results and names.
_KNOWN_COLUMNS = "|".join([*_WIDTHS, *_ALIASES, *chain(*_ALIASES.values())]) + (
    r"|\w*(forces?|energy|energies|stress|stresses|virials?|dipoles?|_charges?)(_\w+)?|"
    r"id|index|tags|group|mol|region|names?|labels?|atomtypes|residue\w+|bfactor|spacegroup_kinds|bulk_\w+|[cfv]_.*"
)
_element = lru_cache(maxsize=1024)(parse_element)
_Layout = dict[str, tuple[str, int, int]]  # kind, first column and width of each property


def read_frames(path: Path, text: Iterable[str] | None = None) -> Iterator[Frame]:
    """Every frame of a file, or of its lines if those are open already."""
    lines = enumerate(read_lines(path) if text is None else text, 1)
    frame, extras = None, list[tuple[int, str]]()
    for number, line in lines:
        if match := COUNT_LINE.fullmatch(line):
            if frame:
                yield _completed(path, frame, extras)
            count = int(match[1])
            if not 0 < count <= MAX_ATOMS:
                raise line_error(path, number, f"{count} is not a usable atom count (1 to {MAX_ATOMS:,}). Correct it")
            frame, extras = _read_frame(path, lines, count, number)
        elif frame and is_atom(line):
            raise line_error(path, number, f"there are more atoms than the count of {count} says. Correct the count")
        elif frame and len(frame.symbols) < count and is_vector_line(line):
            raise line_error(path, number, f"the count of {count} is neither the atoms nor all lines. Correct it")
        elif frame and line.strip():
            extras.append((number, line))
        elif line.strip() and not line.lstrip().startswith("#"):
            raise line_error(
                path, number, f"expected the number of atoms, not '{line.strip()[:40]}'. Is this an XYZ file?"
            )
    if not frame:
        raise InputError(f"{path}: the file is empty. An XYZ file has an atom count, a comment, then the atoms.")
    yield _completed(path, frame, extras)


def _completed(path: Path, frame: Frame, extras: list[tuple[int, str]]) -> Frame:
    """With what the lines that are not atoms say."""
    vectors, unread = list[Array](), []
    for number, line in extras:
        try:
            if not read_extra_line(frame, line, vectors):
                unread.append(f"line {number}, '{line.strip()[:40]}',")
        except ValueError as error:
            raise line_error(path, number, f"{error}. Correct this vector") from None
    if vectors:
        frame.remarks = [remark for remark in frame.remarks if remark.key != "system.cell"]
    if unread:
        frame.remark(
            f"{unread[0]} follows the atoms and is not read. A cell belongs in system.cell, a charge in system.charge."
        )
    return frame


def _words(line: str) -> list[str]:
    words = line.replace("*^", "e").split()  # Mathematica's exponents, as in QM9
    if len(words) < 4:
        words = re.split(r"\s*;\s*" if ";" in line else r"\s*,\s*|\s+", line.strip())
    return [word.rstrip(",;") for word in words]


def is_atom(line: str) -> bool:
    words = _words(line)
    try:
        return bool(_element(words[0])) and len([parse_number(word) for word in words[1:4]]) == 3
    except (ValueError, IndexError):
        return False


def _read_frame(
    path: Path, lines: Iterator[tuple[int, str]], count: int, start: int
) -> tuple[Frame, list[tuple[int, str]]]:
    """Also the cell vectors that were counted as atoms, with their line numbers."""
    comment_line, comment = next(lines, (start, ""))
    rows: list[tuple[int, list[str]]] = []
    vector_lines: list[tuple[int, str]] = []
    for number, line in lines:
        if not line.strip():
            continue
        if not rows and not comment.strip() and not is_atom(line) and ("=" in line or not re.search(r"\d\.\d", line)):
            comment_line, comment = number, line  # the comment came after a blank line
            continue
        if rows and len(rows) >= count - 3 and is_vector_line(line):
            vector_lines.append((number, line))
        else:
            rows.append((number, _words(line)))
        if len(rows) + len(vector_lines) == count:
            break
    else:
        cause = f"counts {count} atoms, but {len(rows)} follow the comment line. Correct the file"
        raise line_error(path, start, cause)
    try:
        frame = _frame_of(path, rows, comment)
        read_comment(frame, comment)
    except ValueError as error:
        raise line_error(path, comment_line, str(error)) from None
    return frame, vector_lines


def _frame_of(path: Path, rows: list[tuple[int, list[str]]], comment: str) -> Frame:
    """The atoms and their columns. Raises ValueError for a fault in the comment."""
    info = comment_pairs(comment)
    layout = _parse_layout(info.get("properties"))
    try:
        columns = _parse_columns([words for _, words in rows], layout)
    except ValueError:
        for number, words in rows:  # again, row by row, to find the place
            try:
                _parse_columns([words], layout)
            except ValueError as error:
                raise line_error(path, number, f"{error}. Correct this atom's line") from None
        raise
    labels, positions = columns.pop("species"), columns.pop("pos")
    symbols, masses = zip(*map(_element, labels.tolist()), strict=True)
    frame = Frame(list(symbols), positions, columns.pop("masses", np.array(masses)), columns=columns, info=info)
    if "properties" not in info and len(rows[0][1]) > 4 and not rows[0][1][4].startswith(("#", "!")):
        if (positions[:, 0] == [atomic_numbers[symbol] for symbol in symbols]).all():
            raise line_error(path, rows[0][0], "the second column looks like atomic numbers, not x. Remove that column")
        frame.remark("the columns after x, y and z have no names, and are not read. Name them in Properties=.")
    frame.leave_out_unknown(layout, _KNOWN_COLUMNS, "the column {}")
    if "z" not in layout and np.char.isdecimal(labels).all():
        numbers, from_lammps = labels.astype(int), re.search(r"Atoms\. Timestep", comment)
        if from_lammps or layout["species"] == layout.get("type") or _look_like_types(numbers, positions):
            frame.types = numbers
    return frame


def _look_like_types(numbers: Array, positions: Array) -> bool:
    """Types count up from 1, which atomic numbers seldom do, unless the first atom is hydrogen with its bond."""
    if len(numbers) == 1 or len(set(numbers.tolist())) != numbers.max():
        return False
    return bool(numbers.max() > 1 or np.linalg.norm(positions[1:] - positions[0], axis=1).min() > 1.2)


def _parse_layout(properties: str | None) -> _Layout:
    """A column with an alias goes by both names."""
    fields = (properties or "species:S:1:pos:R:3").split(":")
    layout, first = {}, 0
    if len(fields) % 3 == 0 and all(width.isdecimal() for width in fields[2::3]):
        for name, kind, width in zip(fields[::3], fields[1::3], fields[2::3], strict=True):
            layout[name.lower()] = (kind.upper(), first, int(width))
            first += int(width)
    for name, aliases in _ALIASES.items():
        if alias := next((alias for alias in (name, *aliases) if alias in layout), None):
            layout[name] = layout[alias] = ("S", *layout[alias][1:]) if name == "species" else layout[alias]
    if "species" not in layout or layout.get("pos", ())[::2] != ("R", 3):
        raise ValueError("malformed Properties. It must hold species:S:1 and pos:R:3")
    for name, (kind, _, columns) in layout.items():
        if name in _WIDTHS and (columns not in _WIDTHS[name] or (kind == "S" and name != "species")):
            raise ValueError(f"malformed Properties: {name} cannot be {kind}:{columns}. Correct it")
    return layout


def _parse_columns(rows: list[list[str]], layout: _Layout) -> dict[str, Array]:
    needed = max(first + width for _, first, width in layout.values())
    if (fewest := min(map(len, rows))) < needed:
        raise ValueError(f"expected {needed} columns ({', '.join(layout)}), but found {fewest}")
    columns = {}
    for name, (kind, first, width) in layout.items():
        words = [word for row in rows for word in row[first : first + width]]
        if kind == "L":
            if unknown := {word.lower() for word in words} - set(TRUTH):
                raise ValueError(f"'{unknown.pop()}' is neither T nor F")
            values = np.array([TRUTH[word.lower()] for word in words])
        else:
            values = np.array(words) if kind == "S" else parse_numbers(" ".join(words))
        if len(values) != len(rows) * width:
            raise ValueError("a value is missing")
        columns[name] = values.reshape(-1, width) if width > 1 else values
    for label in set(columns["species"].tolist()):
        _element(label)
    return columns


def _as_words(value: str | float | Array) -> str:
    return value if isinstance(value, str) else " ".join(f"{x:.15g}" for x in np.ravel(value))


def format_frame(
    symbols: Iterable[str], cell: Array, periodic: Iterable[bool], columns: dict[str, Array], info: Tree
) -> str:
    """One extended XYZ frame. `columns` holds real or boolean arrays (atoms, width), `pos` first."""
    kinds = {name: "L" if values.dtype == bool else "R" for name, values in columns.items()}
    layout = "".join(f":{name}:{kinds[name]}:{values.shape[1]}" for name, values in columns.items())
    lattice = 'Lattice="' + " ".join(f"{value:.10g}" for value in cell.ravel()) + '" ' if cell.any() else ""
    words = {key: _as_words(value) for key, value in info.items()}
    pairs = "".join(f' {key}="{text}"' if " " in text else f" {key}={text}" for key, text in words.items())
    flags = " ".join("T" if flag else "F" for flag in periodic)
    printed = (np.where(values, "T", "F") if values.dtype == bool else values for values in columns.values())
    table = np.hstack([np.array(list(symbols), object)[:, None], *(values.astype(object) for values in printed)])
    formats = ((" %s" if kinds[name] == "L" else " %15.9f") * values.shape[1] for name, values in columns.items())
    row = "%-2s" + "".join(formats) + "\n"
    atoms = row * len(table) % tuple(table.ravel().tolist())
    return f'{len(table)}\n{lattice}Properties=species:S:1{layout}{pairs} pbc="{flags}"\n{atoms}'
