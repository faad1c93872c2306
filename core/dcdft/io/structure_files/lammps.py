"""Data files and text dumps of LAMMPS, as its manual describes them under read_data and dump."""

import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from itertools import islice
from operator import itemgetter
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dcdft.base.arrays import Array
from dcdft.base.text import parse_number, parse_numbers
from dcdft.base.units import BOHR
from dcdft.errors import InputError
from dcdft.io.structure_files.evidence import Guess, element_of_label, element_of_mass, mass_fits
from dcdft.io.structure_files.frame import Frame, line_error
from dcdft.model.elements import parse_element

# Length in Å, velocity in Å/fs and mass in amu.
_UNITS = {"metal": (1, 1e-3, 1), "real": (1, 1, 1), "electron": (BOHR, BOHR, 1), "nano": (10, 1e-5, 602214.076)}
_STYLES = {
    "atomic": "id type x y z",
    "charge": "id type q x y z",
    "full": "id mol type q x y z",
    **dict.fromkeys(["molecular", "bond", "angle"], "id mol type x y z"),
    "dipole": "id type q x y z mux muy muz",
    "spin": "id type x y z spx spy spz sp",
}
_BOX = "[xyz]lo [xyz]hi|xy xz yz|[abc]vec|abc origin"
# What is used, and then what belongs to a force field or is a result.
_KNOWN_HEADER = rf"atoms|atom types|{_BOX}|(bond|angle|dihedral|improper)(s| types)|extra \w+ per atom"
_KNOWN_SECTIONS = r"atoms|masses|velocities|\w+ type labels|bonds|angles|dihedrals|impropers|molecules|\w+ coeffs"
_KNOWN_COLUMNS = r"id|type|typelabel|element|mass|q|[xyz]s?u?|[vi][xyz]|f[xyz]|mol|procp?1?|[cfv]_.*"
_NUMBER_COLUMNS = re.compile(r"id|mass|q|[xyz]s?u?|[vi][xyz]")
_LONGEST_CARBON_BOND = 1.7  # Å
_Columns = dict[str, Array]  # of words, by the names that a dump gives them
_Row = tuple[list[str], str]  # words and comment


def read_lammps_data(path: Path, lines: list[str]) -> Frame:
    try:
        return _data_frame(lines)
    except ValueError as error:
        raise InputError(f"{path}: {error}. Correct this LAMMPS data file.") from None


def _split_data(lines: list[str]) -> tuple[dict[str, Array], dict[str, list[_Row]], str]:
    """The header's numbers and the sections' rows, by their names in lower case, and the style after "Atoms"."""
    header, sections, style = {}, dict[str, list[_Row]](), ""
    rows: list[_Row] | None = None
    for number, line in enumerate(lines):
        text, _, comment = line.partition("#")
        name = " ".join(text.lower().split())
        if counted := rows is None and re.fullmatch(r"((?:[-+.\d]\S* )+)([a-z].*)", name):
            if number or re.fullmatch(_KNOWN_HEADER, counted[2]):  # the first line is a title, unless that is missing
                header[counted[2]] = parse_numbers(counted[1])
        elif not name or not number or (rows is None and "atoms" not in header):
            continue
        elif re.fullmatch(r"[a-z][a-z -]*", name):
            rows = sections.setdefault(name, [])
            style = "".join(comment.lower().split()[:1]).split("/")[0] if name == "atoms" else style
        elif rows is None:
            raise ValueError(f"line {number + 1}, '{text.strip()[:40]}', is not a line of the header")
        else:
            rows.append((text.split(), comment.strip()))
    return header, sections, style


def _data_frame(lines: list[str]) -> Frame:
    header, sections, style = _split_data(lines)
    rows = [words for words, _ in sections.get("atoms", [])]
    count = header.get("atoms", [0])[0]
    if not rows or len(rows) != count:
        raise ValueError(f"the header counts {count:g} atoms, but the section Atoms has {len(rows)}")
    columns = _columns(_atom_columns(rows, style, header.get("atom types", [np.inf])[0]), rows)
    labels = dict(_table(sections, "atom type labels", 2))
    numbers = {label: number for number, label in labels.items()}
    types = [numbers.get(word, word) for word in columns["type"].tolist()]
    columns["type"] = np.array(types)
    if masses := {numbers.get(kind, kind): mass for kind, mass in _table(sections, "masses", 2)}:
        columns["mass"] = _looked_up(masses, types, "Masses lacks the type")
        comments = {numbers.get(words[0], words[0]): text.split()[0] for words, text in sections["masses"] if text}
        labels = comments | labels
    columns["typelabel"] = np.array([labels.get(kind, "") for kind in types])
    if velocities := {number: vector for number, *vector in _table(sections, "velocities", 4)}:
        vectors = _looked_up(velocities, columns["id"].tolist(), "Velocities lacks the atom")
        columns |= dict(zip(("vx", "vy", "vz"), vectors.T, strict=True))
    cell, positions = _data_cell(header), vectors_in(columns, "{}")
    if "ix" in columns:
        positions += vectors_in(columns, "i{}") @ cell
    units = re.search(r"\bunits\s*=?\s*(metal|real|electron|nano|micro|si|cgs|lj)\b", "\n".join(lines[:9]), re.I)
    frame = _frame(columns, positions, cell, (True,) * 3, units[1].lower() if units else "")
    frame.leave_out_unknown([name for name in header if header[name].any()], _KNOWN_HEADER, "the count of {}")
    frame.leave_out_unknown(map(str.title, sections), _KNOWN_SECTIONS, "the section {}")
    return frame


def _table(sections: dict[str, list[_Row]], name: str, width: int) -> list[list[str]]:
    rows = [words[:width] for words, _ in sections.get(name, [])]
    if short := [words for words in rows if len(words) < width]:
        raise ValueError(f"'{' '.join(short[0])}' in {name.title()} needs {width} columns")
    return rows


def _looked_up(table: dict, keys: list[str], complaint: str) -> Array:
    if missing := set(keys) - table.keys():
        raise ValueError(f"{complaint} {min(missing)}")
    return np.array([table[key] for key in keys])


def _atom_columns(rows: list[list[str]], style: str, kinds: float) -> list[str]:
    """Their names, from the atom style, or else from the only common style that fits."""

    def fits(names: list[str]) -> bool:
        if len(rows[0]) not in (len(names), len(names) + 3):
            return False
        types = {word for row in rows for word in row[names.index("type") :][:1]}
        are_types = all(word[0].isalpha() or (word.isdecimal() and 0 < int(word) <= kinds) for word in types)
        return are_types and all(re.fullmatch(r"[-+]?\d+", word) for word in rows[0][len(names) :])

    styles = [style] if style in _STYLES else ["atomic", "charge", "molecular", "full"]
    is_other = style in ("sphere", "ellipsoid", "hybrid", "electron", "peri", "line", "tri", "body", "template")
    fitting = [_STYLES[name].split() for name in styles if fits(_STYLES[name].split())]
    if len(fitting) != 1 or is_other:
        fault = f"do not fit the style {style}" if style else "fit no style, or several"
        raise ValueError(
            f"the columns of Atoms ('{' '.join(rows[0])[:60]}') {fault}. "
            f"The styles that are read are {', '.join(_STYLES)}, named as in 'Atoms # charge'"
        )
    return [*fitting[0], "ix", "iy", "iz"][: len(rows[0])]


def _data_cell(header: dict[str, Array]) -> Array:
    def numbers(name: str, count: int) -> Array:
        if len(header.get(name, ())) != count:
            raise ValueError(f"the header needs {count} numbers before '{name}'")
        return header[name]

    if "avec" in header:
        return np.array([numbers(f"{axis}vec", 3) for axis in "abc"])
    bounds = np.array([numbers(f"{axis}lo {axis}hi", 2) for axis in "xyz"])
    return _tilted(bounds[:, 1] - bounds[:, 0], numbers("xy xz yz", 3) if "xy xz yz" in header else np.zeros(3))


def _tilted(lengths: Array, tilts: Array) -> Array:
    cell = np.diag(lengths)
    cell[np.tril_indices(3, -1)] = tilts
    return cell


class Dump(NamedTuple):
    """One frame of a dump, in the file's units."""

    columns: _Columns
    cell: Array  # (3, 3)
    corner: Array  # (3,)
    periodic: tuple[bool, ...]
    units: str  # LAMMPS's style, if the file has stated it
    values: dict[str, str]  # of the items but for the box, by their names in lower case


def _structure_frame(dump: Dump) -> Frame:
    form = next((form for form in ("{}", "{}s", "{}u", "{}su") if form.format("x") in dump.columns), "{}")
    positions = vectors_in(dump.columns, form) @ dump.cell if "s" in form else vectors_in(dump.columns, form)
    frame = _frame(dump.columns, positions, dump.cell, dump.periodic, dump.units)
    frame.info = dump.values
    frame.leave_out_unknown(map(str.upper, dump.values), "TIMESTEP|TIME|UNITS|NUMBER OF ATOMS", "ITEM: {}")
    return frame


def read_lammps_dump(
    path: Path, text: Iterable[str], as_frame: Callable[[Dump], Frame] = _structure_frame, strict: bool = False
) -> Iterator[Frame]:
    """Frame by frame. `as_frame` may raise ValueError. If `strict`, no other text may lie between the frames."""
    lines = filter(itemgetter(1), enumerate((line.split("#")[0].split() for line in text), 1))
    items, units = dict[str, list[list[str]]](), ""
    rows: list[list[str]] = []
    for number, words in lines:
        heading = " ".join(words[1:])
        if words[0] != "ITEM:":
            if items:
                rows.append(words)
            elif len(rows) and len(words) == len(rows[0]):
                raise line_error(path, number, "there are more atoms than NUMBER OF ATOMS says. Correct that count")
            elif strict:
                raise line_error(path, number, f"expected 'ITEM:', not '{words[0][:40]}'. Correct this line")
        elif not heading.startswith("ATOMS"):
            rows = items[heading] = []
        else:
            atoms: list[tuple[int, list[str]]] = []
            try:
                values = {name.lower(): item[0][0] for name, item in items.items() if item and "BOX" not in name}
                count, units = int(parse_number(values.get("number of atoms", "0"))), values.get("units", units)
                atoms = list(islice(lines, min(max(count, 0), 2**31)))
                rows = [row for _, row in atoms]
                if not 0 < count == len(rows):
                    raise ValueError(f"NUMBER OF ATOMS is {count}, but {len(rows)} follow")
                frame = as_frame(Dump(_columns(words[2:], rows), *_dump_box(items), units, values))
            except ValueError as error:
                _check_each_atom(path, words[2:], atoms)
                raise line_error(path, number, f"{error}. Correct this frame of the dump") from None
            items = {}
            yield frame
    if items:
        raise InputError(f"{path}: its last frame has no ITEM: ATOMS. Is the file cut short?")


def _check_each_atom(path: Path, names: list[str], atoms: list[tuple[int, list[str]]]) -> None:
    """To find the line of a fault."""
    for number, row in atoms:
        try:
            _numbers(np.array([w[0] for name, w in _columns(names, [row]).items() if _NUMBER_COLUMNS.fullmatch(name)]))
        except ValueError as error:
            raise line_error(path, number, f"{error}. Correct this line of the dump") from None


def _dump_box(items: dict[str, list[list[str]]]) -> tuple[Array, Array, tuple[bool, ...]]:
    """The cell, its corner, and which axes are periodic."""
    heading = next((name for name in items if name.startswith("BOX BOUNDS")), "")
    width = 4 if "abc" in heading else 3 if "xy" in heading else 2
    if [len(row) for row in items.get(heading, [])] != [width] * 3:
        raise ValueError(f"BOX BOUNDS needs three rows of {width} numbers")
    box = np.array([parse_numbers(" ".join(row)) for row in items[heading]])
    flags = re.findall(r"\b[pfsm]{2}\b", heading)
    periodic = tuple(flag == "pp" for flag in flags) if len(flags) == 3 else (True,) * 3
    if width == 4:
        return box[:, :3], box[:, 3], periodic
    xy, xz, yz = tilts = box[:, 2] if width == 3 else np.zeros(3)
    overhangs = np.array([[0, xy, xz, xy + xz], [0, yz, 0, 0], [0, 0, 0, 0]])  # the bounds enclose the tilted box
    lengths = box[:, 1] - box[:, 0] - np.ptp(overhangs, axis=1)
    return _tilted(lengths, tilts), box[:, 0] - overhangs.min(axis=1), periodic


def _columns(names: list[str], rows: list[list[str]]) -> _Columns:
    """In the order of the atoms' numbers."""
    if odd := [row for row in rows if len(row) != len(names)]:
        raise ValueError(f"'{' '.join(odd[0])[:60]}' does not have the {len(names)} columns {' '.join(names)}")
    columns = dict(zip(names, np.array(rows).T, strict=True))
    if "id" not in columns:
        return columns
    numbers, order = np.unique(_numbers(columns["id"]), return_index=True)
    if len(numbers) < len(rows):
        raise ValueError("two atoms have the same id")
    return {name: column[order] for name, column in columns.items()}


def _numbers(column: Array) -> Array:
    return parse_numbers(" ".join(column.tolist()))


def vectors_in(columns: _Columns, form: str) -> Array:
    """`form` makes a column's name from x, y or z."""
    names = [form.format(axis) for axis in "xyz"]
    if not set(names) <= columns.keys():
        raise ValueError(f"the atoms need the columns {' '.join(names)}")
    return np.transpose([_numbers(columns[name]) for name in names])


def _frame(columns: _Columns, positions: Array, cell: Array, periodic: tuple[bool, ...], units: str) -> Frame:
    length, speed, weight = _UNITS.get(units, (1, None, 1))
    frame = Frame([], positions * length, np.ones(0), cell * length, periodic, length_unit=length if speed else None)
    name_atoms(frame, columns, weight)
    if "q" in columns:
        frame.columns["initial_charges"] = _numbers(columns["q"])
    if {"vx", "vy", "vz"} & columns.keys() and (velocities := vectors_in(columns, "v{}")).any():
        if speed:
            frame.set_velocities(velocities * speed)
        else:
            frame.columns["velocities"] = velocities
    if units and not speed:
        frame.remark(f"its units are {units}, but are read as Å and amu. Check them.", "system.units")
    frame.leave_out_unknown(columns, _KNOWN_COLUMNS, "the column {}")
    return frame


def name_atoms(frame: Frame, columns: _Columns, mass_unit: float = 1) -> None:
    """Give a frame its symbols and masses, and its types if those leave the elements open."""
    count, masses = len(frame.positions), _numbers(columns["mass"]) * mass_unit if "mass" in columns else None
    words = columns.get("type", np.full(count, ""))
    is_numbered = np.char.isdecimal(words).all()
    types = _numbers(words).astype(int) if is_numbered else None
    labels = columns.get("element", columns.get("typelabel", np.full(count, "") if is_numbered else words))
    if types is not None and types.min() < 1:
        raise ValueError("atom types count from 1")
    if "element" in columns and (labels == "C").all():  # what LAMMPS writes unless it is told the elements
        if masses is not None:
            labels = np.where(abs(masses - 13) < 1.1, labels, "")
        elif len(set(words.tolist())) > 1 or not _first_has_carbon_bond(frame):
            frame.doubt_elements("every element is C, which LAMMPS also writes if it was told none.")
    kinds = list(zip(labels.tolist(), [None] * count if masses is None else masses.tolist(), strict=True))
    guesses = {kind: _element(*kind) for kind in dict.fromkeys(kinds)}
    if all(guesses.values()):
        frame.named_types = types
    elif types is None:
        raise ValueError("the atoms need a column of type numbers, or one of elements")
    else:
        frame.types = types
    placeholder = Guess(*parse_element("H"))
    atoms = [guesses[kind] or placeholder for kind in kinds]
    frame.symbols = [atom.symbol for atom in atoms]
    frame.masses = np.array([atom.mass for atom in atoms]) if masses is None else masses
    for guess in filter(None, guesses.values()):
        frame.doubt_elements(guess.doubt)


def _first_has_carbon_bond(frame: Frame) -> bool:
    assert frame.cell is not None
    fractions = (frame.positions[1:] - frame.positions[0]) @ np.linalg.pinv(frame.cell)
    return bool((np.linalg.norm((fractions - fractions.round()) @ frame.cell, axis=1) < _LONGEST_CARBON_BOND).any())


def _element(label: str, mass: float | None) -> Guess | None:
    """A label comes first, unless it is a force field's name that the mass contradicts."""
    with suppress(ValueError):
        guess = element_of_label(label, mass)
        if mass is None or mass_fits(guess.symbol, mass) or label == guess.symbol:
            return guess
    return None if mass is None else element_of_mass(mass)
