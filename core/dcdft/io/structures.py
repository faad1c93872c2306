"""Structure files of every kind, and ASE's Atoms, as a System. An input key wins over the file."""

from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from dcdft.base.units import AMU, ATOMIC_TIME, BOHR
from dcdft.errors import InputError, warn
from dcdft.io.structure_files.ase_atoms import frame_from_atoms
from dcdft.io.structure_files.columns import (
    check_partial_charges,
    check_velocities,
    frame_charge,
    frame_constraints,
    frame_velocities,
)
from dcdft.io.structure_files.evidence import mass_doubt
from dcdft.io.structure_files.formats import frames_of
from dcdft.io.structure_files.frame import Frame
from dcdft.model.elements import parse_element, standard_masses
from dcdft.model.settings import Settings, SystemSettings
from dcdft.model.system import System, check_distances, check_units

__all__ = [
    "atoms_from_system",
    "frame_from_atoms",
    "read_frame",
    "read_system",
    "system_from_atoms",
    "system_from_file",
    "system_from_frame",
    "warn_of_remarks",
]


def read_system(settings: SystemSettings) -> System:
    frame = read_frame(settings)
    system = system_from_file(frame, settings)
    warn_of_remarks(frame, Settings(system=settings))
    return system


def read_frame(settings: SystemSettings) -> Frame:
    path = Path(settings.structure or "")
    return _chosen_frame(path, frames_of(path), settings.frame)


def system_from_file(frame: Frame, settings: SystemSettings) -> System:
    """With the checks that only a file needs."""
    source = str(settings.structure)
    system = system_from_frame(frame, settings, source)
    if settings.units is None and frame.length_unit is None:
        check_units(system, source)
    check_distances(system, source)
    if settings.velocities is None:
        remedy = 'Set system.velocities = "angstrom/ps" (as in LAMMPS), "ase", "none", or "angstrom/fs" if it is meant.'
        check_velocities(_with_species(frame, settings.species, source), source, remedy, refuse=True)
    if "charge" not in settings.model_fields_set:
        check_partial_charges(frame, system.charge, source)
    return system


def warn_of_remarks(frame: Frame, settings: Settings) -> None:
    """One warning of whatever the file says that is not used, unless the input has the key that stands for it."""
    tables = settings.model_dump(exclude_unset=True, exclude_none=True)
    given = {f"{section}.{key}" for section, table in tables.items() for key in table}
    given |= {f"[{section}]" for section in tables}
    remarks = [remark.text for remark in frame.remarks if remark.key not in given]
    if settings.system.species and (frame.types is not None or frame.named_types is not None):
        named = _with_species(frame, settings.system.species, str(settings.system.structure))
        kinds = dict.fromkeys(zip(named.symbols, named.masses.tolist(), strict=True))
        remarks += [f"{doubt} Check system.species." for kind in kinds if (doubt := mass_doubt(*kind))][:1]
    unused = (f"{name} (set {key})" if key else name for name, key in frame.unused if key not in given)
    if names := "; ".join(dict.fromkeys(unused)):
        remarks.append(f"the run goes on without {names}.")
    if remarks:
        message = " Also: ".join(dict.fromkeys(remarks))
        warn(f"{settings.system.structure}: {message}")


def system_from_atoms(frame: Frame, settings: SystemSettings) -> System:
    """For a frame that came from ASE's Atoms."""
    system = system_from_frame(frame, settings, "atoms")
    check_distances(system, "atoms")
    return system


def atoms_from_system(system: System) -> Any:
    """As ASE's Atoms, at rest and free to move."""
    from ase import Atoms

    moments = system.moments if system.moments.any() else None
    return Atoms(system.symbols, system.positions * BOHR, cell=system.cell * BOHR, pbc=system.periodic, magmoms=moments)


def _chosen_frame(path: Path, frames: Iterator[Frame], index: int | None) -> Frame:
    if index is None:
        found = list(islice(frames, 2))
        if len(found) > 1:
            raise InputError(
                f"{path}: holds several frames. Choose one with system.frame: 0 is the first, -1 the last."
            )
    else:
        found = list(islice(frames, index, index + 1) if index >= 0 else deque(frames, -index))
    if len(found) < max(1, -(index or 0)):
        raise InputError(f"{path}: has no frame {index or 0}. Check the file, and system.frame.")
    return found[0]


def _with_species(frame: Frame, species: list[str], source: str) -> Frame:
    """The types are the file's numbers, or else its elements in the order in which they first appear."""
    if frame.types is None and not species:
        return frame
    order = {symbol: number for number, symbol in enumerate(dict.fromkeys(frame.symbols), 1)}
    numbered = frame.named_types if frame.types is None else frame.types
    types = np.array([order[symbol] for symbol in frame.symbols]) if numbered is None else numbered
    if not species:
        raise InputError(
            f"{source}: the atoms have type numbers (up to {types.max()}), but the file names no elements, "
            'nor masses that leave no doubt. Give one for each type, as in system.species = ["Si", "O"].'
        )
    if len(species) < types.max() or (numbered is None and len(species) > types.max()):
        raise InputError(
            f"{source}: has {types.max()} atom types, but system.species names {len(species)}. Correct it."
        )
    try:
        symbols, masses = (np.array(values)[types - 1] for values in zip(*map(parse_element, species), strict=True))
    except ValueError as error:
        raise InputError(f"system.species: {error}. Give symbols such as Al.") from None
    masses = np.where(np.isclose(frame.masses, standard_masses(frame.symbols)), masses, frame.masses)
    columns = dict(frame.columns)
    if "momenta" in columns:  # the velocities stay
        columns["momenta"] = columns["momenta"] * (masses / frame.masses)[:, None]
    return replace(frame, symbols=symbols.tolist(), masses=masses, columns=columns, types=None)


def system_from_frame(frame: Frame, settings: SystemSettings, source: str) -> System:
    if (frame.masses <= 0).any():
        raise InputError(f"{source}: a mass is not positive. Correct the masses column.")
    frame = _with_species(frame, settings.species, source)
    stated = (frame.length_unit or 1) if settings.units else 1  # system.units applies to the numbers as written
    unit = (1.0 if settings.units == "bohr" else 1 / BOHR) / stated
    cell = np.zeros((3, 3)) if frame.cell is None else frame.cell * (1 / BOHR if frame.cell_has_own_unit else unit)
    if settings.cell:
        cell = np.array(settings.cell) / BOHR
    has_vector = tuple(bool(vector.any()) for vector in cell)
    from_file = frame.periodic if frame.cell is not None or not settings.cell else None
    periodic = settings.periodic or from_file or has_vector
    if not np.isfinite(frame.positions).all() or not np.isfinite(cell).all():
        raise InputError(f"{source}: a coordinate is not a finite number. Correct the structure.")
    needed = cell if settings.units == "fractional" else cell[list(periodic)]
    if len(needed) and np.linalg.svd(needed, compute_uv=False).min() < 0.5:
        raise InputError(
            f"{source}: the cell is missing or flat along an axis that needs one. "
            "Give system.cell, or set system.periodic to false for that axis."
        )
    moments = frame.columns.get("initial_magmoms", np.zeros(len(frame.symbols)))
    if moments.ndim > 1:
        raise InputError(f"{source}: the moments are vectors, but spin is collinear. Give one number per atom.")
    velocities = frame_velocities(frame, settings.velocities)
    movable, fixed_directions = frame_constraints(frame, settings)
    return System(
        symbols=tuple(frame.symbols),
        positions=frame.positions / stated @ cell if settings.units == "fractional" else frame.positions * unit,
        cell=cell,
        periodic=periodic,
        masses=frame.masses * AMU,
        moments=moments,
        movable=movable,
        velocities=None if velocities is None else velocities * ATOMIC_TIME / BOHR,
        fixed_directions=fixed_directions,
        charge=settings.charge if "charge" in settings.model_fields_set else frame_charge(frame, source),
        magnetization=frame.magnetization if settings.magnetization is None else settings.magnetization,
    )
