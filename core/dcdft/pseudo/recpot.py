"""Local pseudopotentials given in reciprocal space: CASTEP's recpot format, and Goodwin-Needs-Heine aluminium."""

import re

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import erf

from dcdft.arrays import Array
from dcdft.io.text import parse_number, parse_numbers
from dcdft.pseudo.model import RADII, Pseudopotential, UnsupportedKind
from dcdft.units import BOHR, HARTREE

_WAVE_NUMBERS = np.arange(0.01, 40, 0.02)


def _from_spectrum(element: str, valence: float, spectrum: Array, functional: str, origin: str) -> Pseudopotential:
    """From v(q) on _WAVE_NUMBERS. The Coulomb tail is taken out as a Gaussian charge's potential, and put back."""
    q, r = _WAVE_NUMBERS, np.maximum(RADII, 1e-9)
    short_range = q**2 * spectrum + 4 * np.pi * valence * np.exp(-(q**2) / 4)
    local = np.sinc(np.outer(r, q) / np.pi) @ short_range * (q[1] - q[0]) / (2 * np.pi**2) - valence * erf(r) / r
    nothing = np.zeros(0, int), np.zeros((0, len(RADII))), np.zeros((0, 0)), np.zeros_like(RADII)
    return Pseudopotential(element, valence, functional, local, *nothing, origin)


def goodwin_needs_heine() -> Pseudopotential:
    """Goodwin, Needs and Heine, J. Phys.: Condens. Matter 2, 351 (1990)."""
    q, valence, radius, depth, cutoff = _WAVE_NUMBERS, 3.0, 1.150, 0.1107, 3.5
    form = (valence - depth * radius) * np.cos(q * radius) + depth / q * np.sin(q * radius)
    spectrum = -4 * np.pi / q**2 * form * np.exp(-((q / cutoff) ** 6))
    return _from_spectrum("Al", valence, spectrum, "lda", "built-in Goodwin-Needs-Heine")


def is_recpot(text: str) -> bool:
    return "END COMMENT" in text.upper()


def parse(text: str, element: str, origin: str) -> Pseudopotential:
    """The format names no element, and its valence shows only in the Coulomb pole."""
    _version, largest, body = re.split("END COMMENT", text, flags=re.I)[1].strip().split("\n", 2)
    table, *rest = re.split(r"^\s*1000\s*$", body, flags=re.M)
    if not rest:
        raise ValueError("the closing line '1000' is missing")
    if rest[0].strip() or any(len(line.split()) != 3 for line in table.strip().splitlines()[:-1]):
        raise UnsupportedKind("a recpot file with nonlocal parts")
    values = parse_numbers(table) / (HARTREE * BOHR**3)
    q = np.linspace(0, parse_number(largest.strip()) * BOHR, len(values))
    valence = round((values[0] - values[1]) * q[1] ** 2 / (4 * np.pi), 2)
    if valence <= 0:
        raise ValueError("its potential has no attractive Coulomb tail")
    smooth = CubicSpline(q, np.append(-4 * np.pi * valence, (q**2 * values)[1:]), bc_type="clamped")
    return _from_spectrum(
        element, valence, smooth(_WAVE_NUMBERS) / _WAVE_NUMBERS**2 * (q[-1] > _WAVE_NUMBERS), "", origin
    )
