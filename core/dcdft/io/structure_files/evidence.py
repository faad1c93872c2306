"""Tells an atom's element from its label and its mass, and says where these leave a doubt."""

from collections.abc import Callable, Collection
from typing import NamedTuple

import numpy as np
from ase.data import atomic_numbers, chemical_symbols

from dcdft.model.elements import label_readings, parse_element, standard_masses

# CHARMM's names for ions.
_IONS = {"LIT": "Li", "SOD": "Na", "POT": "K", "RUB": "Rb", "CES": "Cs", "CAL": "Ca", "BAR": "Ba", "CLA": "Cl"}
# The electrons that pseudopotentials put into the core, outside the f block.
_CORES = (0, 2, 4, 10, 12, 18, 28, 30, 36, 46, 48, 54, 60, 68, 78, 80, 86, 92, 100)
# Polonium, astatine and the elements after curium share their masses with more common ones.
_WEIGHED = [symbol for symbol in chemical_symbols[1:97] if symbol not in ("Po", "At")]
_WEIGHTS = standard_masses(_WEIGHED)


class Guess(NamedTuple):
    symbol: str
    mass: float  # amu; the file's, if it gives one
    doubt: str = ""  # a sentence for a warning


def element_of_mass(mass: float) -> Guess | None:
    """None if no element or several have about this mass. 3.016 is tritium as well as helium-3."""
    if abs(mass - parse_element("D")[1]) < 0.005:
        return Guess("H", mass)
    errors = abs(_WEIGHTS - mass)
    best, second = np.argsort(errors)[:2]
    rounding = next((0.5 / 10**digits for digits in range(4) if round(mass, digits) == mass), 0.0)
    if errors[best] > 5e-3 * mass or errors[second] < max(3 * errors[best], rounding):
        return None
    is_close = errors[best] < rounding + 0.002 + 3e-4 * mass  # tables differ a little, but CH₂ is not nitrogen
    return Guess(_WEIGHED[best], mass, "" if is_close else f"the mass {mass:g} is taken for {_WEIGHED[best]}.")


def mass_fits(symbol: str, mass: float) -> bool:
    """Whether it may be that of an isotope, and is not plainly another element's."""
    usual = standard_masses([symbol])[0]
    is_anothers = abs(_WEIGHTS - mass).min() < 0.005 and min(abs(mass - usual), abs(mass - round(mass))) > 0.03
    return bool(0.7 * usual < mass and abs(mass - usual) < 2.1 + 0.05 * usual and not is_anothers)


def mass_doubt(symbol: str, mass: float) -> str:
    if mass_fits(symbol, mass):
        return ""
    other = element_of_mass(mass)
    return f"{symbol} has a mass of {mass:g} amu{f', like {other.symbol}' if other else ''}, which MD will use."


def _valence_fits(symbol: str, valence: int) -> bool:
    number = atomic_numbers[symbol]
    return valence > 8 if 57 < number < 72 or 89 < number < 104 else number - valence in _CORES


def element_of_label(
    label: str, mass: float | None = None, expected: Collection[str] = (), valence: int | None = None
) -> Guess:
    """The reading that suits the mass, the potential's valence and the `expected` elements. Raises ValueError."""
    letters = label.rstrip("0123456789+-_")
    readings = dict(label_readings(label) if letters.upper() not in _IONS else [parse_element(_IONS[letters.upper()])])
    if letters in readings:  # Co is cobalt, whatever else is said
        readings = {letters: readings[letters]}
    tests: list[Callable[[str], bool]] = [
        lambda symbol: valence is None or _valence_fits(symbol, valence),
        lambda symbol: mass is None or mass_fits(symbol, mass),
        lambda symbol: symbol in expected and not _is_spelt(label, next(iter(readings))),
    ]
    symbols = list(readings)
    for test in tests:
        symbols = list(filter(test, symbols)) or symbols
    symbol = symbols[0]
    doubt = "" if mass is None else mass_doubt(symbol, mass)
    if valence is not None and not _valence_fits(symbol, valence):
        doubt = f"{label} is read as {symbol}, but its potential has {valence} electrons."
    elif len(symbols) > 1 and not _is_spelt(label, symbol) and letters.capitalize() != symbol and len(letters) < 5:
        doubt = f"{label} is read as {symbol}, but may be {symbols[1]}."
    return Guess(symbol, readings[symbol] if mass is None else mass, doubt)


def _is_spelt(label: str, symbol: str) -> bool:
    """Co1 and Feup begin with their symbols as chemists write them, but CO may be a carbon."""
    return len(symbol) == 2 and label.startswith(symbol)
