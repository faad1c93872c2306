"""The tiles of one channel's basis: their states, and the sum of their density matrices."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dcdft.base.arrays import Array, Shape, Tree
from dcdft.base.parallel.threads import parallel_map, thread_count
from dcdft.linalg.block_matrix import Halves
from dcdft.linalg.dense import adjoint
from dcdft.methods.ownership import Halo
from dcdft.methods.recombined.basis.functions import Basis, Columns
from dcdft.methods.recombined.basis.past import PastStep
from dcdft.methods.recombined.basis.prediction import align_each, predict_states
from dcdft.methods.recombined.levels import BasisStates, LevelChannel
from dcdft.methods.recombined.tiles.buffer_end import height_moments, kept_within
from dcdft.methods.recombined.tiles.density_matrix import SummedDensityMatrix, add_blocks
from dcdft.methods.recombined.tiles.tile import Blocks, Tile
from dcdft.plan.band_counts import band_count
from dcdft.plan.choices import Plan
from dcdft.plan.tiles import Tiling
from dcdft.scf.bands import TOP_OCCUPATION
from dcdft.terms.ions import Ions

_HEADROOM = 0.03  # hartree by which levels may move between iterations
_NEGLIGIBLE_OCCUPATION = 1e-3 * TOP_OCCUPATION
_SPARE_STATES = 4
_ROUGH = 0.65  # of the buffer, while a new basis takes shape
_TILES_PER_THREAD = 2  # whose density matrices are held at once, before they are summed


@dataclass(frozen=True, eq=False)
class Neighbourhood:
    """What solving some tiles needs of the domains around them."""

    halves: Halves
    moments: dict[int, Array]  # see buffer_end


class TiledChannel(LevelChannel):
    def __init__(self, plan: Plan, number: int, basis: Basis) -> None:
        super().__init__(plan, number, basis)
        self.occupier = plan.basis_occupier
        self.rough = False  # whether a rough solution will do
        self.highest = -np.inf  # the level up to which states are wanted in any case
        self._summed: SummedDensityMatrix | None = None
        self._moments: dict[int, Array] = {}  # of this rank's domains
        self.set_tiling(plan.tiling)

    def set_tiling(self, tiling: Tiling) -> None:
        self.tiling = tiling
        self.domains_of: dict[Shape, list[int]] = {}  # this rank's, in each of its tiles
        for i in self.ownership.mine:
            self.domains_of.setdefault(tiling.tile_of(tiling.partition.domains[i].place), []).append(i)
        self.halo = Halo(self.ownership, (j for place in self.domains_of for j in tiling.surroundings(place)))
        self._tops: dict[Shape, float] = {}  # the level up to which each tile needs states
        self._tiles: dict[Shape, Tile] = {}  # solved in the present potential, but not yet filled
        self._drop_states()

    def fetch(self, halo: Halo) -> Neighbourhood:
        """Collective."""
        if self.tiling.cuts and not self._moments:
            self._moments = self.ownership.each(lambda i: height_moments(self.basis, i))
        return Neighbourhood(halo(self.basis.halves()), halo(self._moments) if self.tiling.cuts else {})

    def solve_tile(self, near: Neighbourhood, tiling: Tiling, place: Shape) -> Tile:
        contents = {
            j: kept_within(tiling.buffer, distances, near.moments[j]) if distances else None
            for j, distances in tiling.surroundings(place).items()
        }
        # A team's other members solve the same tile, but only its leader counts the electrons.
        own = self.domains_of[place] if self.ownership.owned else []
        highest = max(self.highest, self._tops[place]) if place in self._tops else None
        return Tile.solve(near.halves, contents, own, highest, self.occupier.width)

    def solve(self, ions: Ions, tolerance: float) -> bool:
        self.groups, self._summed = [], None  # the old states take as much memory as the new
        near = self.fetch(self.halo)
        tiling = replace(self.tiling, buffer=_ROUGH * self.tiling.buffer) if self.rough else self.tiling
        pending = [place for place in self.domains_of if place not in self._tiles]
        solved = parallel_map(lambda place: self.solve_tile(near, tiling, place), pending)
        self._tiles |= dict(zip(pending, solved, strict=True))
        for place, domains in self.domains_of.items():
            tile = self._tiles[place]
            self.groups.append(BasisStates(domains, tile.coefficients(domains), tile.levels, 0 * tile.levels))
        self.has_states = True
        return not self.rough

    def shares(self) -> list[Array]:
        return [states.shares(states.domains if self.ownership.owned else []) for states in self.groups]

    def fill(self, occupations: list[Array]) -> bool:
        for place, states, filled in zip(self.domains_of, self.groups, occupations, strict=True):
            states.occupations = self.ownership.team.broadcast(filled)
            spectrum, kept = self._tiles[place].spectrum, len(states.occupations)
            if abs(states.occupations[-1]) > TOP_OCCUPATION and kept < len(spectrum):
                self._tops[place] = spectrum[min(2 * kept, len(spectrum) - 1)]
                del self._tiles[place]
        return bool(self.ownership.comm.total(len(self.domains_of) - len(self._tiles)))

    def finish(self, fermi_level: float) -> None:
        """Sum the density matrix, and keep of each tile only the states that enrichment needs, where it needs them."""
        tiles, self._tiles = self._tiles, {}

        def take(place: Shape) -> Blocks:
            tile = tiles.pop(place)
            self._cut_down(place, groups[place], tile)
            return tile.density_matrix(self.occupier, max(fermi_level, tile.spectrum[0] - 1)) if counts else {}

        groups, counts = dict(zip(self.domains_of, self.groups, strict=True)), bool(self.ownership.owned)
        self._summed = SummedDensityMatrix(self.ownership, summed_over(take, list(groups)))

    def _cut_down(self, place: Shape, states: BasisStates, tile: Tile) -> None:
        spectrum = tile.spectrum
        filled = int((abs(states.occupations) > _NEGLIGIBLE_OCCUPATION).sum())
        count = max(band_count(states.occupations.sum(), True), filled + _SPARE_STATES)
        self._tops[place] = spectrum[min(count, len(spectrum) - 1)] + _HEADROOM
        states.levels, states.occupations = states.levels[:count], states.occupations[:count]
        states.rows = tile.coefficients(self._coupled_to(states), count)

    def _coupled_to(self, states: BasisStates) -> list[int]:
        return sorted(set().union(*map(self.basis.coupled, states.domains)))

    def solve_unfilled(self, ions: Ions) -> None:
        """For whoever wants the tiles' states alone."""
        self.solve(ions, 0.0)
        for place, states in zip(self.domains_of, self.groups, strict=True):
            states.rows = self._tiles.pop(place).coefficients(self._coupled_to(states))

    def density_matrix(self) -> Columns:
        assert self._summed is not None, "solve and fill first"
        return self._summed

    def _carry_over(self, maps: dict[int, Array]) -> None:
        near = self.halo({i: matrix.astype(self.basis.dtype) for i, matrix in maps.items()})

        def carry(states: BasisStates) -> None:
            states.rows = {j: near[j] @ rows for j, rows in states.rows.items()}

        parallel_map(carry, self.groups)
        self._summed, self._moments = None, {}

    def _drop_states(self) -> None:
        self.groups, self.has_states, self._summed, self._moments = [], False, None, {}

    def present(self) -> PastStep:
        """Each tile has states of its own, so a domain keeps the square root of its block of the density matrix."""
        roots = {}
        for states in self.groups:
            for i in states.domains:
                rows = states.rows[i] * np.sqrt(abs(states.occupations))
                occupations, natural = np.linalg.eigh(rows @ adjoint(rows))
                roots[i] = (natural * np.sqrt(np.maximum(occupations, 0))).astype(self.basis.dtype)
        return PastStep({i: self.basis.functions[i] for i in roots}, roots)

    def predict(self, weights: list[float], floor: float) -> None:
        predict_states(self.basis, self.past, weights, align_each, floor)
        self._drop_states()

    def to_tree(self) -> Tree:
        return {"tiles": np.array(self.tiling.counts), "tile_buffer": self.tiling.buffer}

    def load(self, tree: Mapping[str, Any], domain_trees: Mapping[int, Mapping[str, Any]]) -> None:
        if "tiles" in tree:  # they may have been widened since the run was planned
            self.set_tiling(replace(self.tiling, counts=tuple(tree["tiles"].tolist()), buffer=tree["tile_buffer"]))
        self._drop_states()


def summed_over(function: Callable[[Shape], Blocks], places: list[Shape]) -> Blocks:
    """Σ function(place), on all threads, and in an order that does not depend on them."""
    total: Blocks = {}
    at_once = _TILES_PER_THREAD * thread_count()
    for first in range(0, len(places), at_once):
        for blocks in parallel_map(function, places[first : first + at_once]):
            add_blocks(total, blocks)
    return total
