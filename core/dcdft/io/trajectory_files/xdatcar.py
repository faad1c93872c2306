"""VASP's XDATCAR. ASE's reader holds all frames at once, and takes a negative scale for a factor."""

import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from pathlib import Path

import numpy as np

from dcdft.base.arrays import Array
from dcdft.base.text import parse_numbers
from dcdft.io.structure_files.frame import Frame, line_error
from dcdft.io.structure_files.poscar import read_poscar
from dcdft.io.trajectory_files.lines import Row

FRAME_START = re.compile(r"\s*Direct\s+configuration\s*=?\s*(\d*)", re.I)
_LONGEST_HEADER = 20  # lines
_VECTOR = re.compile(r"\s*\S*\.\S*(?:\s+\S*\.\S*){2}\s*")
_JOINED_NUMBERS = re.compile(r"(?<=\d)-(?=\d*\.)")  # VASP leaves no room before a wide negative number


def read_xdatcar(path: Path, rows: Iterator[Row]) -> Iterator[Frame]:
    """A header like a POSCAR's comes first, and again before each frame if the cell changes."""
    header: list[Row] = []
    template = None
    for number, line in rows:
        start = FRAME_START.match(line)
        if not start or not (header or template):
            header.append((number, line))
            if len(header) > _LONGEST_HEADER:
                break
            continue
        if header:
            template, header = _template(path, header), []
        assert template and template.cell is not None
        atoms = list(islice(rows, count := len(template.symbols)))
        if len(atoms) < count:
            raise line_error(path, number, f"{count} lines should follow, but there are {len(atoms)}. Correct the file")
        positions = _fractions(path, atoms) @ template.cell
        yield replace(template, positions=positions, info={"step": start[1]})
    if header:
        raise line_error(path, header[0][0], "expected 'Direct configuration=', or a header and then that. Correct it")


def _fractions(path: Path, rows: list[Row]) -> Array:
    """The first three numbers of each row, (rows, 3)."""
    try:
        words = (word for _, line in rows for word in _JOINED_NUMBERS.sub(" -", line).split()[:3])
        return parse_numbers(" ".join(words)).reshape(len(rows), 3)
    except ValueError:
        if len(rows) > 1:  # again, row by row, to find the place
            return np.vstack([_fractions(path, [row]) for row in rows])
        number, line = rows[0]
        raise line_error(path, number, f"expected three numbers in '{line.strip()[:40]}'. Correct this line") from None


def _template(path: Path, header: list[Row]) -> Frame:
    """The elements and the cell, from the header as a POSCAR with all atoms at the origin."""
    lines = [line for _, line in header]
    counts = [line.split() for line in lines[4:] if "".join(line.split()).isdecimal()]
    if not counts:
        raise line_error(path, header[0][0], "expected a header with a cell and the counts of atoms. Correct the file")
    if _VECTOR.fullmatch(lines[1]) and not _VECTOR.fullmatch(lines[4]):
        lines.insert(0, "")  # a blank title
    return read_poscar(path, [*lines, "Direct", *["0 0 0"] * sum(int(word) for words in counts for word in words)])
