"""Time correlations, in Å and fs. Memory grows with the longest lag, not with the trajectory."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np
from scipy.fft import dct

from dcdft.analysis.structure import cell_of
from dcdft.analysis.table import Table
from dcdft.base.arrays import Array
from dcdft.base.text import parse_number
from dcdft.errors import InputError
from dcdft.io.structure_files.columns import frame_velocities
from dcdft.io.structure_files.frame import Frame
from dcdft.model.neighbours import shortest_images

_BUFFER_VALUES = 30_000_000
_PLANCK = 4135.667696  # meV fs


class Clock:
    """The time between frames: as given, or from their `time` keys, which must then be evenly spaced."""

    def __init__(self, timestep: float | None) -> None:
        self._given, self._step, self._last = timestep, timestep, np.nan

    def read(self, frames: Iterable[Frame]) -> Iterator[Frame]:
        for number, frame in enumerate(frames):
            if self._given is None:
                time = comment_number(frame, "time", number, "Give --timestep.")
                self._step = self._step or (time - self._last if number else None)
                if number and not (self.step > 0 and np.isclose(time - self._last, self.step, rtol=1e-3)):
                    raise InputError(
                        f"frame {number}: the times are not evenly spaced. Use --start, or give --timestep."
                    )
                self._last = time
            yield frame

    @property
    def step(self) -> float:
        return self._step or 0.0


def comment_number(frame: Frame, key: str, number: int, remedy: str) -> float:
    try:
        return parse_number(frame.info[key])
    except (KeyError, ValueError):
        raise InputError(f"frame {number}: its comment line has no number for '{key}'. {remedy}") from None


def _unwrapped(frames: Iterable[Frame]) -> Iterator[tuple[Frame, Array]]:
    """Each frame with positions that are continuous across the cell's faces."""
    last = None
    for frame in frames:
        if last is None:
            positions = frame.positions
        else:
            positions = positions + shortest_images(frame.positions - last, *cell_of(frame))
        last = frame.positions
        yield frame, positions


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


def _by_element(name: str, frame: Frame, values: Array, reduce: Callable[..., Array]) -> dict[str, Array]:
    symbols = np.array(frame.symbols)
    elements = sorted(set(frame.symbols)) if len(set(frame.symbols)) > 1 else []
    return {name: reduce(values, axis=1)} | {f"{name}_{e}": reduce(values[:, symbols == e], axis=1) for e in elements}


def mean_square_displacement(frames: Iterable[Frame], timestep: float | None, lags: int) -> Table:
    """Relative to the centre of mass. D is a sixth of the slope over the later three quarters of the lags."""
    clock = Clock(timestep)
    series = ((f, x - f.masses @ x / f.masses.sum() * (len(x) > 1)) for f, x in _unwrapped(clock.read(frames)))
    frame, squares = _correlate(series, lags, lambda earlier, later: ((earlier - later) ** 2).sum(axis=2))
    times, columns = clock.step * np.arange(len(squares)), _by_element("msd", frame, squares, np.mean)
    late = slice(len(times) // 4, None)
    summary = {"diffusion" + name[3:]: 0.1 * np.polyfit(times[late], y[late], 1)[0] / 6 for name, y in columns.items()}
    return Table(
        {"time": times} | columns,
        summary,
        {"time": "fs"} | dict.fromkeys(columns, "Å²") | dict.fromkeys(summary, "cm²/s"),
    )


def _velocity_products(frames: Iterable[Frame], clock: Clock, lags: int) -> tuple[Frame, Array]:
    """⟨v(0)·v(t)⟩ of each atom. Frames with no velocities get them from differences of positions."""

    def series() -> Iterator[tuple[Frame, Array]]:
        last = None
        for frame, positions in _unwrapped(clock.read(frames)):
            if (velocities := frame_velocities(frame)) is not None:
                yield frame, velocities
            elif last is not None:
                yield frame, (positions - last) / clock.step
            last = positions

    frame, products = _correlate(series(), lags, lambda earlier, later: np.einsum("tia,ia->ti", earlier, later))
    if not products[0].any():
        raise InputError("no atom moves in these frames. Check the trajectory.")
    return frame, products


def velocity_autocorrelation(frames: Iterable[Frame], timestep: float | None, lags: int) -> Table:
    """Normalised to 1 at t = 0. D = ∫⟨v(0)·v(t)⟩ dt / 3."""
    clock = Clock(timestep)
    frame, products = _velocity_products(frames, clock, lags)
    columns = _by_element("vacf", frame, products, np.mean)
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
    frame, products = _velocity_products(frames, clock, lags)
    products = products * frame.masses / (products[0] @ frame.masses)
    window, points = np.cos(np.pi / 2 * np.linspace(0, 1, len(products))) ** 2, 4 * len(products)
    columns = _by_element("vdos", frame, products * window[:, None], np.sum)
    columns = {name: 2 * clock.step / _PLANCK * dct(values, 1, points) for name, values in columns.items()}
    energies = np.linspace(0, _PLANCK / (2 * clock.step), points)
    summary = {"resolution": _PLANCK / (clock.step * len(products))}
    return Table(
        {"energy": energies} | columns,
        summary,
        dict.fromkeys(columns, "1/meV") | {"energy": "meV", "resolution": "meV"},
    )
