"""Every key of the input file, described, for the manual and for commented inputs."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from dcdft.model.settings import LIBRARIES, LISTS, Settings


@dataclass(frozen=True)
class Key:
    name: str
    default: Any
    unit: str
    meaning: str


def _choices(names: Sequence[str]) -> str:
    return " The choices are " + ", ".join(f"`{name}`" for name in names) + "." if names else ""


def _pseudopotential_keys(elements: Sequence[str]) -> list[Key]:
    one = (
        "The pseudopotential file for this element, in the UPF, psp8, recpot or CP2K format. "
        'In a CP2K file, `"GTH_POTENTIALS#GTH-PBE-q4"` picks an entry by name.'
    )
    library = (
        "The library that supplies each element that has no file, in the run's functional. "
        "The soft `spms` table is made for PBE, and needs the 'spms' extra."
    )
    directory = "A folder of pseudopotential files, which are matched to elements by their content."
    return [
        *(Key(element, None, "", one) for element in elements),
        Key("directory", None, "", directory),
        Key("library", LIBRARIES[0], "", library + _choices(LIBRARIES)),
    ]


def _hubbard_keys(elements: Sequence[str]) -> list[Key]:
    meaning = (
        'DFT+U for this element, in Dudarev\'s form: a table such as `{ shell = "3d", u = 5.0 }`, where `u` is U - J. '
        "It acts on the pseudopotential's own atomic orbitals, which are not orthogonalised."
    )
    return [Key(element, None, "eV", meaning) for element in elements]


def input_keys(elements: Sequence[str]) -> dict[str, list[Key]]:
    """By table. Each of `elements` gets a key for its pseudopotential, and one for its Hubbard U."""
    found = {}
    for section, table in Settings():
        if isinstance(table, dict):
            found[section] = (_hubbard_keys if section == "hubbard" else _pseudopotential_keys)(elements)
            continue
        found[section] = []
        for name, field in LISTS.get(section, type(table)).model_fields.items():
            literal = re.search(r"Literal\[(.*?)\]", str(field.annotation)) if name != "kpoints" else None
            meaning = field.description + _choices(re.findall("'(.*?)'", literal[1]) if literal else [])
            found[section].append(Key(name, field.default, field.json_schema_extra["unit"], meaning))
    return found
