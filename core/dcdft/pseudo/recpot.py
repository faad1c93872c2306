"""Local pseudopotentials given in reciprocal space: CASTEP's recpot format, and Goodwin-Needs-Heine aluminium."""

import re

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import erf

from dcdft.base.arrays import Array
from dcdft.base.text import parse_number, parse_numbers
from dcdft.base.units import BOHR, HARTREE
from dcdft.errors import warn
from dcdft.pseudo.model import RADII, Pseudopotential, UnsupportedKind

_WAVE_NUMBERS = np.arange(0.01, 40, 0.02)
_MOST_PADDING = 4  # values, which fill a last row of up to five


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


def _table(text: str) -> tuple[float, Array]:
    """The largest wave number, and v(q) on an even mesh from zero, in atomic units."""
    lines = [line for line in re.split("END COMMENT.*", text, flags=re.I)[-1].splitlines() if line.strip()]
    rows = [line.split() for line in lines]
    if ["1000"] not in rows[2:]:
        raise ValueError("the closing line '1000' is missing")
    end = rows.index(["1000"], 2)
    further_numbers = any(re.match(r"\s*[-+.]?\d", line) for line in lines[end + 1 :])
    if further_numbers or len({len(row) for row in rows[2 : end - 1]}) > 1:
        raise UnsupportedKind("a recpot file with nonlocal parts, or with a core density")
    values = parse_numbers(" ".join(lines[2:end])) / (HARTREE * BOHR**3)
    largest = parse_number(rows[1][0]) * BOHR
    if len(values) < 8 or largest <= 0:
        raise ValueError("its table is too short, or has no range of wave numbers")
    return largest, values


def _valence_and_step(largest: float, values: Array) -> tuple[float, float]:
    """Z and the mesh's step, from the Coulomb pole: q² v(q) → -4πZ.

    The count of values gives the step only roughly, since some programs fill the last row with zeros.
    A pole that is off by 0.1% shifts the energy by an eV per atom. So that step only tells which Z is
    meant, and the pole then gives the exact one.
    """
    squares = np.arange(1.0, 4.0) ** 2
    pole = -np.polyfit(squares, squares * values[1:4], 2)[-1] / (4 * np.pi)  # Z / step²
    rough = pole * (largest / (len(values) - 1)) ** 2
    if rough < 0.01:
        raise ValueError("its potential has no attractive Coulomb tail")
    # Each value of padding lowers it by 2 parts in the count, and programs' units differ in the fifth digit.
    slack = round(rough) * (2 * _MOST_PADDING / (len(values) - 1 - _MOST_PADDING) + 1e-4)
    valence = float(round(rough, 0 if abs(rough - round(rough)) < slack else 2))
    return valence, float(np.sqrt(valence / pole))


def parse(text: str, element: str, origin: str) -> Pseudopotential:
    """The format names no element, and its valence shows only in the Coulomb pole."""
    largest, values = _table(text)
    valence, step = _valence_and_step(largest, values)
    if not valence.is_integer():
        warn(
            f"{origin}: its Coulomb tail gives {valence:g} valence electrons, which is not a whole number. "
            "Unless that is meant, check the largest wave number, which stands above the table."
        )
    q = step * np.arange(len(values))
    smooth = CubicSpline(q, np.append(-4 * np.pi * valence, (q**2 * values)[1:]), bc_type="clamped")
    return _from_spectrum(
        element, valence, smooth(_WAVE_NUMBERS) / _WAVE_NUMBERS**2 * (q[-1] > _WAVE_NUMBERS), "", origin
    )
