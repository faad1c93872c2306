"""The frames of a trajectory of any format, with what the user adds to them. Lengths are in Å and times in fs."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from dcdft.base.arrays import Array
from dcdft.base.units import HARTREE
from dcdft.errors import InputError, warn
from dcdft.io.structure_files.formats import frames_of
from dcdft.io.structure_files.frame import Frame, cell_from_parameters
from dcdft.io.structure_files.lammps import read_lammps_dump
from dcdft.io.structure_files.xyz import COUNT_LINE, read_frames
from dcdft.io.trajectory_files.lammps_dump import trajectory_frame
from dcdft.io.trajectory_files.lines import Lines
from dcdft.io.trajectory_files.xdatcar import FRAME_START, read_xdatcar
from dcdft.model.elements import parse_element, standard_masses

_SAME_CELL = 1e-3  # Å


@dataclass(frozen=True, eq=False)
class Additions:
    """What a file may leave unsaid."""

    cell: Array | None = None
    species: tuple[str, ...] = ()  # by type
    units: str | None = None  # of a LAMMPS dump


def cell_from_numbers(numbers: list[float]) -> Array:
    """From three lengths, those and three angles, or three vectors. Raises ValueError."""
    if len(numbers) not in (3, 6, 9) or not np.isfinite(numbers).all():
        raise ValueError("give three lengths, those and three angles, or the nine components of three vectors")
    cell = np.reshape(numbers, (3, 3)) if len(numbers) == 9 else cell_from_parameters(np.r_[numbers, 90, 90, 90][:6])
    if np.linalg.svd(cell, compute_uv=False).min() < 0.5:
        raise ValueError("this cell is flat")
    return cell


def read_trajectory(path: Path, additions: Additions) -> Iterator[Frame]:
    """If the file ends in the middle of a frame, the whole ones before it, with a warning."""
    lines, count = Lines(path), 0
    frames = _frames(lines, additions.units)
    while True:
        try:
            frame = next(frames, None)
        except InputError as error:
            if not (count and lines.at_end):
                raise
            cause = str(error).removeprefix(str(path)).lstrip(",: ").split(". ")[0]
            warn(f"{path}: the last frame is incomplete ({cause}), so only the {count} whole frames are used.")
            return
        if frame is None:
            return
        count, lines.has_whole_frame = count + 1, True
        frame = _with_species(_with_cp2k_keys(frame), additions.species, path)
        if additions.cell is not None:
            frame = _with_cell(frame, additions.cell, path)
        yield frame


def _frames(lines: Lines, units: str | None) -> Iterator[Frame]:
    path, filled = lines.path, [line for line in lines.head if line.strip() and not line.lstrip().startswith("#")]
    if not lines.head:
        raise InputError(f"{path}: the file is empty. Give a trajectory with at least one frame.")
    if filled and filled[0].lstrip().startswith("ITEM:"):
        return read_lammps_dump(path, lines, partial(trajectory_frame, units=units), strict=True)
    if any(map(FRAME_START.match, filled[4:])):
        return read_xdatcar(path, lines.filled())
    if not filled or COUNT_LINE.fullmatch(filled[0]) or not path.is_file():
        return read_frames(path, lines)
    return frames_of(path)


def _with_cp2k_keys(frame: Frame) -> Frame:
    """CP2K's comment is "i = 10, time = 5.000, E = -34.1", in fs and hartree."""
    if {"i", "time", "e"} <= frame.info.keys() and re.fullmatch(r"-?\d+\.\d+", frame.info["e"]):
        frame.info.setdefault("energy", str(float(frame.info["e"]) * HARTREE))
    return frame


def _with_cell(frame: Frame, cell: Array, path: Path) -> Frame:
    if frame.cell is None:
        return replace(frame, cell=cell, periodic=(True,) * 3)
    if abs(frame.cell - cell).max() > _SAME_CELL:
        warn(f"{path}: has another cell than --cell, which is used in its place.")
    return replace(frame, cell=cell, periodic=frame.periodic if any(frame.periodic or ()) else (True,) * 3)


def _with_species(frame: Frame, species: tuple[str, ...], path: Path) -> Frame:
    """Without type numbers, the types are the file's elements in the order in which they first appear."""
    if not species:
        return frame
    order = list(dict.fromkeys(frame.symbols))
    kinds = np.array([order.index(symbol) for symbol in frame.symbols]) if frame.types is None else frame.types - 1
    if kinds.max() >= len(species):
        raise InputError(f"{path}: has {kinds.max() + 1} atom types, but --species names {len(species)}. Name each.")
    try:
        named = [parse_element(name) for name in species]
    except ValueError as error:
        raise InputError(f"{path}: in --species, {error}. Give symbols, as in --species Si,O.") from None
    has_own_masses = not np.allclose(frame.masses, standard_masses(frame.symbols))
    masses = frame.masses if has_own_masses or "momenta" in frame.columns else np.array([m for _, m in named])[kinds]
    return replace(frame, symbols=[named[kind][0] for kind in kinds], masses=masses, types=None)
