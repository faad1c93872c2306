"""Element names as people write them."""

import re

from ase.data import atomic_masses, atomic_names, atomic_numbers, chemical_symbols

from dcdft.errors import InputError

_ISOTOPES = {"D": 2.014101778, "T": 3.016049281}  # amu
_BY_NAME = {name.lower(): symbol for name, symbol in zip(atomic_names[1:], chemical_symbols[1:], strict=True)}


def parse_element(label: str) -> tuple[str, float]:
    """Symbol and mass in amu, from a label such as Si, SI, si, Si1, Si_a, 14, silicon or D. Raises ValueError."""
    match = re.fullmatch(r"([A-Za-z]+)(?:[\d_:(+-].*)?", label)
    name = match[1].capitalize() if match else ""
    if name in _ISOTOPES:
        return "H", _ISOTOPES[name]
    number = int(label) if label.isdecimal() else atomic_numbers.get(_BY_NAME.get(name.lower(), name), 0)
    if not 0 < number < len(chemical_symbols):
        raise ValueError(f"'{label}' is not an element")
    return chemical_symbols[number], float(atomic_masses[number])


def element_symbol(argument: str) -> str:
    """Of an element that a user named."""
    try:
        return parse_element(argument)[0]
    except ValueError as error:
        raise InputError(f"{error}. Give a symbol such as Al.") from None
