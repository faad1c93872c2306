"""Velocities, constraints and charge, from a frame's columns and the input keys that overrule them."""

import numpy as np

from dcdft.base.arrays import Array
from dcdft.base.units import AMU, ATOMIC_TIME, BOHR, BOLTZMANN
from dcdft.errors import InputError, warn
from dcdft.io.structure_files.frame import ASE_TIME, Frame
from dcdft.model.constraints import blocking, blocking_of_flags, split_constraints
from dcdft.model.settings import SystemSettings
from dcdft.model.system import numbered_atoms

_VELOCITY_UNITS = {"angstrom/fs": 1.0, "angstrom/ps": 1e-3, "atomic": BOHR / ATOMIC_TIME, "ase": 1 / ASE_TIME}  # Å/fs
# Velocities in Å/ps seem 10⁶ times too hot, and those in ASE's unit 100 times.
_SUSPECT_TEMPERATURE, _ABSURD_TEMPERATURE = 2e4, 2e5  # K
_CHARGE_ROUNDING = 0.01  # partial charges are written with few digits


def frame_velocities(frame: Frame, unit: str | None = None) -> Array | None:
    """In Å/fs. `momenta` come first: ASE changes only those, and carries a `velocities` column along unread."""
    if unit == "none":
        return None
    if "momenta" in frame.columns:
        return frame.columns["momenta"] / frame.masses[:, None] / ASE_TIME
    if "velocities" in frame.columns:
        return frame.columns["velocities"] * _VELOCITY_UNITS[unit or "angstrom/fs"]
    return None


def check_velocities(frame: Frame, source: str, remedy: str, refuse: bool) -> None:
    """Of a `velocities` column, whose unit no file states."""
    written, used = frame.columns.get("velocities"), frame_velocities(frame)
    if written is None or used is None:
        return
    if "momenta" in frame.columns:
        if not np.allclose(written, used, rtol=1e-3, atol=1e-6):
            warn(f"{source}: the velocities and momenta columns disagree. The momenta are used, as in ASE.")
        return
    temperature = np.mean(AMU * frame.masses[:, None] * (used * ATOMIC_TIME / BOHR) ** 2) / BOLTZMANN
    message = f"{source}: in Å/fs the velocities mean {temperature:.2g} K, so they may be in another unit. {remedy}"
    if refuse and temperature > _ABSURD_TEMPERATURE:
        raise InputError(message)
    if temperature > _SUSPECT_TEMPERATURE:
        warn(message)


def frame_constraints(frame: Frame, settings: SystemSettings) -> tuple[Array, Array | None]:
    """`System.movable` and `System.fixed_directions`."""
    count = len(frame.symbols)
    movable = np.ones((count, 3), bool) & frame.columns.get("move_mask", np.ones(count)).astype(bool).reshape(count, -1)
    movable[numbered_atoms(settings.fixed, count, "system.fixed")] = False
    if "fixed_directions" not in frame.columns:
        return movable, None
    return split_constraints(blocking_of_flags(movable) + blocking(frame.columns["fixed_directions"].reshape(-1, 2, 3)))


def frame_charge(frame: Frame, source: str) -> float:
    """The net charge that the frame states, or else the sum of its `initial_charges`."""
    if not frame.columns.get("initial_charges", np.zeros(1)).any():
        return frame.charge or 0.0
    total = float(frame.columns["initial_charges"].sum())
    total = float(round(total)) if abs(total - round(total)) < _CHARGE_ROUNDING else total
    if frame.charge is not None and abs(frame.charge - total) > _CHARGE_ROUNDING:
        raise InputError(
            f"{source}: the charge is given as {frame.charge:g}, but the initial charges add up to {total:g}. "
            "Choose with system.charge."
        )
    return total


def check_partial_charges(frame: Frame, charge: float, source: str) -> None:
    """A `charges` column is some program's result, and need not even count the nuclei, so it sets nothing."""
    values = frame.columns.get("charges")
    if values is not None and values.dtype.kind == "f" and abs(values.sum() - charge) > 10 * _CHARGE_ROUNDING:
        warn(
            f"{source}: the column of charges adds up to {values.sum():.3g}, but the net charge is {charge:g}. "
            "Set system.charge."
        )
