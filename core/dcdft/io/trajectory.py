"""The trajectory file, which a restart continues with no frame lost or doubled."""

import os
import shutil
import zlib
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from dcdft.base.arrays import Array, Tree
from dcdft.base.units import AMU, ATOMIC_TIME, BOHR, FORCE, HARTREE, STRESS
from dcdft.errors import DcdftError, InputError, warn
from dcdft.io.files import reporting_write_errors
from dcdft.io.structure_files.frame import ASE_TIME
from dcdft.io.structure_files.xyz import format_frame
from dcdft.model.elements import standard_masses
from dcdft.model.surface import Point
from dcdft.model.system import System

_RESULT_COLUMNS = {"charges": "charges", "magnetic_moments": "magmoms"}  # by a result's key, as ASE names them
_BYTES_AT_ONCE = 2**22


def format_point(
    system: System, point: Point, velocities: Array | None, info: Tree, results: Mapping[str, Any] | None = None
) -> str:
    """A frame with all that a new run needs to go on from it. Velocities are in atomic units.

    Any charges, moments and dipole among the `results` go into it too. The energy, forces and stress are the theory's
    own, without any bias, so that a force field can be fitted to the frames of any run.
    """
    results = results or {}
    if point.before_bias:
        point, info = point.before_bias, info | {"bias_energy": point.bias_energy * HARTREE}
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
    info |= {key: results[key] for key in ("dipole", "cell_dipole") if key in results}
    if system.charge:
        info["charge"] = system.charge
    if system.magnetization is not None:
        info["magnetization"] = system.magnetization
    return format_frame(system.symbols, point.cell * BOHR, system.periodic, columns, info)


def format_labelled(system: System, point: Point, info: Tree) -> str:
    """A frame of training data. ASE and dpdata read the usual names, and MACE by default those that begin with REF_."""
    labels: Tree = {"energy": point.energy * HARTREE}
    if point.stress is not None:
        labels["stress"] = point.stress * STRESS
    labels |= {f"REF_{name}": value for name, value in labels.items()} | {"free_energy": labels["energy"]}
    labels |= {"charge": system.charge} if system.charge else {}
    labels |= {} if system.magnetization is None else {"magnetization": system.magnetization}
    columns = {"pos": point.positions * BOHR, "forces": point.forces * FORCE, "REF_forces": point.forces * FORCE}
    if system.moments.any():
        columns["initial_magmoms"] = system.moments[:, None]
    return format_frame(system.symbols, point.cell * BOHR, system.periodic, columns, labels | info)


class Trajectory:
    """Only ever grows by whole frames. A checkpoint records its length and its CRC-32."""

    def __init__(self, path: Path) -> None:
        self.path, self.length, self.checksum = path, 0, 0

    def resume(self, length: int, checksum: int | None, frame: str) -> None:
        """Take up the file as a checkpoint knows it, followed by the `frame` of that checkpoint's step, if any.

        What lies beyond will be computed again. It is moved to another file, as it may be all that is left of it.
        """
        if not (length or frame or self._size()):
            return
        if self._size() < length:
            raise self._refusal(f"has {self._size()} bytes, but the checkpoint knows of {length}: frames are missing")
        with reporting_write_errors(self.path), self.path.open("ab+") as file:
            file.seek(0)
            while self.length < length:
                self._count(file.read(min(_BYTES_AT_ONCE, length - self.length)))
            if checksum is None:  # all that can be asked is that a frame, or the file, ends there
                file.seek(max(length - 1, 0))
                is_ours = not length or (file.read(1) == b"\n" and (file.readline().strip() or b"0").isdigit())
            else:
                is_ours = checksum == self.checksum
            if not is_ours:
                raise self._refusal("has been changed since the checkpoint was written")
            file.seek(length)
            if file.read(len(text := frame.encode())) == text:
                self._count(text)
            if self._size() > self.length:
                aside = self.path.with_suffix(".cut.xyz")
                file.seek(self.length)
                with aside.open("ab") as rest:
                    shutil.copyfileobj(file, rest)
                file.truncate(self.length)
                warn(f"{self.path}: the trajectory goes on from the checkpoint. What came after is in {aside}.")
        if self.length == length:
            self.append(frame)

    def _refusal(self, fault: str) -> InputError:
        return InputError(
            f"{self.path}: the trajectory {fault}. Put back the file as dcdft wrote it, or start a new run from its "
            "last frame, with system.frame = -1."
        )

    def _size(self) -> int:
        return self.path.stat().st_size if self.path.exists() else 0

    def _count(self, text: bytes) -> None:
        self.length, self.checksum = self.length + len(text), zlib.crc32(text, self.checksum)

    def _require_unchanged(self) -> None:
        if self._size() != self.length:
            raise DcdftError(
                f"{self.path}: the trajectory was removed or changed during the run, which stops here. "
                "Put it back, and continue with --restart."
            )

    def append(self, frame: str) -> None:
        self._require_unchanged()
        with reporting_write_errors(self.path):
            try:
                with self.path.open("ab") as file:
                    file.write(text := frame.encode())
            except OSError:
                with suppress(OSError):
                    os.truncate(self.path, self.length)
                raise
        self._count(text)

    def sync(self) -> None:
        """Make sure that all of it is on disk."""
        if self.length:
            self._require_unchanged()
            with reporting_write_errors(self.path), self.path.open("ab") as file:
                os.fsync(file.fileno())
