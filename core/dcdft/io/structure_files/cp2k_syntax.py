"""The syntax of a CP2K input: nested sections of keywords, with variables and units."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from dcdft.base.arrays import Array
from dcdft.base.text import parse_numbers
from dcdft.base.units import BOHR
from dcdft.errors import InputError
from dcdft.io.structure_files.frame import line_error

_UNITS = {"ANGSTROM": 1.0, "BOHR": BOHR, "NM": 10.0, "PM": 0.01, "DEG": 1.0, "RAD": 180 / np.pi, "AMU": 1.0}
OFF = re.compile(r"\.?(F|FALSE|N|NO|OFF|NONE)\.?")
_ALIASES = {
    "ANGLES": "ALPHA_BETA_GAMMA",
    "MULTIP": "MULTIPLICITY",
    "ELEMENT_SYMBOL": "ELEMENT",
    "POT": "POTENTIAL",
    "RESTRICTED_OPEN_KOHN_SHAM": "ROKS",
    **dict.fromkeys(["LSD", "UNRESTRICTED_KOHN_SHAM", "SPIN_POLARIZED"], "UKS"),
    **dict.fromkeys(["ATOMIC_MASS", "ATOMIC_WEIGHT", "WEIGHT"], "MASS"),
    **dict.fromkeys(["ELEC_TEMP", "TELEC"], "ELECTRONIC_TEMPERATURE"),
    **dict.fromkeys(["POISSON", "PSOLVER"], "POISSON_SOLVER"),
}


@dataclass
class Section:
    """In upper case, as CP2K makes no difference, but for the labels in &COORD. Keywords go by their main names."""

    name: str = ""
    parameter: str = ""
    rows: list[list[str]] = field(default_factory=list)
    children: list["Section"] = field(default_factory=list)

    def all(self, name: str) -> Iterator["Section"]:
        return (child for child in self.children if child.name == name)

    def __getitem__(self, name: str) -> "Section":
        """Empty if it is missing."""
        first, *others = list(self.all(name)) or [Section()]
        if others:
            raise ValueError(f"&{name} is given twice")
        return first

    def words(self, keyword: str) -> list[str]:
        return [word for row in self.rows if row[0] == keyword for word in row[1:]]

    def word(self, keyword: str, default: str = "") -> str:
        first, *others = self.words(keyword) or [default]
        if others:
            raise ValueError(f"{keyword} in &{self.name} takes one value, not {len(others) + 1}")
        return first

    def is_on(self, *keywords: str) -> bool:
        """A keyword that stands alone is true."""
        return any(row[0] in keywords and not OFF.fullmatch("".join(row[1:])) for row in self.rows)

    def numbers(self, keyword: str, count: int) -> Array | None:
        """Lengths in Å and angles in degrees, whatever [unit] they are given in."""
        words = self.words(keyword)
        if not words:
            return None
        factor = unit(words.pop(0)) if words[0].startswith("[") else 1.0
        if len(words) != count:
            raise ValueError(f"{keyword} in &{self.name} takes {count} numbers, not {len(words)}")
        return parse_numbers(" ".join(words)) * factor

    def number(self, keyword: str) -> float | None:
        numbers = self.numbers(keyword, 1)
        return None if numbers is None else float(numbers[0])


def unit(word: str) -> float:
    if word.strip("[]") not in _UNITS:
        raise ValueError(f"the unit {word} is not known")
    return _UNITS[word.strip("[]")]


def _words(text: str) -> list[str]:
    """Commas separate words too, except a lone one among digits, which is a decimal comma."""
    words = re.sub("[=;\"']", " ", text).replace("]", "] ").split()
    decimal = r"[-+]?\d+,\d+([eEdD][-+]?\d+)?"
    return [part for word in words for part in ([word] if re.fullmatch(decimal, word) else word.split(",")) if part]


def parse_sections(path: Path, lines: list[str]) -> Section:
    stack, variables = [Section()], dict[str, str]()
    text = ""
    for number, line in enumerate(lines, 1):
        text = (text[:-1] + " " if text.endswith("\\") else "") + re.split("[!#]", line)[0].rstrip()
        written = _words(re.sub(r"\$\{?(\w+)\}?", lambda name: variables.get(name[1].upper(), name[0]), text))
        words = [word.upper() for word in written]
        if not words or text.endswith("\\"):  # a backslash continues the line
            continue
        if words[0] == "@SET" and len(words) > 1:
            variables[words[1]] = " ".join(written[2:])
        elif words[0].startswith("@"):
            raise line_error(path, number, f"{words[0]} is not followed. Give the .restart file, or an XYZ file")
        elif words[0] == "&END" and len(stack) > 1:
            stack.pop()
        elif words[0].startswith("&"):
            stack[-1].children.append(Section(words[0][1:], " ".join(words[1:])))
            stack.append(stack[-1].children[-1])
        elif stack[-1].name == "COORD" and words[0] not in ("UNIT", "SCALED"):
            stack[-1].rows.append(written)
        else:
            stack[-1].rows.append([_ALIASES.get(words[0], words[0]), *words[1:]])
    if len(stack) > 1:
        raise InputError(f"{path}: &{stack[-1].name} has no &END. Is the file cut short?")
    return stack[0]
