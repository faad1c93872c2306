"""Analytic Goedecker-Teter-Hutter pseudopotentials: CP2K's file format, and the built-in table.

The table holds the published parameters, one JSON object per line, in atomic units:
  LDA: Goedecker, Teter and Hutter, Phys. Rev. B 54, 1703 (1996);
       Hartwigsen, Goedecker and Hutter, Phys. Rev. B 58, 3641 (1998).
  PBE: Krack, Theor. Chem. Acc. 114, 145 (2005), and Krack's later sets for the lanthanides.
"""

import json
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from importlib import resources
from math import gamma

import numpy as np
from scipy.linalg import block_diag
from scipy.special import erf

from dcdft.base.text import parse_number
from dcdft.model.elements import parse_element
from dcdft.pseudo.model import RADII, Pseudopotential, UnsupportedKind

_NOT_AVAILABLE = ["NA"]  # the one row of an entry that is only a title
_EXTENSIONS = {
    "SOC": "a spin-orbit (fully relativistic) pseudopotential",
    "LPOT": "a GTH potential with an extended local part",
    "LSD": "a spin-dependent GTH potential",
}


@dataclass(frozen=True)
class Parameters:
    element: str
    functional: str
    valence: float
    local_radius: float
    local_coefficients: list[float]
    channels: list[list[float]]  # for each l: r_l, then the upper triangle of h_ij, row by row
    core: list[float] = field(default_factory=list)  # radius and strength of a Gaussian core density

    def tabulate(self, origin: str) -> Pseudopotential:
        """Eqs. 1 to 3 of Hartwigsen et al."""
        r = np.maximum(RADII, 1e-9)
        x = r / self.local_radius
        polynomial = sum(c * x ** (2 * i) for i, c in enumerate(self.local_coefficients))
        momenta, projectors, blocks = [], [], [np.zeros((0, 0))]
        for ell, (radius, *triangle) in enumerate(self.channels):
            count = round((np.sqrt(8 * len(triangle) + 1) - 1) / 2)
            upper = np.zeros((count, count))
            upper[np.triu_indices(count)] = triangle
            blocks.append(upper + np.triu(upper, 1).T)
            for power in range(ell, ell + 2 * count, 2):
                norm = np.sqrt(2 / gamma(power + 1.5)) / radius ** (power + 1.5)
                projectors.append(norm * RADII**power * np.exp(-0.5 * (RADII / radius) ** 2))
                momenta.append(ell)
        core_radius, core_strength = self.core or (1.0, 0.0)
        return Pseudopotential(
            element=self.element,
            valence=self.valence,
            functional=self.functional,
            local=-self.valence * erf(x / np.sqrt(2)) / r + np.exp(-(x**2) / 2) * polynomial,
            momenta=np.array(momenta, int),
            projectors=np.array(projectors).reshape(-1, len(RADII)),
            coupling=block_diag(*blocks),
            core_density=core_strength / (4 * np.pi) * np.exp(-0.5 * (RADII / core_radius) ** 2),
            origin=origin,
        )


def built_in(element: str, functional: str) -> Pseudopotential | None:
    """The table's entry for "lda" or "pbe"; None beyond radon."""
    for line in resources.files(__package__).joinpath("gth_parameters.jsonl").read_text().splitlines():
        if line.startswith(f'{{"element": "{element}", "functional": "{functional}"'):
            return Parameters(**json.loads(line)).tabulate(f"built-in GTH {functional.upper()}")
    return None


@dataclass(frozen=True)
class Entry:
    """One potential of a CP2K file, not yet parsed."""

    element: str
    names: list[str]
    rows: list[list[str]]

    @property
    def functional(self) -> str:
        words = set(re.split(r"[-_ ]", " ".join(self.names).lower()))
        if words & {"pade", "lda"}:
            return "lda"
        named = [name for name in ("pbe0", "pbe") if name in words]
        other = re.sub(r"^gth-|-q\d+.*", "", self.names[0].lower())
        return named[0] if named else "bp86" if other == "bp" else other

    @property
    def is_all_electron(self) -> bool:
        return any(name.upper() in ("ALL", "ALLELECTRON") for name in self.names)

    @property
    def is_default(self) -> bool:
        """CP2K marks the usual valence of an element by an alias with no -qN."""
        return any(not re.search(r"-q\d", name, re.I) for name in self.names)

    def parameters(self) -> Parameters:
        if self.is_all_electron:
            raise UnsupportedKind(f"all-electron for {self.element}")
        if found := _EXTENSIONS.keys() & {word.upper() for row in self.rows for word in row}:
            raise UnsupportedKind(_EXTENSIONS[min(found)])
        words = iter([word for row in self.rows[1:] for word in row])

        def numbers(count: int) -> list[float]:
            return [parse_number(next(words)) for _ in range(count)]

        try:
            local_radius, coefficients = numbers(1)[0], numbers(int(next(words)))
            core, word = [], next(words)
            if word.upper() == "NLCC":
                terms, radius, powers = numbers(3)
                if (terms, powers) != (1, 1):
                    raise UnsupportedKind("a GTH potential whose core density is not a single Gaussian")
                core, word = [radius, *numbers(1)], next(words)
            channels = []
            for _ in range(int(word)):
                radius, count = numbers(1)[0], int(next(words))
                channels.append([radius, *numbers(count * (count + 1) // 2)])
        except StopIteration:
            raise ValueError(f"the entry {self.element} {self.names[0]} is cut short") from None
        if next(words, None) is not None:
            raise ValueError(f"the entry {self.element} {self.names[0]} has more numbers than its counts say")
        valence = sum(parse_number(word) for word in self.rows[0])
        return Parameters(self.element, self.functional, valence, local_radius, coefficients, channels, core)


def entries(text: str) -> Iterator[Entry]:
    """The GTH and all-electron entries of a CP2K potential file. One of another kind only ends the one before it."""
    blocks: list[list[list[str]]] = []  # each a title, and its rows
    for line in text.splitlines():
        if not (words := re.split("[#!]", line)[0].split()):
            continue
        is_row = re.match(r"[-+.,\d]", words[0]) or words[0].upper() in ("NLCC", *_EXTENSIONS)
        if not is_row and words != _NOT_AVAILABLE:
            blocks.append([words])
        elif blocks:
            blocks[-1].append(words)
    for (symbol, *names), *rows in blocks:
        is_known = re.search("GTH|ALLELECTRON|^ALL$", " ".join(names), re.I)
        if is_known and re.fullmatch("[A-Za-z]{1,2}", symbol) and rows != [_NOT_AVAILABLE]:
            yield Entry(parse_element(symbol)[0], names, rows)
