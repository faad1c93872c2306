"""Time correlations, in Å and fs. Memory grows with the longest lag, not with the trajectory.

The frames' positions must be continuous, as `paths.continuous` makes them.
"""

from collections.abc import Callable, Iterable, Iterator
from itertools import accumulate

import numpy as np
from scipy.fft import dct

from dcdft.analysis.paths import Drift
from dcdft.analysis.table import Table
from dcdft.base.arrays import Array
from dcdft.base.text import parse_number
from dcdft.errors import InputError, warn
from dcdft.io.structure_files.columns import frame_velocities
from dcdft.io.structure_files.frame import Frame

_BUFFER_VALUES = 30_000_000
_TIME_ROUNDING = 2.1e-3  # fs, in the difference of two intervals; CP2K writes three decimals
_SLOWEST = 1e-9  # Å/fs
_PLANCK = 4135.667696  # meV fs


class Clock:
    """The time between frames: as given, or from their `time` keys, which must then be evenly spaced."""

    def __init__(self, timestep: float | None) -> None:
        self._given, self.step = timestep, timestep or 0.0

    def read(self, frames: Iterable[Frame]) -> Iterator[Frame]:
        if self._given:
            yield from _checking_steps(frames)
            return
        for number, frame in enumerate(frames):
            time = comment_number(frame, "time", number, "Give --timestep.")
            if number == 0:
                first = last = time
            elif time <= last or (number > 1 and not np.isclose(time - last, self.step, 1e-3, _TIME_ROUNDING)):
                raise InputError(f"frame {number}: the times are not evenly spaced. Use --start, or give --timestep.")
            else:
                self.step, last = (time - first) / number, time
            yield frame


def _checking_steps(frames: Iterable[Frame]) -> Iterator[Frame]:
    """Warns if the frames number their steps, and some are missing or doubled, as where runs were joined."""
    steps: list[int] = []
    for frame in frames:
        if (step := frame.info.get("step", "")).isdecimal():
            steps = [*steps[-2:], int(step)]
        if len(steps) == 3 and steps[2] - steps[1] != steps[1] - steps[0]:
            warn("The frames' step numbers are not evenly spaced, but --timestep is used for all. See --start.")
        yield frame


def comment_number(frame: Frame, key: str, number: int, remedy: str) -> float:
    try:
        return parse_number(frame.info[key].rstrip(",;"))
    except (KeyError, ValueError):
        raise InputError(f"frame {number}: there is no number for '{key}'. {remedy}") from None


def _correlate(
    series: Iterable[tuple[Frame, Array]], lags: int, pair: Callable[[Array, Array], Array]
) -> tuple[Frame, Array]:
    """The mean over time origins of pair(earlier (lags, atoms, 3), later (atoms, 3)), as (lags, atoms)."""
    count = 0
    for count, (frame, values) in enumerate(series, 1):  # noqa: B007 (the last frame is returned)
        if count == 1:
            lags = max(2, min(lags, _BUFFER_VALUES // values.size))
            ring, totals = np.zeros((lags, *values.shape)), np.zeros((lags, len(values)))
        ring[(count - 1) % lags] = values
        filled = min(count, lags)
        totals[(count - 1 - np.arange(filled)) % lags] += pair(ring[:filled], values)
    if count < 4:
        raise InputError(f"a time correlation needs 4 usable frames or more, but there are {count}. Run for longer.")
    used = min(lags, count // 2 + 1)  # longer lags have too few origins
    return frame, totals[:used] / (count - np.arange(used))[:, None]


def _by_element(name: str, frame: Frame, drift: Drift, values: Array, reduce: Callable[..., Array]) -> dict[str, Array]:
    """Over all atoms, over each element, and over the atoms that move if some never do."""
    symbols, moving = np.array(frame.symbols), ~drift.held.all(axis=1)
    groups = {element: symbols == element for element in sorted(set(frame.symbols))} | {"moving": moving}
    parts = {f"{name}_{key}": reduce(values[:, at], axis=1) for key, at in groups.items() if 0 < at.mean() < 1}
    return {name: reduce(values, axis=1)} | parts


def mean_square_displacement(frames: Iterable[Frame], timestep: float | None, lags: int) -> Table:
    """Without any drift of the whole. D is a sixth of the slope over the later three quarters of the lags."""
    clock, drift = Clock(timestep), Drift()

    def steps() -> Iterator[tuple[Frame, Array]]:
        last = None
        for frame in clock.read(frames):
            yield frame, frame.positions - (last or frame).positions
            last = frame

    series = accumulate(drift.removed(steps()), lambda total, step: (step[0], total[1] + step[1]))
    frame, squares = _correlate(series, lags, lambda earlier, later: ((earlier - later) ** 2).sum(axis=2))
    times, columns = clock.step * np.arange(len(squares)), _by_element("msd", frame, drift, squares, np.mean)
    late = slice(len(times) // 4, None)
    summary = {"diffusion" + name[3:]: 0.1 * np.polyfit(times[late], y[late], 1)[0] / 6 for name, y in columns.items()}
    return Table(
        {"time": times} | columns,
        summary,
        {"time": "fs"} | dict.fromkeys(columns, "Å²") | dict.fromkeys(summary, "cm²/s"),
    )


def _velocity_products(frames: Iterable[Frame], clock: Clock, lags: int) -> tuple[Frame, Drift, Array]:
    """⟨v(0)·v(t)⟩ of each atom, without any drift. Frames with no velocities get them from their positions."""
    drift = Drift()

    def series() -> Iterator[tuple[Frame, Array]]:
        last = None
        for frame in clock.read(frames):
            if (velocities := frame_velocities(frame)) is not None:
                yield frame, velocities
            elif last is not None:
                yield frame, (frame.positions - last) / clock.step
            last = frame.positions

    frame, products = _correlate(
        drift.removed(series()), lags, lambda earlier, later: np.einsum("tia,ia->ti", earlier, later)
    )
    if products[0].max() < _SLOWEST**2:
        raise InputError("no atom moves in these frames, other than all together. Check the trajectory.")
    return frame, drift, products


def velocity_autocorrelation(frames: Iterable[Frame], timestep: float | None, lags: int) -> Table:
    """Normalised to 1 at t = 0. D = ∫⟨v(0)·v(t)⟩ dt / 3."""
    clock = Clock(timestep)
    frame, drift, products = _velocity_products(frames, clock, lags)
    columns = _by_element("vacf", frame, drift, products, np.mean)
    diffusion = 0.1 * float(np.trapezoid(columns["vacf"], dx=clock.step)) / 3
    columns = {name: values / (values[0] or 1) for name, values in columns.items()}
    return Table(
        {"time": clock.step * np.arange(len(products))} | columns,
        {"diffusion": diffusion},
        {"time": "fs", "diffusion": "cm²/s"},
    )


def vibrational_dos(frames: Iterable[Frame], timestep: float | None, lags: int) -> Table:
    """The cosine transform of the mass-weighted autocorrelation under a Hann window. It integrates to 1."""
    clock = Clock(timestep)
    frame, drift, products = _velocity_products(frames, clock, lags)
    products = products * frame.masses / (products[0] @ frame.masses)
    window, points = np.cos(np.pi / 2 * np.linspace(0, 1, len(products))) ** 2, 4 * len(products)
    columns = _by_element("vdos", frame, drift, products * window[:, None], np.sum)
    columns = {name: 2 * clock.step / _PLANCK * dct(values, 1, points) for name, values in columns.items()}
    energies = np.linspace(0, _PLANCK / (2 * clock.step), points)
    summary = {"resolution": _PLANCK / (clock.step * len(products))}
    return Table(
        {"energy": energies} | columns,
        summary,
        dict.fromkeys(columns, "1/meV") | {"energy": "meV", "resolution": "meV"},
    )
