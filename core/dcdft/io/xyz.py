"""XYZ and extended XYZ, frame by frame, in the file's own units."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path

import numpy as np
from ase.data import atomic_numbers

from dcdft.arrays import Array, Tree
from dcdft.elements import parse_element
from dcdft.errors import InputError
from dcdft.io.text import parse_number, parse_numbers, read_lines

MAX_ATOMS = 10_000_000
_PAIR = re.compile(r"""([A-Za-z_][\w-]*)\s*=\s*("[^"]*"|'[^']*'|\[\[.*?\]\s*\]|\[[^\]]*\]|\{[^}]*\}|\S*)""")
_COUNT = re.compile(r"\s*(\d+)\s*(?:[#!].*|atoms?\b.*)?", re.I | re.ASCII)
_TRUTH = {"t": True, "true": True, "1": True, "f": False, "false": False, "0": False}
_element = lru_cache(maxsize=1024)(parse_element)


@dataclass(eq=False)
class Frame:
    symbols: list[str]
    positions: Array  # (atoms, 3)
    masses: Array  # (atoms,) amu
    cell: Array | None = None  # (3, 3)
    periodic: tuple[bool, ...] | None = None
    columns: dict[str, Array] = field(default_factory=dict)  # (atoms,) or (atoms, width)
    info: dict[str, str] = field(default_factory=dict)  # the comment's key=value pairs, keys in lower case


def read_frames(path: Path) -> Iterator[Frame]:
    """Every frame of a file. Blank lines, and lines after a frame that are not atoms, are passed over."""
    lines = enumerate(read_lines(path), 1)
    count = 0
    for number, line in lines:
        if match := _COUNT.fullmatch(line):
            count = int(match[1])
            if not 0 < count <= MAX_ATOMS:
                raise _error(path, number, f"{count} is not a usable atom count (1 to {MAX_ATOMS:,}). Correct it")
            yield _read_frame(path, lines, count, number)
        elif count and _is_atom(line):
            raise _error(path, number, f"there are more atoms than the count of {count} says. Correct the count")
        elif not count and line.strip() and not line.lstrip().startswith("#"):
            raise _error(path, number, f"expected the number of atoms, not '{line.strip()[:40]}'. Is this an XYZ file?")
    if not count:
        raise InputError(f"{path}: the file is empty. An XYZ file has an atom count, a comment, then the atoms.")


def _error(path: Path, line: int, cause: str) -> InputError:
    return InputError(f"{path}, line {line}: {cause}{'' if cause.endswith('?') else '.'}")


def _words(line: str) -> list[str]:
    words = line.replace("*^", "e").split()  # Mathematica's exponents, as in QM9
    if len(words) < 4:
        words = re.split(r"\s*;\s*" if ";" in line else r"\s*,\s*|\s+", line.strip())
    return [word.rstrip(",;") for word in words]


def _is_atom(line: str) -> bool:
    words = _words(line)
    try:
        return bool(_element(words[0])) and len([parse_number(word) for word in words[1:4]]) == 3
    except (ValueError, IndexError):
        return False


def _read_frame(path: Path, lines: Iterator[tuple[int, str]], count: int, start: int) -> Frame:
    comment_line, comment = next(lines, (start, ""))
    rows: list[tuple[int, list[str]]] = []
    for number, line in lines:
        if not line.strip():
            continue
        if not rows and not comment.strip() and not _is_atom(line) and ("=" in line or not re.search(r"\d\.\d", line)):
            comment_line, comment = number, line  # the comment came after a blank line
            continue
        rows.append((number, _words(line)))
        if len(rows) == count:
            break
    else:
        raise _error(path, start, f"counts {count} atoms, but {len(rows)} follow the comment line. Correct the file")
    try:
        info = {key.lower(): value.strip("\"'") for key, value in _PAIR.findall(comment)}
        cell, periodic = _parse_cell(info, comment)
        layout = _parse_layout(info.get("properties"))
    except ValueError as error:
        raise _error(path, comment_line, str(error)) from None
    try:
        columns = _parse_columns([words for _, words in rows], layout)
    except ValueError:
        for number, words in rows:  # again, row by row, to find the place
            try:
                _parse_columns([words], layout)
            except ValueError as error:
                raise _error(path, number, f"{error}. Correct this atom's line") from None
        raise
    symbols, masses = zip(*map(_element, columns.pop("species").tolist()), strict=True)
    positions = columns.pop("pos")
    if (
        "properties" not in info
        and len(rows[0][1]) > 4
        and (positions[:, 0] == [atomic_numbers[s] for s in symbols]).all()
    ):
        raise _error(path, rows[0][0], "the second column looks like atomic numbers, not x. Remove that column")
    return Frame(list(symbols), positions, columns.pop("masses", np.array(masses)), cell, periodic, columns, info)


def _items(value: str) -> list[str]:
    """The items of "1 2 3", [1, 2, 3] or 1,2,3. A comma inside an item is a decimal comma."""
    words = [word.rstrip(",") for word in re.sub(r"[\[\]{}]", " ", value).split()]
    words = [word for word in words if word]
    return [item for word in words for item in word.split(",")] if any(w.count(",") > 1 for w in words) else words


def _parse_cell(info: dict[str, str], comment: str) -> tuple[Array | None, tuple[bool, ...] | None]:
    cell, periodic = None, None
    if "lattice" in info or re.search(r"""lattice\W*["'“][-+\d. ]""", comment, re.I):
        try:
            cell = parse_numbers(" ".join(_items(info.get("lattice", "")))).reshape(3, 3)
        except ValueError:
            raise ValueError('malformed Lattice. Write nine numbers, as in Lattice="5.4 0 0 0 5.4 0 0 0 5.4"') from None
    if "pbc" in info:
        flags = [_TRUTH.get(word.lower()) for word in _items(info["pbc"])]
        if None in flags or len(flags) not in (1, 3):
            raise ValueError('malformed pbc. Write three flags, as in pbc="T T F"')
        periodic = tuple(map(bool, flags * (3 // len(flags))))
    return cell, periodic


def _parse_layout(properties: str | None) -> dict[str, tuple[str, int, int]]:
    """Kind, first column and width of each property."""
    fields = (properties or "species:S:1:pos:R:3").split(":")
    layout, first = {}, 0
    if len(fields) % 3 == 0 and all(width.isdecimal() for width in fields[2::3]):
        for name, kind, width in zip(fields[::3], fields[1::3], fields[2::3], strict=True):
            layout[name.lower()] = (kind.upper(), first, int(width))
            first += int(width)
    if "species" not in layout and "z" in layout:
        layout["species"] = ("S", *layout.pop("z")[1:])
    if "species" not in layout or layout.get("pos", ())[::2] != ("R", 3):
        raise ValueError("malformed Properties. It must hold species:S:1 and pos:R:3")
    return layout


def _parse_columns(rows: list[list[str]], layout: dict[str, tuple[str, int, int]]) -> dict[str, Array]:
    needed = max(first + width for _, first, width in layout.values())
    if (fewest := min(map(len, rows))) < needed:
        raise ValueError(f"expected {needed} columns ({', '.join(layout)}), but found {fewest}")
    columns = {}
    for name, (kind, first, width) in layout.items():
        words = [word for row in rows for word in row[first : first + width]]
        if kind == "L":
            if unknown := {word.lower() for word in words} - set(_TRUTH):
                raise ValueError(f"'{unknown.pop()}' is neither T nor F")
            values = np.array([_TRUTH[word.lower()] for word in words])
        else:
            values = np.array(words) if kind == "S" else parse_numbers(" ".join(words))
        if len(values) != len(rows) * width:
            raise ValueError("a value is missing")
        columns[name] = values.reshape(-1, width) if width > 1 else values
    for label in set(columns["species"].tolist()):
        _element(label)
    return columns


def format_frame(
    symbols: Iterable[str], cell: Array, periodic: Iterable[bool], columns: dict[str, Array], info: Tree
) -> str:
    """One extended XYZ frame. `columns` holds real arrays (atoms, width), `pos` first."""
    layout = "".join(f":{name}:R:{values.shape[1]}" for name, values in columns.items())
    lattice = 'Lattice="' + " ".join(f"{value:.10g}" for value in cell.ravel()) + '" ' if cell.any() else ""
    words = {key: " ".join(f"{x:.15g}" for x in np.ravel(value)) for key, value in info.items()}
    pairs = "".join(f' {key}="{text}"' if " " in text else f" {key}={text}" for key, text in words.items())
    flags = " ".join("T" if flag else "F" for flag in periodic)
    table = np.hstack(list(columns.values()))
    row = "%-2s" + " %15.9f" * table.shape[1] + "\n"
    atoms = "".join(row % (symbol, *values) for symbol, values in zip(symbols, table.tolist(), strict=True))
    return f'{len(table)}\n{lattice}Properties=species:S:1{layout}{pairs} pbc="{flags}"\n{atoms}'
