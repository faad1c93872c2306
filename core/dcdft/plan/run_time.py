"""A model of run time, which chooses how to divide a system. Times are nanoseconds on one core.

Only ratios matter. The constants come from profiles of silicon on AVX2. The choice does not depend
on the number of ranks or on the machine, so neither does any result.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np

from dcdft.base.arrays import Array, Shape

UNDIVIDED: Shape = (1, 1, 1)
_FLOP = 0.012
_APPLY = 5.0  # H on one point of one band
_DEGREE = 80.0  # applications of H per band in a whole SCF, times the spacing in bohr
_RITZ = 56.0  # flops per point and pair of bands in a whole SCF
_ENRICHMENTS = 5.5
_ITERATIONS = 10
_SMALL_PRODUCTS = 1.65  # how much slower than the operation counts suggest a recombined run is
_MARGIN = 18.0  # bohr
_CORES = 7.0, 45.0  # bohr: the narrowest and widest worth trying
_ADVANTAGE = 1.25  # dividing must gain this much, since it also adds error
_TILE_ADVANTAGE = 1.5  # tiles also give up the states of the whole system
_TILES_FROM = 600  # bands


@dataclass(frozen=True)
class CostModel:
    widths: Array  # (3,) of the cell, perpendicular to its faces, bohr
    spacing: float
    bands: float
    tile_buffer: float

    def functions_per_domain(self, counts: Shape) -> float:
        """A recombined basis needs the states of its core, and of a margin around each cut."""
        growth = 1 + sum(_MARGIN * n / width for n, width in zip(counts, self.widths, strict=True) if n > 1)
        return max(self.bands / float(np.prod(counts)) * float(growth), 8.0)

    def _box_share(self, counts: Shape, buffer: float) -> float:
        return float(np.prod(np.minimum(1 / np.array(counts) + 2 * buffer / self.widths, 1)))

    def tile_share(self, tiles: Shape) -> float:
        """Of the cell, in one tile and its buffer, whose edges and corners are round."""
        sides = [(1 / n, self.tile_buffer / width) for n, width in zip(tiles, self.widths, strict=True) if n > 1]
        balls = (1, 2, np.pi, 4 * np.pi / 3)  # volumes of radius one
        parts = (
            balls[sum(outside)] * np.prod([side[beyond] for side, beyond in zip(sides, outside, strict=True)])
            for outside in product((0, 1), repeat=len(sides))
        )
        return min(float(sum(parts)), 1.0)

    def blocks_per_domain(self, counts: Shape) -> float:
        """Projectors join a domain to those within about 13 bohr."""
        return float(np.prod(np.minimum(counts, 1.5 + 26 * np.array(counts) / self.widths)))

    def _solve(self, share: float, band_factor: float, effort: float) -> float:
        points, bands = share * np.prod(self.widths) / self.spacing**3, share * band_factor * self.bands + 8
        return float(points * bands * effort * (_DEGREE / self.spacing * _APPLY + _RITZ * _FLOP * bands))

    def _states(self, counts: Shape, tiles: Shape) -> float:
        """Solving a recombined basis."""
        each, domains = self.functions_per_domain(counts), float(np.prod(counts))
        if tiles == UNDIVIDED:
            columns = each * self.blocks_per_domain(counts)
            return domains * each * self.bands * _FLOP * (300 * columns + _RITZ * self.bands) + 6 * self.bands**3
        size = each * domains * self.tile_share(tiles)
        return _TILE_ADVANTAGE * _ITERATIONS * float(np.prod(tiles)) * (0.07 * size**3 + 50 * size**2 + 2e6)

    def best_tiles(self, counts: Shape) -> Shape:
        if self.bands < _TILES_FROM:
            return UNDIVIDED
        options = {UNDIVIDED}
        for length in np.array([0, 1, 2]) * self.tile_buffer:
            most = np.array(counts) // np.maximum(np.round(length * np.array(counts) / self.widths), 1).astype(int)
            options |= set(product(*({1, max(n, 1)} for n in most.tolist())))
        return min(sorted(options), key=lambda tiles: self._states(counts, tiles))

    def time(self, method: str, counts: Shape, buffer: float) -> float:
        domains = float(np.prod(counts))
        if domains == 1:
            return self._solve(1, 1, 1)
        if method != "recombined":
            return domains * self._solve(self._box_share(counts, buffer), 1.2, 1.5)
        each, points = self.functions_per_domain(counts), float(np.prod(self.widths)) / self.spacing**3
        start = domains * self._solve(self._box_share(counts, buffer), 1.5, 0.2)
        basis = _ENRICHMENTS * points * each * (70 + 70 * _FLOP * each)
        return _SMALL_PRODUCTS * (start + basis + self._states(counts, self.best_tiles(counts)))

    def best_counts(self, method: str, buffer: float, divisible: tuple[bool, ...], must_divide: bool) -> Shape:
        options = []
        for width, allowed in zip(self.widths, divisible, strict=True):
            most, fewest = (max(int(width / core), 1) if allowed else 1 for core in _CORES)
            options.append(sorted({1, *np.geomspace(fewest, most, 12).round().astype(int).tolist()}))
        # The axes are taken in turn, as trying all combinations of a large cell would take seconds.
        starts = [
            tuple(min(row, key=lambda n: abs(w / n - 12)) for row, w in zip(options, self.widths, strict=True)),
            UNDIVIDED,
        ]
        found: dict[Shape, float] = {}
        for best in starts:
            for axis in 0, 1, 2, 0, 1, 2:
                row = [(*best[:axis], n, *best[axis + 1 :]) for n in options[axis]]
                found |= {counts: self.time(method, counts, buffer) for counts in row if counts not in found}
                best = min((c for c in row if c != UNDIVIDED), key=found.__getitem__, default=best)
        whole = found.pop(UNDIVIDED)
        best = min(found, key=found.__getitem__, default=UNDIVIDED)
        return best if must_divide or _ADVANTAGE * found.get(best, np.inf) < whole else UNDIVIDED
