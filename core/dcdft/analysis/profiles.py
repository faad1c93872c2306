"""Densities of atoms, mass and charge in layers across a cell vector. Lengths are in Å."""

from collections.abc import Iterable

import numpy as np
from scipy.constants import atomic_mass

from dcdft.analysis.frames import peek
from dcdft.analysis.structure import cell_of
from dcdft.analysis.table import Table
from dcdft.base.arrays import Array
from dcdft.errors import InputError, warn
from dcdft.io.structure_files.frame import Frame

_GRAMS_PER_CM3 = atomic_mass * 1e27  # in 1 amu/Å³
_MOST_LAYERS = 100_000


def _normal_and_area(frame: Frame, axis: int) -> tuple[Array, float | None]:
    """Of the layers, which have an area if they repeat along both of their axes."""
    cell, periodic = cell_of(frame)
    normal = np.cross(cell[axis - 2], cell[axis - 1])
    area = float(np.linalg.norm(normal))
    if not area:
        normal = cell[axis] if cell[axis].any() else np.eye(3)[axis]
    normal = normal / np.linalg.norm(normal) * (-1 if normal @ cell[axis] < 0 else 1)
    return normal, area if periodic[axis - 2] and periodic[axis - 1] else None


def _default_axis(frame: Frame) -> int:
    """The last of the open axes, or else of the longest."""
    cell, periodic = cell_of(frame)
    return 2 - int(np.argmax(np.where(periodic, np.linalg.norm(cell, axis=1).round(6), np.inf)[::-1]))


def density_profile(frames: Iterable[Frame], axis: int | None, width: float) -> Table:
    """Averages over the frames. Along a periodic axis, the layers stretch with the cell."""
    (first,), frames = peek(frames)
    axis = _default_axis(first) if axis is None else axis
    (cell, periodic), (normal, area) = cell_of(first), _normal_and_area(first, axis)
    layers = max(round(cell[axis] @ normal / width), 1) if periodic[axis] else 0
    elements, kinds = np.unique(first.symbols, return_inverse=True)
    has_charges = "charges" in first.columns
    # Of atoms, masses and charges, by element and layer. An open axis gains layers as atoms reach them.
    sums, lowest, thicknesses = np.zeros((3, len(elements), layers)), 0, list[float]()
    for frame in frames:
        normal, area = _normal_and_area(frame, axis)
        thickness = cell_of(frame)[0][axis] @ normal / layers if layers else width
        places = np.floor(frame.positions @ normal / thickness + 1e-6).astype(int)
        if layers:
            places %= layers
        else:
            lowest = lowest if thicknesses else places.min()
            below, above = max(lowest - places.min(), 0), max(places.max() + 1 - lowest - sums.shape[2], 0)
            if sums.shape[2] + below + above > _MOST_LAYERS:
                raise InputError(f"the atoms spread over more than {_MOST_LAYERS:,} layers. Raise --bin.")
            sums, lowest = np.pad(sums, ((0, 0), (0, 0), (below, above))), lowest - below
        if has_charges != ("charges" in frame.columns):
            warn("Only some frames have charges, so no charge density is given. Choose those with --start or --stop.")
            has_charges = False
        for total, values in zip(sums, (1, frame.masses, frame.columns.get("charges", 0)), strict=True):
            np.add.at(total, (kinds, places - lowest), values / (thickness * (area or 1)))
        thicknesses.append(thickness)
    (atoms, masses, charges), per = sums / len(thicknesses), "Å³" if area else "Å"
    columns = {"position": ((lowest + 0.5 + np.arange(sums.shape[2])) * np.mean(thicknesses), "Å")}
    for name, values, unit in [("density", atoms, "1"), ("charge", charges, "e")][: 1 + has_charges]:
        columns[name] = values.sum(axis=0), f"{unit}/{per}"
        for element, row in zip(elements, values, strict=True) if len(elements) > 1 else ():
            columns[f"{name}_{element}"] = row, f"{unit}/{per}"
    columns["mass"] = (masses.sum(axis=0) * _GRAMS_PER_CM3, "g/cm³") if area else (masses.sum(axis=0), "amu/Å")
    return Table.with_units(columns, axis=(axis + 1, ""), frames=(len(thicknesses), ""))
