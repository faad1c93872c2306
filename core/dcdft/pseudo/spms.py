"""The SPMS table of soft norm-conserving pseudopotentials for PBE.

Shojaei, Pask, Medford and Suryanarayana, Comput. Phys. Commun. 283, 108594 (2023).
The files are under the GPL, so dcdft holds none of them. It reads them where the package sparc-x-api
has installed them, and never imports that package.
"""

import csv
from functools import cache
from importlib import metadata, resources
from pathlib import Path
from typing import NamedTuple

from dcdft.base.text import read_text
from dcdft.errors import InputError
from dcdft.pseudo import psp8
from dcdft.pseudo.model import PSEUDO_DOJO, Pseudopotential, reading

HOW_TO_INSTALL = "Install dcdft with its 'spms' extra, as in pip install '/path/to/dcdft[spms]'"


@cache
def needs() -> dict[str, dict[str, float]]:
    """By element: the "valence", and the spacing in bohr at "low", "normal" and "high" accuracy.

    tools/measure_spms.py records these, so that they are known at once, and without the extra.
    """
    rows = csv.DictReader(resources.files(__package__).joinpath("spms_needs.csv").read_text().splitlines())
    return {row["element"]: {key: float(value) for key, value in row.items() if key != "element"} for row in rows}


def installed_files() -> dict[str, Path]:
    """By element; empty without the extra. A file's name starts with the atomic number and the symbol."""
    try:
        folder = Path(str(metadata.distribution("sparc-x-api").locate_file("sparc/psp")))
    except metadata.PackageNotFoundError:
        return {}
    return {path.name.split("_")[1]: path for path in sorted(folder.glob("[0-9]*_*_pbe_*.psp8"))}


class Obstacle(NamedTuple):
    cause: str
    remedy: str


def obstacle(elements: list[str], functional: str) -> Obstacle | None:
    """Why the table cannot serve these elements, if it cannot."""
    if functional == "lda":
        return Obstacle(
            "The SPMS potentials are made for PBE, but this run uses LDA.",
            'Set dft.xc = "pbe", or pseudopotentials.library = "gth", which has both.',
        )
    if lacking := [element for element in elements if element not in needs()]:
        return Obstacle(
            f"The SPMS table has no {' or '.join(lacking)}: it holds H to La, and Hf to Bi.",
            f'Name a file in pseudopotentials.{lacking[0]}, or set pseudopotentials.library = "gth", '
            "which runs from H to Rn.",
        )
    if not installed_files().keys() >= set(elements):
        return Obstacle(
            f"The SPMS potentials are not installed. {HOW_TO_INSTALL}.",
            f'Or set pseudopotentials.library = "gth", or {PSEUDO_DOJO} and name it in pseudopotentials.directory.',
        )
    return None


def load(element: str, functional: str) -> Pseudopotential:
    if found := obstacle([element], functional):
        raise InputError(f"{found.cause} {found.remedy}")
    return read_installed(installed_files()[element])


@cache
def read_installed(path: Path) -> Pseudopotential:
    with reading(path):
        return psp8.parse(read_text(path), f"SPMS {path.name}")
