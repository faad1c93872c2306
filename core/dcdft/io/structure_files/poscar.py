"""VASP's POSCAR and CONTCAR, as https://vasp.at/wiki/POSCAR describes them."""

import re
from pathlib import Path

import numpy as np

from dcdft.base.arrays import Array
from dcdft.base.text import STANDARD_INPUT, parse_number, read_lines
from dcdft.io.structure_files.frame import Frame, line_error
from dcdft.model.constraints import blocking_of_flags
from dcdft.model.elements import parse_element

_LATTICE_VELOCITY_LINES = 8
_Element = tuple[str, float]  # symbol and mass


class _Lines:
    """The lines one by one, with the number of the last for messages."""

    def __init__(self, lines: list[str]) -> None:
        self.lines, self.number = lines, 0

    def take(self, what: str) -> str:
        """The next line that is not blank."""
        while self.number < len(self.lines):
            self.number += 1
            if line := self.lines[self.number - 1].strip():
                return line
        raise ValueError(f"the file ends before {what}")

    def vector(self, what: str) -> tuple[list[float], list[str]]:
        """Three numbers, and the words after them."""
        line = self.take(what)
        numbers, rest = _leading_numbers(line)
        if len(numbers) < 3:
            raise ValueError(f"expected three numbers for {what}, not '{line[:40]}'")
        return numbers[:3], rest


def _leading_numbers(line: str) -> tuple[list[float], list[str]]:
    words, numbers = [word.rstrip(",") for word in re.sub("[!#]", " ! ", line).split()], []
    for word in words:
        try:
            numbers.append(parse_number(word))
        except ValueError:
            break
    return numbers, words[len(numbers) :]


def looks_like_poscar(head: list[str]) -> bool:
    """A scale, three vectors and, a few lines on, the kind of coordinates."""
    counts = [len(_leading_numbers(line)[0]) for line in head[1:5]]
    has_mode = any(re.match(r"\s*(d|c|k)[a-z]*\b", line, re.I) for line in head[6:11])
    return counts in ([1, 3, 3, 3], [3, 3, 3, 3]) and has_mode


def read_poscar(path: Path, text: list[str]) -> Frame:
    lines = _Lines(text)
    try:
        return _read(path, lines)
    except ValueError as error:
        raise line_error(path, lines.number, f"{error}. Correct this POSCAR") from None


def _read(path: Path, lines: _Lines) -> Frame:
    if looks_like_poscar(lines.lines):
        title, lines.number = lines.lines[0].strip(), 1  # which may be blank
    else:
        title = lines.take("the title")
    cell, scale = _cell(lines)
    names, counts = _species(lines)
    mode = lines.take("the coordinates")
    selective = mode[0] in "sS"
    mode = lines.take("the coordinates") if selective else mode
    if _leading_numbers(mode)[0]:
        raise ValueError("expected 'Direct' or 'Cartesian' before the coordinates")
    coordinates, flags, labels = [], [], []
    for atom in range(1, sum(counts) + 1):
        vector, words = lines.vector(f"atom {atom} of {sum(counts)}")
        coordinates.append(vector)
        flags.append(_flags(words) if selective else [True] * 3)
        labels.append(next((word for word in words[3 * selective :] if word != "!"), ""))
    positions = np.array(coordinates) * scale if mode[0] in "cCkK" else np.array(coordinates) @ cell
    frame = Frame([], positions, np.ones(0), cell, (True,) * 3)
    _name_atoms(frame, path, title, names, counts, labels)
    if not np.all(flags):
        frame.set_constraints(blocking_of_flags(np.array(flags), cell))  # along the cell's vectors, in either mode
    if not selective and any(re.fullmatch(r"(\S+\s+){3}([TF]\s+){2}[TF]", line.strip()) for line in lines.lines[7:]):
        frame.remark("has flags, but no 'Selective dynamics' line, so all atoms are free. Add it, or set system.fixed.")
    _read_velocities(frame, lines)
    return frame


def _cell(lines: _Lines) -> tuple[Array, Array]:
    """The cell, and the factors along x, y and z. A negative scale is the volume."""
    scale = np.array(_leading_numbers(lines.take("the scale"))[0])
    if len(scale) not in (1, 3) or not scale.all() or (len(scale) == 3 and scale.min() < 0):
        raise ValueError("expected one scale factor, a negative volume, or three positive factors")
    cell = np.array([lines.vector("a cell vector")[0] for _ in range(3)])
    volume = abs(np.linalg.det(cell))
    if not volume:
        raise ValueError("the cell is flat")
    scale = scale if scale[0] > 0 else np.cbrt(-scale / volume)
    return cell * scale, scale


def _species(lines: _Lines) -> tuple[list[str], list[int]]:
    """The names, which VASP 4 leaves out, and the counts. Both wrap onto more lines if there are many."""
    names, counts = list[str](), list[float]()
    while not counts or len(counts) < len(names):
        line = lines.take("the numbers of atoms")
        numbers = _leading_numbers(line)[0]
        if counts and not numbers:
            break
        counts += numbers
        words = [] if numbers else re.split("[!#]", line)[0].split()
        for word in words:
            _element(word)
        names += words
    if any(count < 0 or count % 1 for count in counts) or not sum(counts):
        raise ValueError("expected a whole number of atoms for each element")
    if names and len(names) != len(counts):
        raise ValueError(f"there are {len(names)} elements, but {len(counts)} numbers of atoms")
    return names, [int(count) for count in counts]


def _element(name: str) -> _Element:
    """From a potential's name, such as Fe_pv, H.75, or Si/79d9b5 with VASP 6's hash."""
    if name.isdecimal():
        raise ValueError(f"'{name}' is not an element")
    return parse_element(re.split("[/.]", name)[0])


def _elements(names: list[str]) -> list[_Element] | None:
    try:
        return [_element(name) for name in names]
    except ValueError:
        return None


def _flags(words: list[str]) -> list[bool]:
    """Fortran's logical values: only the first letter after an optional point counts."""
    letters = [word.lstrip(".")[:1].upper() for word in words[:3]]
    if len(letters) < 3 or set(letters) - {"T", "F"}:
        raise ValueError("with selective dynamics, each atom needs three flags, T or F")
    return [letter == "T" for letter in letters]


def _potcar_names(path: Path) -> list[str]:
    beside = (path.with_name(name) for name in ("POTCAR", "POTCAR.gz"))
    potcar = next((file for file in beside if path != STANDARD_INPUT and file.is_file()), None)
    text = "\n".join(line for line in read_lines(potcar) if "TITEL" in line or "VRHFIN" in line) if potcar else ""
    return re.findall(r"TITEL\s*=\s*\S+\s+(\S+)", text) or re.findall(r"VRHFIN\s*=\s*([A-Za-z]+)", text)


def _name_atoms(frame: Frame, path: Path, title: str, names: list[str], counts: list[int], labels: list[str]) -> None:
    """By the line of elements, the atoms' labels, a POTCAR, or a title that is nothing but the elements."""
    types = np.repeat(np.arange(len(counts)), counts)

    def per_atom(group_names: list[str]) -> list[_Element] | None:
        elements = _elements(group_names) if len(group_names) == len(counts) else None
        return elements and [elements[index] for index in types]

    words = title.split()
    plain_title = all(re.fullmatch(rf"[A-Z][a-z]?({count})?", word) for word, count in zip(words, counts, strict=False))
    sources = {
        "the line of elements": per_atom(names),
        "the labels after the coordinates": _elements(labels),
        "the POTCAR beside it": per_atom(_potcar_names(path)),
        "the title": per_atom(words) if plain_title else None,
    }
    found = {source: elements for source, elements in sources.items() if elements}
    if not found:
        found, frame.types = {"": [parse_element("H")] * len(types)}, types + 1
    chosen = next(iter(found))
    frame.symbols, frame.masses = [symbol for symbol, _ in found[chosen]], np.array([mass for _, mass in found[chosen]])
    remedy = "If that is wrong, set system.species."
    if chosen == "the title":
        frame.remark(f"names elements only in its title, which is used: '{title}'. {remedy}", "system.species")
    for source in found.keys() - {chosen, "the title"}:
        if [symbol for symbol, _ in found[source]] != frame.symbols:
            frame.remark(f"the elements are those of {chosen}, not of {source}. {remedy}", "system.species")
    if fractional := [name for name in names if re.match(r"H\d?\.\d", name)]:
        frame.remark(f"{fractional[0]} is read as plain hydrogen, unless pseudopotentials.H names a fractional one.")


def _read_velocities(frame: Frame, lines: _Lines) -> None:
    """They follow a line that is blank or starts with C or K, and are in Å/fs. What a predictor needs comes last."""
    rest = [line.strip() for line in lines.lines[lines.number :]]
    if rest and rest[0][:1] in ("l", "L"):
        frame.remark("the lattice velocities are not used: the cell starts at rest.")
        lines.number, rest = lines.number + _LATTICE_VELOCITY_LINES, rest[_LATTICE_VELOCITY_LINES:]
    if not any(rest):
        return
    if len(_leading_numbers(rest[0])[0]) >= 3:
        lines.number += 1
        raise ValueError(f"there are more atoms than the {len(frame.symbols)} that are counted")
    lines.number += 1
    velocities = np.array([lines.vector(f"the velocity of atom {n + 1}")[0] for n in range(len(frame.symbols))])
    if rest[0][:1] in "cCkK":
        frame.set_velocities(velocities)
    elif velocities.any():
        frame.remark("direct velocities are per time step, which the file lacks, so MD starts at md.temperature.")
