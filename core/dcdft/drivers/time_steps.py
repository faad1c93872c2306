"""Tells from the positions alone whether geometries are equal time steps of one trajectory.

The orbitals are predicted as Σ w_k ψ(x_k) from past geometries x_k. To first order that is ψ(Σ w_k x_k), so the
prediction is worth having just when the same weights predict the new positions. An optimiser's steps, finite
differences and unrelated structures fail that test, and then start from the geometry before.
"""

import numpy as np

from dcdft.base.arrays import Array
from dcdft.base.units import BOHR
from dcdft.drivers.born_oppenheimer import predictor_weights

_LONGEST_HISTORY = 8  # the most past steps that any prediction uses
# Of a step's length. Starting from the geometry before misses by 1, and an MD step of water by 0.1 to 0.4.
_LARGEST_MISS = 0.6
_GEOMETRIES_TO_RECOGNISE = 5  # three predictions in a row must hold
_SAME_LENGTH = 1e-4  # relative; the steps of a scan agree within this, and those of dynamics do not
# An optimiser may follow a valley smoothly too, but in long or uneven steps.
_LARGEST_SPEED_RATIO = 1.5  # among those geometries' steps
_LONGEST_MOVE = 0.15 / BOHR  # of an atom in one step


class TimeSteps:
    """The latest geometries that lie on one smooth path. Positions must not jump between periodic images."""

    def __init__(self, cell: Array, may_strain: bool) -> None:
        self._first_cell, self._may_strain = cell, may_strain
        self._path: list[Array] = []  # newest first
        self.look_like_dynamics = False

    def add(self, positions: Array, cell: Array) -> int:
        """Take the next geometry (atoms, 3), and return from how many of the past ones it can be predicted."""
        # Orbitals are carried along by a strain, so the atoms' motion within the cell is what counts.
        unstrained = positions @ np.linalg.solve(cell, self._first_cell) if self._may_strain else positions
        path = [unstrained, *self._path[:_LONGEST_HISTORY]]
        while len(path) > 2 and not _is_predicted(np.array(path)):
            path.pop()
        self._path = path
        is_long = len(path) >= _GEOMETRIES_TO_RECOGNISE
        self.look_like_dynamics = is_long and (self.look_like_dynamics or _moves_like_dynamics(np.array(path)))
        return len(path) - 1


def _moves_like_dynamics(path: Array) -> bool:
    """Whether a smooth path (steps, atoms, 3) has short steps, and either keeps its speed or swings back."""
    steps, lengths = np.diff(path, axis=0), _step_lengths(path)
    is_scan = np.ptp(lengths) < _SAME_LENGTH * lengths.max()
    if is_scan or np.linalg.norm(steps, axis=2).max() > _LONGEST_MOVE:
        return False
    latest = lengths[: _GEOMETRIES_TO_RECOGNISE - 1]
    is_steady = latest.max() < _LARGEST_SPEED_RATIO * latest.min()
    is_one_vibration = len(path) > _LONGEST_HISTORY and np.tensordot(steps, steps[0]).min() < 0
    return bool(is_steady or is_one_vibration)


def _step_lengths(path: Array) -> Array:
    return np.linalg.norm(np.diff(path, axis=0), axis=(1, 2))


def _is_predicted(path: Array) -> bool:
    """Whether the first of some geometries (steps, atoms, 3) follows from the others."""
    predicted = np.tensordot(predictor_weights(len(path) - 1), path[1:], axes=1)
    # Not the last step alone: it vanishes where a vibration turns round.
    typical_step = np.sqrt(np.mean(_step_lengths(path) ** 2))
    rounding = np.sqrt(np.finfo(float).eps) * abs(path).max()  # all that a pure strain leaves
    return bool(typical_step > rounding and np.linalg.norm(path[0] - predicted) < _LARGEST_MISS * typical_step)
