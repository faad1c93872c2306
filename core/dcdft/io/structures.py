"""Structure files of every kind, as a System."""

import io
import re
from collections import deque
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from dcdft.arrays import Array
from dcdft.errors import InputError
from dcdft.io.text import read_text
from dcdft.io.xyz import Frame, read_frames
from dcdft.settings import SystemSettings
from dcdft.system import System, check_distances, check_units, numbered_atoms
from dcdft.units import AMU, ATOMIC_TIME, BOHR, HARTREE

_ASE_FORMATS = {r".*\.cif": "cif", r".*(poscar|contcar).*|.*\.vasp": "vasp", r".*\.(in|pwi)": "espresso-in"}
# ASE measures time in Å √(amu/eV).
ASE_TIME = ATOMIC_TIME * np.sqrt(AMU * HARTREE) / BOHR  # fs


def read_system(settings: SystemSettings) -> System:
    return system_from_file(read_frame(settings), settings)


def read_frame(settings: SystemSettings) -> Frame:
    path = Path(settings.structure or "")
    return _chosen_frame(path, _frames(path), settings.frame)


def system_from_file(frame: Frame, settings: SystemSettings) -> System:
    """With the checks that only a file needs."""
    system = system_from_frame(frame, settings, str(settings.structure))
    if settings.units is None:
        check_units(system, str(settings.structure))
    check_distances(system, str(settings.structure))
    return system


def system_from_atoms(frame: Frame, settings: SystemSettings) -> System:
    """For a frame that came from ASE's Atoms."""
    system = system_from_frame(frame, settings, "atoms")
    check_distances(system, "atoms")
    return system


def _frames(path: Path) -> Iterator[Frame]:
    name = path.name.lower().removesuffix(".gz")
    kind = next((kind for pattern, kind in _ASE_FORMATS.items() if re.fullmatch(pattern, name)), None)
    if kind is None or name.endswith("xyz"):
        yield from read_frames(path)
        return
    import ase.io

    text = read_text(path) + "\n"
    try:
        images = ase.io.read(
            io.BytesIO(text.encode("ascii", "replace")) if kind == "cif" else io.StringIO(text), ":", kind
        )
    except Exception as error:  # ASE's readers raise whatever their parsing runs into
        raise InputError(f"{path}: not a readable {kind} file ({error!r}). Mend it, or convert it to XYZ.") from error
    for atoms in images:
        if any(abs(share - 1) > 1e-3 for site in atoms.info.get("occupancy", {}).values() for share in site.values()):
            raise InputError(f"{path}: some sites are partly occupied. Build an ordered supercell first.")
        yield frame_from_atoms(atoms)


def frame_from_atoms(atoms: Any) -> Frame:
    columns = {name: atoms.arrays[name] for name in ("initial_magmoms", "momenta") if name in atoms.arrays}
    for constraint in atoms.constraints:
        if type(constraint).__name__ in ("FixAtoms", "FixCartesian", "FixScaled"):
            mask = columns.setdefault("move_mask", np.ones((len(atoms), 3), bool))
            mask[constraint.index] &= ~np.asarray(getattr(constraint, "mask", True))
    cell = np.array(atoms.cell) if atoms.cell.rank else None
    periodic = tuple(map(bool, atoms.pbc))
    return Frame(atoms.get_chemical_symbols(), atoms.get_positions(), atoms.get_masses(), cell, periodic, columns)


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


def system_from_frame(frame: Frame, settings: SystemSettings, source: str) -> System:
    unit = 1.0 if settings.units == "bohr" else 1 / BOHR
    cell = np.zeros((3, 3)) if frame.cell is None else frame.cell * unit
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
    if (frame.masses <= 0).any():
        raise InputError(f"{source}: a mass is not positive. Correct the masses column.")
    count, velocities = len(frame.symbols), frame_velocities(frame)
    moments = next((frame.columns[k] for k in ("initial_magmoms", "magmoms") if k in frame.columns), np.zeros(count))
    if moments.ndim > 1:
        raise InputError(f"{source}: the moments are vectors, but spin is collinear. Give one number per atom.")
    movable = np.ones((count, 3), bool) & frame.columns.get("move_mask", np.ones(count)).astype(bool).reshape(count, -1)
    movable[numbered_atoms(settings.fixed, count, "system.fixed")] = False
    return System(
        symbols=tuple(frame.symbols),
        positions=frame.positions @ cell if settings.units == "fractional" else frame.positions * unit,
        cell=cell,
        periodic=periodic,
        masses=frame.masses * AMU,
        moments=moments,
        movable=movable,
        velocities=None if velocities is None else velocities * ATOMIC_TIME / BOHR,
    )


def frame_velocities(frame: Frame) -> Array | None:
    """In Å/fs: from a `velocities`, `velo` or `vel` column, or else from ASE's `momenta`."""
    for name in "velocities", "velo", "vel":
        if name in frame.columns:
            return frame.columns[name]
    return frame.columns["momenta"] / frame.masses[:, None] / ASE_TIME if "momenta" in frame.columns else None
