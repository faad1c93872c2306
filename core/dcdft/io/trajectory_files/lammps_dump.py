"""LAMMPS's text dumps. ASE's reader passes over image flags, times and units, and prefers wrapped coordinates."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from ase.data import atomic_masses, chemical_symbols
from ase.io.lammpsrun import construct_cell

from dcdft.base.arrays import Array
from dcdft.io.structure_files.frame import Frame, line_error
from dcdft.io.trajectory_files.lines import Row, number_table, take
from dcdft.model.elements import parse_element

TIME_UNITS = {"metal": 1000.0, "real": 1.0}  # fs; both styles have lengths in Å
_COORDINATES = "{}u", "{}su", "{}", "{}s"  # u is for unwrapped, and s for fractions of the cell
_SAME_MASS = 0.05  # amu


def read_dump(path: Path, rows: Iterator[Row], units: str | None) -> Iterator[Frame]:
    """`units` is LAMMPS's style, for a file that does not state it. Without one, `metal` is assumed, with a remark."""
    items: dict[str, Row] = {}
    box = None
    for number, line in rows:
        words = line.split()
        if words[0] != "ITEM:" or len(words) < 2:
            raise line_error(path, number, f"expected 'ITEM:', not '{line.strip()[:40]}'. Check the number of atoms")
        if words[1] == "BOX":
            box = _box(path, words[3:], take(path, rows, 3, number))
        elif words[1] != "ATOMS":
            items[words[1]] = take(path, rows, 1, number)[0]
        elif box is None or not items.get("NUMBER", (0, ""))[1].strip().lstrip("0").isdecimal():
            raise line_error(path, number, "a number of atoms, above 0, and a box must come first. Correct the file")
        else:
            units = items.pop("UNITS", (0, units))[1]
            if units and (units := units.strip()) not in TIME_UNITS:
                raise line_error(path, number, f"the units are '{units}', but only metal and real are read. Convert it")
            atoms = take(path, rows, int(items["NUMBER"][1]), number)
            frame = _frame(path, (number, line), atoms, box, units)
            if "TIMESTEP" in items:
                frame.info["step"] = items["TIMESTEP"][1].strip()
            if "TIME" in items:
                frame.info["time"] = str(number_table(path, [items["TIME"]], [0]).item() * TIME_UNITS[units or "metal"])
            if not units and ("TIME" in items or "velocities" in frame.columns):
                frame.remark("states no units, so times are read in ps. Give --units metal, or --units real.", "time")
            items = {}
            yield frame
    if items:
        raise line_error(path, min(items.values())[0], "no atoms follow. Correct the file")


def _box(path: Path, words: list[str], rows: list[Row]) -> tuple[Array, Array, tuple[bool, ...]]:
    """The cell, its corner, and which axes are periodic."""
    periodic = tuple(word == "pp" for word in words[-3:]) if words and words[-1] != "yz" else (True,) * 3
    if "abc" in words:
        table = number_table(path, rows, [0, 1, 2, 3])
        return table[:, :3], table[:, 3], periodic
    bounds = number_table(path, rows, [0, 1])
    tilts = number_table(path, rows, [2])[:, 0] if "xy" in words else np.zeros(3)
    cell, corner = construct_cell(bounds.ravel(), tilts)
    return cell, corner, periodic


def _frame(
    path: Path, heading: Row, rows: list[Row], box: tuple[Array, Array, tuple[bool, ...]], units: str | None
) -> Frame:
    names, (cell, corner, periodic) = heading[1].split()[2:], box

    def columns(*wanted: str) -> Array | None:
        return number_table(path, rows, list(map(names.index, wanted))) if set(wanted) <= set(names) else None

    if short := next((number for number, line in rows if len(line.split()) != len(names)), None):
        raise line_error(path, short, f"expected {len(names)} columns ({' '.join(names)}). Correct this line")
    if (ids := columns("id")) is not None:
        rows = [rows[index] for index in np.argsort(ids[:, 0])]
    for style in _COORDINATES:
        if (positions := columns(*map(style.format, "xyz"))) is not None:
            break
    else:
        raise line_error(path, heading[0], "there are no coordinates. Dump x y z, or better xu yu zu")
    positions = positions @ cell if "s" in style else positions - corner
    images = None if "u" in style else columns("ix", "iy", "iz")
    symbols, masses, types = _elements(path, heading[0], names, rows, columns("mass"))
    frame = Frame(symbols, positions if images is None else positions + images @ cell, masses, cell, periodic)
    frame.types = types
    if "u" in style or images is not None:
        frame.info["unwrapped"] = "T"
    if (velocities := columns("vx", "vy", "vz")) is not None:
        frame.columns["velocities"] = velocities / TIME_UNITS[units or "metal"]
    if ids is None:
        frame.remark("has no id column. Unless the dump was sorted, atoms change places between frames.", "time")
    return frame


def _elements(
    path: Path, line: int, names: list[str], rows: list[Row], masses: Array | None
) -> tuple[list[str], Array, Array | None]:
    """Symbols, masses, and the types if the symbols only stand in for them."""
    column = next((name for name in ("element", "typelabel", "type") if name in names), None)
    if column is None:
        raise line_error(path, line, "the atoms have neither element nor type. Dump one of them")
    labels, which = np.unique([text.split()[names.index(column)] for _, text in rows], return_inverse=True)
    try:
        symbols, usual = (np.array(values)[which] for values in zip(*map(parse_element, labels.tolist()), strict=True))
    except ValueError as error:
        raise line_error(path, line, f"in the {column} column, {error}. Correct it") from None
    types = labels.astype(int)[which] if np.char.isdecimal(labels).all() else None
    if masses is None:
        return symbols.tolist(), usual, types
    distinct, kind = np.unique(masses[:, 0], return_inverse=True)
    nearest = abs(atomic_masses[1:, None] - distinct).argmin(axis=0) + 1
    if types is not None and abs(atomic_masses[nearest] - distinct).max() < _SAME_MASS:
        symbols, types = np.array(chemical_symbols)[nearest[kind]], None
    return symbols.tolist(), masses[:, 0], types
