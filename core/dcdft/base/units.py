"""Units. Inside, everything is in Hartree atomic units; users see Å, eV, fs, K and amu (CODATA 2018)."""

import math
import re

from dcdft.errors import suggestion

BOHR = 0.529177210903  # Å
HARTREE = 27.211386245988  # eV
FORCE = HARTREE / BOHR  # eV/Å
STRESS = HARTREE / BOHR**3  # eV/Å³
GIGAPASCAL = 1 / 29421.015697  # hartree/bohr³
ATOMIC_TIME = 2.4188843265857e-2  # fs
AMU = 1822.888486209  # electron masses
BOLTZMANN = 3.1668115634556e-6  # hartree/K

_UNITS: dict[str, dict[str, float]] = {
    "length": {"angstrom": 1, "ang": 1, "a": 1, "å": 1, "bohr": BOHR, "nm": 10, "pm": 0.01},
    "energy": {
        "ev": 1,
        "mev": 1e-3,
        "hartree": HARTREE,
        "ha": HARTREE,
        "rydberg": HARTREE / 2,
        "ry": HARTREE / 2,
        "k": BOLTZMANN * HARTREE,
    },
    "time": {"fs": 1, "ps": 1e3, "ns": 1e6, "au": ATOMIC_TIME},
    "angle": {"degrees": 1, "degree": 1, "deg": 1, "°": 1, "rad": 180 / math.pi},
    "rate": {"/fs": 1, "/ps": 1e-3, "/ns": 1e-6, "/s": 1e-15},
    "temperature": {"k": 1, "kelvin": 1},
    "force": {"ev/å": 1, "ev/a": 1, "ev/angstrom": 1, "mev/å": 1e-3, "mev/a": 1e-3, "hartree/bohr": FORCE},
    "field": {"v/å": 1, "v/a": 1, "v/angstrom": 1, "v/nm": 0.1, "v/m": 1e-10, "au": FORCE},
    "pressure": {"gpa": 1, "mpa": 1e-3, "kbar": 0.1, "bar": 1e-4, "atm": 1.01325e-4},
    "duration": {"s": 1, "min": 60, "h": 3600, "d": 86400},
}
_QUANTITY = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[ed][-+]?\d+)?)\s*([^\d.,]*?)\s*")


def parse_quantity(value: object, dimension: str) -> float:
    """A number, or a string such as "0.5 bohr", in the user unit of `dimension`. Raises ValueError."""
    if isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value):
        return float(value)
    match = _QUANTITY.fullmatch(value.lower()) if isinstance(value, str) else None
    units = _UNITS[dimension]
    if not match:
        raise ValueError(f'{value!r} is not a {dimension}. Write a number, or a string like "1.5 {next(iter(units))}".')
    number, unit = match.groups()
    if unit and unit not in units:
        raise ValueError(f"'{unit}' is not a unit of {dimension}. {suggestion(unit, units)}")
    return float(number.replace("d", "e")) * units.get(unit, 1)
