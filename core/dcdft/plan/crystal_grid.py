"""Point counts that repeat with a crystal, so that atoms which are alike lie alike on the grid, and feel no force."""

import math

import numpy as np
from scipy import fft

from dcdft.base.arrays import Array, Shape
from dcdft.base.units import BOHR
from dcdft.errors import warn
from dcdft.model.system import System

_SHORTEST_WAVE = 0.1 / BOHR  # atoms that scatter about their sites by over 0.04 Å give no peaks near it
_BINS_PER_WAVE = 8
_PEAK = 0.45  # of the largest possible structure factor
_MOST_GROWTH = 1.15  # of the points along one axis


def lattice_repeats(system: System) -> Shape:
    """How often the planes of atoms repeat along each axis: 1 unless the system is a crystal, or one with few defects.

    That is the greatest common divisor of the orders of the Bragg peaks along the axis.
    """
    axes, repeats = np.flatnonzero(system.periodic), [1, 1, 1]
    elements = np.unique(system.symbols, return_inverse=True)[1]
    for axis, dual in zip(axes, np.linalg.pinv(system.cell[axes]).T, strict=True):
        highest = int(1 / np.linalg.norm(dual) / _SHORTEST_WAVE)
        peaks = np.flatnonzero(_structure_factor(system.positions @ dual, elements, highest) > _PEAK)
        if (peaks > highest / 2).sum() > 1:
            repeats[axis] = math.gcd(*peaks.tolist())
    return tuple(repeats)


def _structure_factor(fractions: Array, elements: Array, highest: int) -> Array:
    """√Σ_elements |Σ_atoms exp(2πi n x)|² for n from 0 to `highest`, over its value at 0."""
    bins = fft.next_fast_len(_BINS_PER_WAVE * (highest + 1), True)
    places = np.rint(fractions * bins).astype(int) % bins
    profiles = [np.bincount(places[elements == kind], minlength=bins) for kind in range(elements.max() + 1)]
    amplitudes = np.linalg.norm(fft.rfft(profiles)[:, : highest + 1], axis=0)
    return amplitudes / amplitudes[0]


def _fewest_periods(repeats: int) -> int:
    """Planes may also lie on the grid's points and midway between them in turn."""
    return repeats // 2 if repeats % 2 == 0 else repeats


def point_count(needed: float, factor: int, repeats: int) -> float:
    """At least `needed`. It is a multiple of the crystal's `repeats` if that is cheap, and else or also of `factor`."""

    def rounded_up(multiple: int) -> float:
        return float(np.ceil(needed / multiple - 1e-6) * multiple)

    wishes = [
        multiple for periods in (repeats, _fewest_periods(repeats)) for multiple in (math.lcm(periods, factor), periods)
    ]
    cheap = (count for count in map(rounded_up, wishes) if count <= _MOST_GROWTH * rounded_up(1))
    return next(cheap, rounded_up(factor)) if _fewest_periods(repeats) > 1 else rounded_up(factor)


def check_repeats(shape: Shape, repeats: Shape) -> None:
    periods = np.array([_fewest_periods(each) for each in repeats])
    if (shape % periods).any():
        warn(
            f"The grid of {list(shape)} points does not repeat with the crystal, so atoms that are alike feel "
            f"different forces, of the size that dft.accuracy allows. dft.grid = "
            f"{(-(-np.array(shape) // periods) * periods).tolist()} would repeat with it."
        )
