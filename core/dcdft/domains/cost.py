"""A model of run time, which chooses how to divide a system. Times are nanoseconds on one core.

Only ratios matter. The constants come from profiles of silicon on AVX2. The choice does not depend
on the number of ranks or on the machine, so neither does any result.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np

from dcdft.arrays import Array, Shape

_FLOP = 0.012
_APPLY = 5.0  # H on one point of one band
_DEGREE = 80.0  # applications of H per band in a whole SCF, times the spacing in bohr
_RITZ = 56.0  # flops per point and pair of bands in a whole SCF
_ENRICHMENTS = 5.5
_SMALLEST_CORE = 7.0  # bohr
_ADVANTAGE = 1.25  # dividing must gain this much, since it also adds error


@dataclass(frozen=True)
class CostModel:
    widths: Array  # (3,) of the cell, perpendicular to its faces, bohr
    spacing: float
    bands: float
    projectors: float

    def functions_per_domain(self, counts: Shape) -> float:
        """A recombined basis needs the states of its core, and of a margin around each cut."""
        margin = 22 * self.spacing
        growth = np.prod(np.where(np.array(counts) > 1, 1 + margin * np.array(counts) / self.widths, 1))
        return max(self.bands / float(np.prod(counts)) * float(growth), 8.0)

    def _box_share(self, counts: Shape, buffer: float) -> float:
        return float(np.prod(np.minimum(1 / np.array(counts) + 2 * buffer / self.widths, 1)))

    def _solve(self, share: float, band_factor: float, effort: float) -> float:
        points, bands = share * np.prod(self.widths) / self.spacing**3, share * band_factor * self.bands + 8
        return float(points * bands * effort * (_DEGREE / self.spacing * _APPLY + _RITZ * _FLOP * bands))

    def time(self, method: str, counts: Shape, buffer: float) -> float:
        domains = float(np.prod(counts))
        if domains == 1:
            return self._solve(1, 1, 1)
        if method != "recombined":
            return domains * self._solve(self._box_share(counts, buffer), 1.2, 1.5)
        each, points = self.functions_per_domain(counts), float(np.prod(self.widths)) / self.spacing**3
        start = domains * self._solve(self._box_share(counts, buffer), 1.5, 0.2)
        basis = _ENRICHMENTS * points * each * (70 + 70 * _FLOP * each)
        columns = each * np.prod(np.minimum(counts, 3)) + 2 * self.projectors * self._box_share(counts, 6.5)
        states = domains * each * self.bands * _FLOP * (300 * columns + _RITZ * self.bands)
        return start + basis + float(states) + 6 * self.bands**3

    def best_counts(self, method: str, buffer: float, divisible: tuple[bool, ...], must_divide: bool) -> Shape:
        options = []
        for width, allowed in zip(self.widths, divisible, strict=True):
            most = max(int(width / _SMALLEST_CORE), 1) if allowed else 1
            options.append(np.unique(np.geomspace(1, most, 24).round().astype(int)).tolist())
        divided = [counts for counts in product(*options) if np.prod(counts) > 1]
        best = min(divided, key=lambda counts: self.time(method, counts, buffer), default=(1, 1, 1))
        worthwhile = _ADVANTAGE * self.time(method, best, buffer) < self.time(method, (1, 1, 1), 0)
        return best if worthwhile or must_divide else (1, 1, 1)
