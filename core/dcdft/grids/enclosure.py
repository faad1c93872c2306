"""The region that the grid covers: the cell along periodic axes, the atoms and some vacuum along open ones."""

import numpy as np
from scipy.linalg import null_space

from dcdft.base.arrays import Array
from dcdft.base.units import BOHR
from dcdft.errors import InputError, warn
from dcdft.model.system import System

_NO_LENGTH = 1e-6  # bohr: a shorter cell vector counts as missing
_LEAST_ROOM = 2 / BOHR  # on each side of the atoms
_TOUCHING = 3.5 / BOHR  # the farthest that neighbouring layers lie apart
_CLEARANCE_ALLOWANCE = 1.1  # where the room is ours to choose, it is at least this many times the clearance
_OFF_CENTRE = 0.85  # the atoms are centred if one side has less than this share of the mean room


def _open_direction(cell: Array, axis: int, settled: list[int]) -> tuple[Array, float]:
    """A unit vector perpendicular to the settled axes, and the length of the cell's own vector along it."""
    free = null_space(cell[settled]) if settled else np.eye(3)
    vector = free @ (free.T @ cell[axis])
    length = float(np.linalg.norm(vector))
    if length < _NO_LENGTH:
        # Take the Cartesian axis that is most nearly free. In a tie, that of the same number comes first.
        candidates = np.roll(free @ free.T, -axis, axis=0)
        vector = candidates[np.argmax(np.linalg.norm(candidates, axis=1).round(6))]
    return vector / np.linalg.norm(vector), length


def _check_in_one_piece(heights: Array, length: float, axis: int) -> None:
    """Warn of atoms that would touch across the faces of an open axis, while vacuum parts them within the cell."""
    across, within = length - np.ptp(heights), np.diff(np.sort(heights)).max(initial=0)
    if length > _NO_LENGTH and -_NO_LENGTH < across < _TOUCHING < within:
        warn(
            f"The atoms seem to be cut in two by the faces of open axis {axis + 1}: they are {across * BOHR:.1f} Å "
            f"apart across the faces, and {within * BOHR:.1f} Å within the cell. The two parts are taken as separate. "
            "If they are one, move them together, or make the axis periodic."
        )


def enclose(system: System, vacuum: float | None, default_vacuum: float, clearance: float) -> tuple[Array, Array]:
    """The grid's cell (3, 3) and origin (3,), in bohr.

    Open axes are made perpendicular to the others, as the electrostatics needs. An open axis keeps
    the input's length unless `vacuum` is given, and its place unless the atoms are far off centre.
    """
    cell, origin = system.cell.copy(), np.zeros(3)
    settled = [axis for axis in range(3) if system.periodic[axis]]
    open_axes = [axis for axis in range(3) if not system.periodic[axis]]
    ample_clearance = _CLEARANCE_ALLOWANCE * clearance
    advised_vacuum = max(default_vacuum, ample_clearance)
    for axis in sorted(open_axes, key=lambda a: not cell[a].any()):  # those that have a vector go first
        direction, length = _open_direction(cell, axis, settled)
        heights = system.positions @ direction
        low, high = heights.min(), heights.max()
        _check_in_one_piece(heights, length, axis)
        rebuilt = vacuum is not None or length < _NO_LENGTH
        if rebuilt:
            length = high - low + 2 * (vacuum or advised_vacuum)
        room = (length - (high - low)) / 2
        if room < max(clearance, _LEAST_ROOM):
            raise InputError(
                f"Too little vacuum along open axis {axis + 1}: {room * BOHR:.2f} Å on each side of the atoms. "
                f"Set system.vacuum to {advised_vacuum * BOHR:.1f} or more, or make the axis periodic."
            )
        off_centre = min(low, length - high) < max(_OFF_CENTRE * room, ample_clearance)
        if rebuilt or off_centre:
            origin += (low - room) * direction
        cell[axis] = length * direction
        settled.append(axis)
    return cell, origin
