"""Fills the levels of tiles up to a gap, although they hold slightly too many or too few electrons below it."""

import numpy as np

from dcdft.base.arrays import Array
from dcdft.base.parallel.communicator import Communicator
from dcdft.base.units import HARTREE
from dcdft.model.occupations import Occupier

_LARGEST_MISCOUNT = 0.01  # of the electrons; silicon's is 0.1 to 0.4% at low accuracy
_FARTHEST_MOVE = 5  # widths
_DEPTH = 5 / HARTREE  # about half the width of a valence band


def miscount_weights(offsets: Array) -> Array:
    """How much the state at ε - μ is to blame for a miscount. Those near the gap reach farthest into a buffer."""
    return np.exp(np.minimum(offsets, 0) / _DEPTH)


class GapOccupier(Occupier):
    """For Gaussian smearing that stands in for none.

    The μ that gives the exact count lies inside a band, and so dopes the system. This moves μ from there to the nearest
    minimum of the density of states, and restores the count by scaling the upper bands' occupations a little.
    """

    def _fill(self, levels: Array, capacity: Array, electrons: float, comm: Communicator) -> tuple[float, Array]:
        def miscount_and_slope(level: float) -> Array:
            """The second is proportional to the slope of the density of states."""
            occupations, _, bells = self.smear(levels - level)
            return comm.sum(np.array([capacity @ occupations, capacity @ (bells * (levels - level))])) - [electrons, 0]

        start = self._fermi_level(levels, capacity, electrons, comm)
        downhill = -np.sign(miscount_and_slope(start)[1])

        def is_past(level: float) -> bool:
            miscount, slope = miscount_and_slope(level)
            too_far = abs(miscount) > _LARGEST_MISCOUNT * electrons or abs(level - start) > _FARTHEST_MOVE * self.width
            return bool(too_far or downhill * slope >= 0)

        level = self._first_level(start, downhill, is_past)
        filled, weights = np.array(self.smear(levels - level)), miscount_weights(levels - level)
        filled[0] *= 1 - weights * miscount_and_slope(level)[0] / comm.total(float(capacity @ (weights * filled[0])))
        return level, filled
