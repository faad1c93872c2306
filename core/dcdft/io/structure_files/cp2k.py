"""The system in an input or restart file of CP2K, if its coordinates are in that file."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from dcdft.base.arrays import Array
from dcdft.base.text import parse_number, parse_numbers
from dcdft.base.units import ATOMIC_TIME, BOHR
from dcdft.errors import InputError
from dcdft.io.structure_files.frame import Frame, cell_from_parameters, line_error
from dcdft.model.elements import parse_site_label

_UNITS = {"ANGSTROM": 1.0, "BOHR": BOHR, "NM": 10.0, "PM": 0.01, "DEG": 1.0, "RAD": 180 / np.pi}


@dataclass
class _Section:
    """In upper case, as CP2K makes no difference."""

    name: str = ""
    parameter: str = ""
    rows: list[list[str]] = field(default_factory=list)
    children: list["_Section"] = field(default_factory=list)

    def all(self, name: str) -> Iterator["_Section"]:
        return (child for child in self.children if child.name == name)

    def __getitem__(self, name: str) -> "_Section":
        """Empty if it is missing."""
        return next(self.all(name), _Section())

    def words(self, *keywords: str) -> list[str]:
        return [word for row in self.rows if row[0] in keywords for word in row[1:]]

    def is_on(self, *keywords: str) -> bool:
        """A keyword that stands alone is true."""
        return any(row[0] in keywords and not re.match(r"\.?(F|N|OFF)", "".join(row[1:])) for row in self.rows)

    def numbers(self, keyword: str, count: int) -> Array | None:
        """Lengths in Å and angles in degrees, whatever [unit] they are given in."""
        words = self.words(keyword)
        if not words:
            return None
        unit = _unit(words.pop(0)) if words[0].startswith("[") else 1.0
        if len(words) != count:
            raise ValueError(f"{keyword} in &{self.name} takes {count} numbers, not {len(words)}")
        return parse_numbers(" ".join(words)) * unit


def _unit(word: str) -> float:
    if word.strip("[]") not in _UNITS:
        raise ValueError(f"the unit {word} is not known")
    return _UNITS[word.strip("[]")]


def _parse(path: Path, lines: list[str]) -> _Section:
    stack, variables = [_Section()], dict[str, str]()
    text = ""
    for number, line in enumerate(lines, 1):
        text = (text[:-1] + " " if text.endswith("\\") else "") + re.split("[!#]", line)[0].upper().rstrip()
        words = re.sub(r"\$\{?(\w+)\}?", lambda name: variables.get(name[1], name[0]), text).split()
        if not words or text.endswith("\\"):  # a backslash continues the line
            continue
        if words[0] == "@SET" and len(words) > 1:
            variables[words[1]] = " ".join(words[2:])
        elif words[0].startswith("@"):
            raise line_error(path, number, f"{words[0]} is not followed. Give the .restart file, or an XYZ file")
        elif words[0] == "&END" and len(stack) > 1:
            stack.pop()
        elif words[0].startswith("&"):
            stack[-1].children.append(_Section(words[0][1:], " ".join(words[1:]).strip('"')))
            stack.append(stack[-1].children[-1])
        else:
            stack[-1].rows.append(words)
    if len(stack) > 1:
        raise InputError(f"{path}: &{stack[-1].name} has no &END. Is the file cut short?")
    return stack[0]


def read_cp2k(path: Path, lines: list[str]) -> Frame:
    root = _parse(path, lines)
    method = root["FORCE_EVAL"] if root["FORCE_EVAL"].name else root
    subsystem = method["SUBSYS"]
    if len(list(root.all("FORCE_EVAL"))) > 1 or not subsystem["COORD"].rows:
        raise InputError(
            f"{path}: needs one &FORCE_EVAL, with the atoms in &COORD. If they are in a file of their own, give "
            "that, with system.cell."
        )
    try:
        frame = _atoms(subsystem)
        _read_electrons(method["DFT"], frame)
        _read_constraints(root["MOTION"]["CONSTRAINT"], frame)
    except ValueError as error:
        raise InputError(f"{path}: {error}. Correct this CP2K input.") from None
    return frame


def _cell(section: _Section) -> Array:
    if set(section.words("MULTIPLE_UNIT_CELL")) - {"1"}:
        raise ValueError("MULTIPLE_UNIT_CELL is not followed, so all atoms must be listed")
    lengths, angles = section.numbers("ABC", 3), section.numbers("ALPHA_BETA_GAMMA", 3)
    if lengths is not None:
        return cell_from_parameters(np.append(lengths, [90.0] * 3 if angles is None else angles))
    vectors = [vector for axis in "ABC" if (vector := section.numbers(axis, 3)) is not None]
    if len(vectors) < 3:
        raise ValueError("&CELL needs ABC, or A, B and C")
    return np.array(vectors)


def _table(rows: list[list[str]], first: int, name: str) -> Array:
    if short := [row for row in rows if len(row) < first + 3]:
        raise ValueError(f"'{' '.join(short[0])}' in &{name} lacks three numbers")
    return np.array([[parse_number(word) for word in row[first : first + 3]] for row in rows]).reshape(-1, 3)


def _atoms(subsystem: _Section) -> Frame:
    cell, coord = _cell(subsystem["CELL"]), subsystem["COORD"]
    rows = [row for row in coord.rows if row[0] not in ("UNIT", "SCALED")]
    if not rows:
        raise ValueError("&COORD has no atoms")
    coordinates, unit = _table(rows, 1, "COORD"), _unit("".join(coord.words("UNIT")) or "ANGSTROM")
    kinds = {kind.parameter: kind for kind in subsystem.all("KIND")}
    symbols, masses, moments = zip(*(_kind(row[0], kinds.get(row[0], _Section())) for row in rows), strict=True)
    axes = "".join(subsystem["CELL"].words("PERIODIC")) or "XYZ"
    positions = coordinates @ cell if coord.is_on("SCALED") else coordinates * unit
    frame = Frame(list(symbols), positions, np.array(masses), cell, tuple(x in axes for x in "XYZ"), length_unit=1.0)
    frame.columns["initial_magmoms"] = np.array(moments)
    velocities = _table([row for row in subsystem["VELOCITY"].rows if row[0] != "PINT_UNIT"], 0, "VELOCITY")
    if len(velocities) not in (0, len(rows)):
        raise ValueError(f"&VELOCITY has {len(velocities)} rows for {len(rows)} atoms")
    frame.set_velocities(velocities * BOHR / ATOMIC_TIME)
    return frame


def _kind(label: str, kind: _Section) -> tuple[str, float, float]:
    """Element, mass and starting moment."""
    if kind.is_on("GHOST"):
        raise ValueError(f"{label} is a ghost atom, which a grid has no use for")
    symbol, usual_mass = parse_site_label("".join(kind.words("ELEMENT")).strip('"') or label)
    mass, moment = kind.numbers("MASS", 1), kind.numbers("MAGNETIZATION", 1)
    return symbol, usual_mass if mass is None else mass[0], 0.0 if moment is None else moment[0]


def _read_electrons(dft: _Section, frame: Frame) -> None:
    frame.charge = parse_number("".join(dft.words("CHARGE")) or "0")
    multiplicity = parse_number("".join(dft.words("MULTIPLICITY", "MULTIP")) or "0")  # 0 asks for the lowest
    has_spin = dft.is_on("UKS", "LSD", "ROKS", "UNRESTRICTED_KOHN_SHAM", "SPIN_POLARIZED")
    if not has_spin:
        del frame.columns["initial_magmoms"]
    if multiplicity > 1 or (multiplicity and has_spin):
        frame.magnetization = multiplicity - 1
    elif has_spin and not frame.columns["initial_magmoms"].any():
        frame.remark("asks for spin, but gives no multiplicity. Set system.magnetization.", "system.magnetization")
    if dft["KPOINTS"].name:
        frame.remark("&KPOINTS is not used. Set dft.kpoints.", "dft.kpoints")


def _read_constraints(constraints: _Section, frame: Frame) -> None:
    movable = frame.columns["move_mask"] = np.ones((len(frame.symbols), 3), bool)
    for fixed in constraints.all("FIXED_ATOMS"):
        axes = [axis in ("".join(fixed.words("COMPONENTS_TO_FIX")) or "XYZ") for axis in "XYZ"]
        for entry in fixed.words("LIST"):
            ends = [int(parse_number(end)) for end in entry.split("..")]
            if not 1 <= ends[0] <= ends[-1] <= len(movable):
                raise ValueError(f"the fixed atoms {entry} are not among the {len(movable)}")
            movable[ends[0] - 1 : ends[-1]] &= np.logical_not(axes)
    for other in constraints.children:
        if other.name != "FIXED_ATOMS" or not other.words("LIST"):
            frame.remark(f"the constraint &{other.name} is not used. system.fixed holds whole atoms.", "system.fixed")
