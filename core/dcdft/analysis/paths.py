"""The atoms' paths through a trajectory, free of jumps across the cell and of a drift of the whole. In Å."""

from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from dcdft.analysis.structure import cell_of
from dcdft.base.arrays import Array
from dcdft.errors import warn
from dcdft.io.structure_files.frame import Frame

_LONG_STEP = 0.25  # of a period; among steps of this length, some longer than half a period are likely
_WRAPPED_SPREAD = 1.5  # periods that wrapped coordinates may span, if molecules are kept whole
_LOOK_AHEAD = 3  # frames, so that an atom that is at rest for a moment is not taken for a fixed one
_AT_REST = 1e-7  # Å, or Å/fs


def continuous(frames: Iterable[Frame], unwrapped: bool, first_number: int) -> Iterator[Frame]:
    """The frames with each position replaced by the first one plus the sum of the atom's steps.

    A step is the change of the fractional coordinates, times the new cell. So a change of the cell moves no atom,
    and wrapped and `unwrapped` coordinates give the same path.
    """
    last, has_warned = None, False
    for number, frame in enumerate(frames, first_number):
        if last is None:
            positions = frame.positions
        else:
            steps, doubtful = _steps(last, frame, unwrapped or "unwrapped" in frame.info)
            positions = positions + steps
            if doubtful and not has_warned:
                warn(
                    f"From frame {number - 1} to {number}, atoms jump by over half the cell, and it is not clear "
                    "whether they moved or were wrapped. The shortest steps are taken, which may be too short. "
                    "Give --unwrapped if the coordinates are never wrapped, or else use frames less far apart."
                )
                has_warned = True
        last = frame
        yield replace(frame, positions=positions)


def _steps(last: Frame, frame: Frame, unwrapped: bool) -> tuple[Array, bool]:
    """Each atom's step (atoms, 3), and whether it is in doubt which image an atom went to."""
    (cell, periodic), (old_cell, was_periodic) = cell_of(frame), cell_of(last)
    if not any(periodic) or periodic != was_periodic:
        return frame.positions - last.positions, False
    periods, old = cell[list(periodic)], old_cell[list(periodic)]
    dual, change = np.linalg.pinv(periods), np.round(periods @ np.linalg.pinv(old))
    if round(abs(np.linalg.det(change))) == 1:  # a sheared box may flip to other vectors of the same lattice
        old = change @ old
    steps = frame.positions - last.positions - last.positions @ np.linalg.pinv(old) @ (periods - old)
    jumps = np.round(steps @ dual)
    if unwrapped or not jumps.any():
        return steps, False
    are_long = abs(steps @ dual - jumps).max() > _LONG_STEP
    have_spread = np.ptp(frame.positions @ dual, axis=0)[jumps.any(axis=0)].max() > _WRAPPED_SPREAD
    if are_long and have_spread:
        return steps, False
    return steps - jumps @ periods, bool(are_long or have_spread)


class Drift:
    """Takes the motion of the centre of mass out of steps or velocities, along the axes on which no atom is held.

    An atom counts as held if the file says so, or for as long as it has not moved.
    """

    def __init__(self) -> None:
        self.held = np.ones((1, 3), bool)  # (atoms, 3)

    def removed(self, series: Iterable[tuple[Frame, Array]]) -> Iterator[tuple[Frame, Array]]:
        """From each frame's vectors (atoms, 3)."""
        waiting = deque[tuple[Frame, Array]]()
        for frame, vectors in series:
            free = frame.columns.get("move_mask", np.ones(len(vectors))).astype(bool).reshape(len(vectors), -1)
            self.held = self.held & (abs(vectors * free) < _AT_REST)
            waiting.append((frame, vectors * free))
            if len(waiting) > _LOOK_AHEAD:
                yield self._without_drift(*waiting.popleft())
        yield from (self._without_drift(*each) for each in waiting)

    def _without_drift(self, frame: Frame, vectors: Array) -> tuple[Frame, Array]:
        if len(vectors) == 1 or np.any(frame.columns.get("fixed_directions", False)):
            return frame, vectors
        return frame, vectors - frame.masses @ vectors / frame.masses.sum() * ~self.held.any(axis=0)
