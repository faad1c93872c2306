"""The infrared spectrum, from the dipole M along a trajectory. Inside, units are e, Å and fs.

With the harmonic quantum correction (Ramírez et al., J. Chem. Phys. 121, 3973 (2004)), the refractive index times the
absorption coefficient is

    n(ω) α(ω) = ∫ ⟨Ṁ(0)·Ṁ(t)⟩ exp(-iωt) dt / (6 ε₀ c V kT).
"""

from collections.abc import Iterable, Iterator

import numpy as np
from scipy import constants

from dcdft.analysis.motion import correlate, windowed_spectrum
from dcdft.analysis.structure import cell_of
from dcdft.analysis.table import Table
from dcdft.analysis.timing import Clock, comment_number
from dcdft.base.arrays import Array
from dcdft.base.text import parse_numbers
from dcdft.errors import InputError, warn
from dcdft.io.structure_files.frame import Frame

_WAVENUMBER = 1e13 / constants.c  # 1/cm in one cycle per fs
# A band's intensity in km/mol is this times its part of ⟨Ṁ²⟩ over the temperature.
_INTENSITY = constants.N_A * (1e5 * constants.e) ** 2 / (12e3 * constants.epsilon_0 * constants.c**2 * constants.k)
_LONG_STEP = 0.25  # of a cell vector; among steps so long, some longer than half are likely


def _dipole(frame: Frame, number: int) -> Array:
    """A `dipole` alone will do where no axis repeats, or where another program has written it for a whole cell."""
    periodic = cell_of(frame)[1]
    text = frame.info.get("cell_dipole") or (frame.info.get("dipole") if len(set(periodic)) == 1 else None)
    if text is None:
        raise InputError(
            f"frame {number} has no dipole. Run with run.frame_charges = true. A periodic cell also needs a gap, and "
            "the Γ point alone; if only its melt lacks a gap, use --start."
        )
    try:
        return parse_numbers(text).reshape(3)
    except ValueError:
        raise InputError(f"frame {number}: the dipole '{text[:40]}' is not three numbers. Correct it.") from None


def _currents(frames: Iterable[Frame], clock: Clock) -> Iterator[tuple[Frame, Array]]:
    """Ṁ between each two frames, (1, 3). A cell's dipole goes to the nearest of its values, a cell vector apart."""
    last = None
    for number, frame in enumerate(clock.read(frames)):
        cell, periodic = cell_of(frame)
        dipole, periods = _dipole(frame, number), cell * np.array(periodic)[:, None]
        fractions = dipole @ np.linalg.pinv(periods)
        parts = np.array([fractions, dipole - fractions @ periods])
        if last is not None:
            along, across = parts - last
            along -= np.round(along)
            if abs(along).max() > _LONG_STEP:
                warn("The dipole jumps by over a quarter of the cell, which spoils the spectrum. Use closer frames.")
            yield frame, (along @ periods + across)[None] / clock.step
        last = parts


def infrared_spectrum(frames: Iterable[Frame], timestep: float | None, lags: int, temperature: float | None) -> Table:
    """`intensity` integrates to that of each band of one cell, and `absorption` is n α of a fully periodic one."""
    clock, sums = Clock(timestep), np.zeros(3)

    def measured() -> Iterator[Frame]:
        for number, frame in enumerate(frames):
            kelvins = temperature or comment_number(frame, "temperature", number, "Give --temperature.")
            sums[:] += 1, kelvins, abs(np.linalg.det(cell_of(frame)[0]))
            yield frame

    frame, products = correlate(
        _currents(measured(), clock), lags, lambda earlier, later: np.einsum("tia,ia->ti", earlier, later)
    )
    temperature, volume = sums[1:] / sums[0]
    if not temperature > 0:
        raise InputError("the frames' temperature is zero. Give --temperature.")
    frequencies, power = windowed_spectrum(products[:, 0], clock.step)
    power /= np.sinc(frequencies * clock.step) ** 2  # a difference between frames falls short of the derivative
    wavenumbers, intensity = frequencies * _WAVENUMBER, _INTENSITY * power / (temperature * _WAVENUMBER)
    columns = {"wavenumber": (wavenumbers, "1/cm"), "intensity": (intensity, "km/mol per 1/cm")}
    if all(cell_of(frame)[1]):
        columns["absorption"] = 1e5 * intensity / (constants.N_A * 1e-24 * volume), "1/cm"
    return Table.with_units(
        columns,
        peak=(wavenumbers[intensity.argmax()], "1/cm"),
        resolution=(_WAVENUMBER / (clock.step * len(products)), "1/cm"),
        temperature=(temperature, "K"),
    )
