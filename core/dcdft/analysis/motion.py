"""Time correlations, in Å and fs. Memory grows with the longest lag, not with the trajectory.

The frames' positions must be continuous, as `paths.continuous` makes them.
"""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from itertools import accumulate

import numpy as np
from scipy.fft import dct

from dcdft.analysis.bonds import BondRule, molecules, pair_numbers
from dcdft.analysis.diffusion import Diffusion, fit_diffusion
from dcdft.analysis.frames import peek
from dcdft.analysis.paths import Drift
from dcdft.analysis.table import Table
from dcdft.analysis.timing import Clock
from dcdft.base.arrays import Array
from dcdft.errors import InputError, warn
from dcdft.io.structure_files.columns import frame_velocities
from dcdft.io.structure_files.frame import Frame

_BUFFER_VALUES = 30_000_000
_DIFFUSION = 0.1  # cm²/s in 1 Å²/fs
_LARGEST_MOLECULE = 30  # atoms, that diffuse as one
_SLOWEST = 1e-9  # Å/fs
_PLANCK = 4135.667696  # meV fs


def correlate(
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


def windowed_spectrum(correlations: Array, step: float) -> tuple[Array, Array]:
    """Frequencies in 1/fs, and the cosine transform under a Hann window, which integrates to the first value."""
    window, points = np.cos(np.pi / 2 * np.linspace(0, 1, len(correlations))) ** 2, 4 * len(correlations)
    return np.linspace(0, 0.5 / step, points), 2 * step * dct(correlations * window, 1, points)


def _groups(frame: Frame, drift: Drift) -> dict[str, Array]:
    """By the ending of their names: all atoms, each element, and the atoms that move if some never do."""
    symbols, moving = np.array(frame.symbols), ~drift.held.all(axis=1)
    groups: dict[str, Array] = {element: symbols == element for element in sorted(set(frame.symbols))}
    groups["moving"] = np.asarray(moving)
    return {"": np.ones(len(symbols), bool)} | {f"_{key}": at for key, at in groups.items() if 0 < at.mean() < 1}


def _by_element(name: str, frame: Frame, drift: Drift, values: Array, reduce: Callable[..., Array]) -> dict[str, Array]:
    return {name + ending: reduce(values[:, at], axis=1) for ending, at in _groups(frame, drift).items()}


def _walkers(first: Frame, last: Frame) -> Array:
    """A label for each atom, which is shared within a molecule that is the same at both ends, but not in a network."""
    rule, atoms = BondRule(first.symbols, {}), len(first.symbols)
    before, after = (pair_numbers(rule.bonds(frame), atoms) for frame in (first, last))
    labels = molecules(np.intersect1d(before, after), atoms)
    return np.where(np.bincount(labels)[labels] > _LARGEST_MOLECULE, atoms + np.arange(atoms), labels)


def mean_square_displacement(frames: Iterable[Frame], timestep: float | None, lags: int) -> Table:
    """Without any drift of the whole. Warns of elements whose motion is not diffusive."""
    clock, drift, latest = Clock(timestep), Drift(), deque[tuple[int, Frame]](maxlen=1)
    (first,), frames = peek(frames)

    def steps() -> Iterator[tuple[Frame, Array]]:
        for count, frame in enumerate(clock.read(frames), 1):
            yield frame, frame.positions - (latest[0][1] if latest else frame).positions
            latest.append((count, frame))

    series = accumulate(drift.removed(steps()), lambda total, step: (step[0], total[1] + step[1]))
    last, squares = correlate(series, lags, lambda earlier, later: ((earlier - later) ** 2).sum(axis=2))
    times, walkers, groups = clock.step * np.arange(len(squares)), _walkers(first, last), _groups(last, drift)
    fits = {ending: fit_diffusion(squares[:, at], latest[0][0], walkers[at]) for ending, at in groups.items()}
    _warn_unless_diffusive({e: fits.get(f"_{e}", fits[""]) for e in sorted(set(last.symbols))}, times[-1])
    summary = {}
    for ending, fit in fits.items():
        summary[f"diffusion{ending}"] = _DIFFUSION * fit.constant / clock.step, "cm²/s"
        summary[f"diffusion_error{ending}"] = _DIFFUSION * fit.error / clock.step, "cm²/s"
        summary[f"exponent{ending}"] = fit.exponent, ""
    curves = {name: (values, "Å²") for name, values in _by_element("msd", last, drift, squares, np.mean).items()}
    table = Table.with_units({"time": (times, "fs")} | curves, **summary)
    return replace(table, errors={f"diffusion{ending}": f"diffusion_error{ending}" for ending in fits})


def _warn_unless_diffusive(by_element: dict[str, Diffusion], longest: float) -> None:
    if odd := [f"{fit.exponent:.2f} for {element}" for element, fit in by_element.items() if not fit.is_diffusive]:
        warn(
            f"The motion is not diffusive within {longest:.4g} fs: the mean-square displacement grows with a power of "
            f"the time that is not 1, but {', '.join(odd)}. D and its error then mean little. Unless these atoms are "
            "those of a solid, run for longer, and reach longer times with --lags or --every."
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

    frame, products = correlate(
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
    diffusion = _DIFFUSION * float(np.trapezoid(columns["vacf"], dx=clock.step)) / 3
    columns = {name: values / (values[0] or 1) for name, values in columns.items()}
    times = clock.step * np.arange(len(products))
    return Table({"time": times} | columns, {"diffusion": diffusion}, {"time": "fs", "diffusion": "cm²/s"})


def vibrational_dos(frames: Iterable[Frame], timestep: float | None, lags: int) -> Table:
    """The cosine transform of the mass-weighted autocorrelation under a Hann window. It integrates to 1."""
    clock = Clock(timestep)
    frame, drift, products = _velocity_products(frames, clock, lags)
    products = products * frame.masses / (products[0] @ frame.masses)
    with_units: dict[str, tuple[Array, str]] = {}
    for name, values in _by_element("vdos", frame, drift, products, np.sum).items():
        frequencies, spectrum = windowed_spectrum(values, clock.step)
        with_units |= {"energy": (_PLANCK * frequencies, "meV"), name: (spectrum / _PLANCK, "1/meV")}
    return Table.with_units(with_units, resolution=(_PLANCK / (clock.step * len(products)), "meV"))
