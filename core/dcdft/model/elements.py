"""Element names as people write them."""

import re
from collections.abc import Collection, Iterable

from ase.data import atomic_masses, atomic_names, atomic_numbers, chemical_symbols

from dcdft.base.arrays import Array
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


def label_readings(label: str) -> list[tuple[str, float]]:
    """As parse_element, for labels that run on after the symbol, such as OW1, Feup or SiA. Raises ValueError.

    HO1 may be holmium or hydrogen. The longer symbol comes first.
    """
    letters = re.sub(r"^wat.*", "O", re.split("[^A-Za-z]", label)[0], flags=re.I)  # water, in minerals
    if label == "T" or letters.upper() in ("D", "DW"):  # but T1 is a tetrahedral site
        return [parse_element(letters[0])]
    readings = [
        parse_element(name)
        for name in (letters, letters[:2], letters[:1])
        if name.capitalize() in chemical_symbols[1:] or name.lower() in _BY_NAME
    ]
    if not readings:
        raise ValueError(f"'{label}' is not an element")
    return readings


def parse_site_label(label: str, expected: Collection[str] = ()) -> tuple[str, float]:
    """The first reading of a label that is an `expected` element, or else the first of all."""
    readings = label_readings(label)
    return next((reading for reading in readings if reading[0] in expected), readings[0])


def standard_masses(symbols: Iterable[str]) -> Array:
    """In amu."""
    return atomic_masses[[atomic_numbers[symbol] for symbol in symbols]]


def outer_electrons(symbol: str) -> int:
    """Those outside the noble-gas core, and outside any d or f shell that an earlier block of the row has filled."""
    number = atomic_numbers[symbol]
    core = max(closed for closed in (0, 2, 10, 18, 36, 54, 86) if closed < number)
    count = number - core
    if core >= 54 and count <= 16:  # in the f block, or before it
        return count
    count -= 14 if core >= 54 else 0
    return count - 10 if core >= 18 and count > 12 else count


def element_symbol(argument: str) -> str:
    """Of an element that a user named."""
    try:
        return parse_element(argument)[0]
    except ValueError as error:
        raise InputError(f"{error}. Give a symbol such as Al.") from None
