"""Solves a recombined basis for the eigenstates of the whole system. Exact, and cubic."""

import numpy as np

from dcdft.base.arrays import Array
from dcdft.methods.lcfo import with_spare_bands
from dcdft.methods.level_range import LevelRange
from dcdft.methods.recombined.basis.enrichment import Resize
from dcdft.methods.recombined.basis.schedule import Pace
from dcdft.methods.recombined.levels import MOST_ENRICHMENTS, Eigenstates, LevelSolve
from dcdft.methods.recombined.whole.channel import WholeChannel
from dcdft.methods.recombined.whole.phases import berry_phase
from dcdft.terms.ions import Ions

# Enriching the basis for the empty states.
_GROWTH, _EXTRA_BANDS = 1.25, 4  # bands that are too few grow to this multiple of those needed, and so many more
_TOLERANCE = 1e-3  # residual norm of the states within the basis
_SETTLED_PER_STATE = 0.2  # of the allowance: a last step that gains less ends the enrichment


class WholeSolve(LevelSolve[WholeChannel]):
    kind, pace = WholeChannel, Pace()

    def levels(self, thorough: bool) -> tuple[list[Array], list[Array]]:
        return [part.states.levels for part in self.parts], [part.states.occupations for part in self.parts]

    def electron_phases(self, axes: list[int]) -> Array:
        return np.array([sum(part.channel.weight * berry_phase(part, axis) for part in self.parts) for axis in axes])

    def eigenstates(self, part: WholeChannel, ions: Ions, allowance: float, fermi_level: float) -> Eigenstates:
        states, high = part.states, LevelRange(self.plan, fermi_level).high
        for _ in range(MOST_ENRICHMENTS):
            count = states.count_through(high)
            grew = with_spare_bands(count) > len(states.levels) and part.grow(int(_GROWTH * count) + _EXTRA_BANDS)
            weights = states.wanted_below(high)
            gains = part.enrich(allowance, Resize.GROW, part.weighted(lambda each: each.wanted_below(high)))
            part.solve(ions, _TOLERANCE, np.pad(weights, (0, len(states.occupations) - len(weights))))
            if not grew and not gains.added and gains.step < _SETTLED_PER_STATE * allowance * count:
                break
        return Eigenstates(states.levels[: states.count_through(high)], states.rows, complete=True)
