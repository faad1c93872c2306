"""The trajectory file, which a restart continues with no frame lost or doubled."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from dcdft.base.arrays import Array, Tree
from dcdft.base.units import AMU, ATOMIC_TIME, BOHR, FORCE, HARTREE, STRESS
from dcdft.errors import InputError
from dcdft.io.files import write_error
from dcdft.io.structure_files.frame import ASE_TIME
from dcdft.io.structure_files.xyz import format_frame
from dcdft.model.elements import standard_masses
from dcdft.model.surface import Point
from dcdft.model.system import System

_RESULT_COLUMNS = {"charges": "charges", "magnetic_moments": "magmoms"}  # by a result's key, as ASE names them


def format_point(
    system: System, point: Point, velocities: Array | None, info: Tree, results: Mapping[str, Any] | None = None
) -> str:
    """A frame with all that a new run needs to go on from it. Velocities are in atomic units.

    Any charges, moments and dipole among the `results` go into it too.
    """
    results = results or {}
    masses = system.masses[:, None] / AMU
    columns = {"pos": point.positions * BOHR, "forces": point.forces * FORCE}
    if velocities is not None:
        columns["velocities"] = velocities * BOHR / ATOMIC_TIME
        columns["momenta"] = columns["velocities"] * masses * ASE_TIME  # the form in which ASE reads them
    if not np.allclose(masses[:, 0], standard_masses(system.symbols)):
        columns["masses"] = masses
    if system.moments.any():
        columns["initial_magmoms"] = system.moments[:, None]
    if not system.movable.all():
        whole_atoms = (system.movable == system.movable[:, :1]).all()
        columns["move_mask"] = system.movable[:, :1] if whole_atoms else system.movable
    if (directions := system.fixed_directions_in(point.cell)) is not None:
        columns["fixed_directions"] = directions.reshape(-1, 6)
    columns |= {name: np.array(results[key])[:, None] for key, name in _RESULT_COLUMNS.items() if key in results}
    info = {"energy": point.energy * HARTREE, "free_energy": point.energy * HARTREE, **info}
    if point.stress is not None:
        info["stress"] = point.stress * STRESS
    if "dipole" in results:
        info["dipole"] = results["dipole"]
    if system.charge:
        info["charge"] = system.charge
    if system.magnetization is not None:
        info["magnetization"] = system.magnetization
    return format_frame(system.symbols, point.cell * BOHR, system.periodic, columns, info)


class Trajectory:
    """A checkpoint records the file's length. Whatever lies beyond it will be computed again, so it is cut off."""

    def __init__(self, path: Path, system: System, length: int = 0) -> None:
        self.path, self.system, self.length = path, system, length
        found = path.stat().st_size if path.exists() else 0
        if found < length:
            raise InputError(
                f"{path}: has {found} bytes, but the checkpoint knows of {length}, so frames are missing. "
                "Put the whole file back, or start a new run from its last frame."
            )
        if found > length:
            os.truncate(path, length)

    def append(self, point: Point, velocities: Array | None, info: Tree, results: Tree | None = None) -> None:
        """The arguments are those of `format_point`."""
        text = format_point(self.system, point, velocities, info, results).encode()
        try:
            with self.path.open("ab") as file:
                file.write(text)
        except OSError as error:
            raise write_error(self.path, error) from error
        self.length += len(text)

    def sync(self) -> None:
        """Make sure that all of it is on disk."""
        if self.length:
            with self.path.open("ab") as file:
                os.fsync(file.fileno())
