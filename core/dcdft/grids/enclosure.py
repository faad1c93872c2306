"""The region that the grid covers: the cell along periodic axes, the atoms and some vacuum along open ones."""

import numpy as np
from scipy.linalg import null_space

from dcdft.base.arrays import Array
from dcdft.base.units import BOHR
from dcdft.errors import InputError
from dcdft.model.system import System


def enclose(system: System, vacuum: float | None, default_vacuum: float, clearance: float) -> tuple[Array, Array]:
    """The grid's cell (3, 3) and origin (3,), in bohr.

    Open axes are made perpendicular to the others, as the electrostatics needs. An open axis keeps
    the input's length unless `vacuum` is given, and its place unless the atoms are far off centre.
    """
    cell, origin = system.cell.copy(), np.zeros(3)
    settled = [axis for axis in range(3) if system.periodic[axis]]
    for axis in sorted(set(range(3)) - set(settled), key=lambda a: not cell[a].any()):
        free = null_space(cell[settled]) if settled else np.eye(3)
        vector = free @ (free.T @ cell[axis])
        length = float(np.linalg.norm(vector))
        if length < 1e-6:
            candidates = np.roll(free @ free.T, -axis, axis=0)
            vector = candidates[np.argmax(np.linalg.norm(candidates, axis=1).round(6))]
        direction = vector / np.linalg.norm(vector)
        heights = system.positions @ direction
        low, high = heights.min(), heights.max()
        rebuilt = vacuum is not None or length < 1e-6
        if rebuilt:
            length = high - low + 2 * (vacuum or max(default_vacuum, 1.1 * clearance))
        room = (length - (high - low)) / 2
        if room < max(clearance, 2 / BOHR):
            raise InputError(
                f"Too little vacuum along open axis {axis + 1}: {room * BOHR:.2f} Å on each side of the atoms. "
                f"Set system.vacuum to {max(default_vacuum, 1.1 * clearance) * BOHR:.1f} or more, "
                "or make the axis periodic."
            )
        if rebuilt or min(low, length - high) < max(0.85 * room, 1.1 * clearance):
            origin += (low - room) * direction
        cell[axis] = length * direction
        settled.append(axis)
    return cell, origin
