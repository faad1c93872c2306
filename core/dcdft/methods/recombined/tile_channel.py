"""Solves a recombined basis in O(N), by dividing once more: a wide buffer is cheap with so few functions per atom.

Each tile of domains is diagonalised with the functions within its buffer, and keeps its own columns of the
density matrix. One Fermi level joins the tiles, as in Yang, Phys. Rev. Lett. 66, 1438 (1991).
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from dcdft.base.arrays import Array, Shape, Tree
from dcdft.base.parallel.threads import parallel_map
from dcdft.linalg.block_matrix import Halves, dense_matrix
from dcdft.linalg.blocks import real_type
from dcdft.linalg.dense import adjoint, gram
from dcdft.linalg.lapack import lowest_eigenstates
from dcdft.methods.ownership import Halo, Ownership
from dcdft.methods.recombined.basis import Coefficients
from dcdft.methods.recombined.channel import RecombinedChannel
from dcdft.methods.recombined.folding import Folding
from dcdft.methods.recombined.prediction import PastStep, align_each, predict_states
from dcdft.methods.recombined.states import BasisStates
from dcdft.model.occupations import Occupier
from dcdft.plan.band_counts import band_count
from dcdft.plan.choices import Plan
from dcdft.plan.tiles import Distance, Tiling
from dcdft.scf.bands import TOP_OCCUPATION
from dcdft.terms.ions import Ions

_SAMPLES = 4  # tiles that are solved again, with a wider buffer, to estimate the error
_HEADROOM = 0.03  # hartree by which levels may move between iterations
_WIDER = 1.3
_ROUGH = 0.65  # of the buffer, while a new basis takes shape
_WALL, _WALL_WIDTH = 0.1, 0.05  # hartree, and share of the buffer


def _within(buffer: float, distances: tuple[Distance, ...], moments: Array) -> tuple[Array | None, Array]:
    """The combinations of a domain's functions that lie within `buffer` of a tile (None: all), and the wall on each.

    The wall rises without bound at the buffer's end, so nothing jumps when a function crosses it.
    """
    if not any(slope for _, slope in distances):
        return None, np.zeros(moments.shape[-1])
    squares = sum(
        2 * offset * slope * first + slope**2 * second
        for (offset, slope), (first, second) in zip(distances, moments, strict=True)
    )
    least = sum(offset**2 for offset, _ in distances)
    values, vectors = lowest_eigenstates(np.array(squares), 1, buffer**2 - least)
    reach = np.sqrt(abs(values[: vectors.shape[1]] + least)) / buffer
    depths = np.maximum(1 - (1 - reach) / _WALL_WIDTH, 0)
    near = depths < 0.998
    wall = _WALL * depths[near] ** 2 / (1 - depths[near])
    return np.ascontiguousarray(vectors[:, near]) if depths.any() else None, wall


class TiledChannel(RecombinedChannel):
    def __init__(self, plan: Plan, number: int, folding: Folding, ownership: Ownership, ions: Ions) -> None:
        super().__init__(plan, number, folding, ownership, ions)
        self._tiling = plan.tiling
        self._tiles: dict[Shape, list[int]] = {}  # with this rank's domains in each
        for i in ownership.mine:
            self._tiles.setdefault(plan.tiling.tile_of(plan.partition.domains[i].place), []).append(i)
        self.halo = Halo(ownership, (j for tile in self._tiles for j in plan.tiling.surroundings(tile)))
        self._tops: dict[Shape, float] = {}  # the level up to which each needs states
        self._spectra: dict[Shape, Array] = {}  # all levels of each
        self._complete: dict[Shape, BasisStates] = {}  # while other tiles are solved again, for more states
        self._own_moments: dict[int, Array] = {}
        self.rough = False  # whether a rough solution will do
        self.highest = -np.inf  # the level up to which states are wanted in any case

    def _moments(self, i: int) -> Array:
        """⟨φ|x|φ'⟩ and ⟨φ|x²|φ'⟩ for the height x in core i along each axis: (3, 2, functions, functions)."""
        functions, shaped = self.basis.functions[i], self.basis.shaped(i)
        moments = np.zeros((3, 2, functions.shape[1], functions.shape[1]), functions.dtype)
        for axis, spacing in enumerate(self._tiling.partition.grid.plane_spacings):
            if self._tiling.counts[axis] > 1:
                heights = ((np.arange(shaped.shape[axis]) + 0.5) * spacing).astype(real_type(functions.dtype))
                raised = (shaped * heights.reshape(-1, *[1] * (3 - axis))).reshape(functions.shape)
                moments[axis] = gram(functions, raised), gram(raised, raised)
        return moments

    def _matrices(self, halo: Halo) -> tuple[Halves, dict[int, Array]]:
        self._own_moments = self._own_moments or self.ownership.each(self._moments)
        return halo(self.basis.halves()), halo(self._own_moments)

    def _diagonalise(self, tiling: Tiling, tile: Shape, halves: Halves, moments: dict[int, Array]) -> BasisStates:
        around = {j: _within(tiling.buffer, far, moments[j]) for j, far in tiling.surroundings(tile).items()}
        subspaces = {j: kept for j, (kept, _) in around.items()}
        matrix, slices = dense_matrix(halves, subspaces)
        matrix[np.diag_indices(len(matrix))] += np.concatenate([wall for _, wall in around.values()])
        fewest = 1 if tile in self._tops else len(matrix) // 2 + 8
        levels, vectors = lowest_eigenstates(matrix, fewest, max(self.highest, self._tops.get(tile, -np.inf)))
        count, self._spectra[tile] = vectors.shape[1], levels
        rows = {
            j: vectors[slices[j]].copy() if kept is None else kept @ vectors[slices[j]] for j, kept in subspaces.items()
        }
        return BasisStates(self._tiles[tile], rows, levels[:count], np.zeros(count))

    def solve(self, ions: Ions, tolerance: float) -> bool:
        # The old states take as much memory as the new.
        kept, self.groups, self._complete = self._complete, [], {}
        halves, moments = self._matrices(self.halo)
        tiling = replace(self._tiling, buffer=_ROUGH * self._tiling.buffer) if self.rough else self._tiling
        self.groups = parallel_map(lambda t: kept.get(t) or self._diagonalise(tiling, t, halves, moments), self._tiles)
        self.has_states = True
        return not self.rough

    def shares(self) -> list[Array]:
        return [states.shares(states.domains if self.ownership.owned else []) for states in self.groups]

    def fill(self, occupations: list[Array]) -> bool:
        complete = {}
        for tile, states, filled in zip(self._tiles, self.groups, occupations, strict=True):
            filled, levels = self.ownership.team.broadcast(filled), self._spectra[tile]
            if filled[-1] > TOP_OCCUPATION and len(filled) < len(levels):
                states.occupations, self._tops[tile] = filled, levels[min(2 * len(filled), len(levels) - 1)]
                continue
            count = max(band_count(filled.sum(), True), int((filled > 1e-3 * TOP_OCCUPATION).sum()) + 4)
            self._tops[tile] = levels[min(count, len(levels) - 1)] + _HEADROOM
            states.levels, states.occupations = states.levels[:count], filled[:count]
            states.rows = {j: rows[:, :count] for j, rows in states.rows.items()}
            complete[tile] = states
        short = bool(self.ownership.comm.total(len(self._tiles) - len(complete)))
        self._complete = complete if short else {}
        return short

    def _carry_over(self, rows: Coefficients) -> None:
        self.groups, self.has_states, self._own_moments = [], False, {}

    def present(self) -> PastStep:
        """Each tile has states of its own, so a domain keeps the square root of its block of the density matrix."""
        roots = {}
        for states in self.groups:
            for i in states.domains:
                rows = states.rows[i] * np.sqrt(states.occupations)
                occupations, natural = np.linalg.eigh(rows @ adjoint(rows))
                roots[i] = (natural * np.sqrt(np.maximum(occupations, 0))).astype(self.basis.dtype)
        return PastStep({i: self.basis.functions[i] for i in roots}, roots)

    def predict(self, weights: list[float], allowance: float) -> None:
        self._carry_over(predict_states(self.basis, self.past, weights, align_each, 1e-3 * allowance))

    def to_tree(self) -> Tree:
        return {}

    def load(self, tree: Mapping[str, Any]) -> None:
        self._carry_over({})

    def buffer_error(self, occupier: Occupier, fermi_level: float) -> float:
        """The grand potential Σ (f (ε - μ) - TS), less that with a wider buffer, scaled up from a few tiles."""
        wider, comm = replace(self._tiling, buffer=_WIDER * self._tiling.buffer), self.ownership.comm
        counted = zip(self._tiles, self.groups, self.shares(), strict=True)
        electrons = {tile: float(shares @ states.occupations) for tile, states, shares in counted}
        everywhere = np.zeros(self._tiling.counts)
        for tile, count in electrons.items():
            everywhere[tile] = count
        # At even steps through the electrons, so that vacuum is not sampled.
        running = np.cumsum(comm.sum(everywhere))
        picks = np.searchsorted(running, running[-1] * (np.arange(_SAMPLES) + 0.382) / _SAMPLES)
        mine = [
            (t, s)
            for t, s in zip(self._tiles, self.groups, strict=True)
            if np.ravel_multi_index(t, wider.counts) in picks
        ]
        mine = mine if self.ownership.owned else []
        halves, moments = self._matrices(
            Halo(self.ownership, (j for tile, _ in mine for j in wider.surroundings(tile)))
        )

        def grand_potential(states: BasisStates) -> float:
            filled, entropy, _ = occupier.smear(states.levels - fermi_level)
            return float(states.shares(states.domains) @ (filled * (states.levels - fermi_level) + entropy))

        def change(sample: tuple[Shape, BasisStates]) -> float:
            return grand_potential(sample[1]) - grand_potential(self._diagonalise(wider, sample[0], halves, moments))

        changes, sampled = comm.total(sum(parallel_map(change, mine))), comm.total(sum(electrons[t] for t, _ in mine))
        return self.channel.weight * changes * float(running[-1]) / max(sampled, 1e-30)
