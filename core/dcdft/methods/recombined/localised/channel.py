"""The localised states of one spin: how they start, follow the basis and the atoms, and give a density matrix."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from dcdft.base.arrays import Array, Tree
from dcdft.base.units import HARTREE
from dcdft.linalg.alignment import REVERSIBLE_FROM
from dcdft.linalg.blocks import real_type
from dcdft.methods.recombined.basis.functions import Basis, Coefficients, Columns
from dcdft.methods.recombined.basis.past import PastStep
from dcdft.methods.recombined.basis.prediction import Aligned, predict_states
from dcdft.methods.recombined.basis.target import EMPTY_WEIGHT, Target
from dcdft.methods.recombined.channel import RecombinedChannel
from dcdft.methods.recombined.localised import gauge
from dcdft.methods.recombined.localised.edges import Edges, find_edges, spectrum_bounds
from dcdft.methods.recombined.localised.exchange import with_lowest_filled
from dcdft.methods.recombined.localised.minimiser import Effort, Point, minimise
from dcdft.methods.recombined.localised.pattern import Pattern
from dcdft.methods.recombined.localised.space import Space
from dcdft.methods.recombined.localised.sparse import Sparse
from dcdft.methods.recombined.localised.start import first_states
from dcdft.methods.spread_matrix import whole_rows
from dcdft.plan.choices import Plan

# Of the minimiser in one solve. From a good prediction it takes a set number, so that what is left is reversible.
_MOST_STEPS, _STEPS_IN_A_MOVING_BASIS, _STEPS_FROM_PREDICTION = 6, 3, 3
# An empty state shapes the basis fully within the first distance from the full ones, and not at all beyond the second.
_WATCHED_GAP = 3 / HARTREE, 4 / HARTREE
_ROUNDED_ENERGY = 10  # hartree, about the norm of H. A block that is smaller than the rounding of that is left out.


@dataclass(frozen=True, eq=False)
class _PastStates(PastStep):
    states: Sparse


class _Target(Target):
    """The states, and some empty ones that are given as vectors (functions, count) times the roots of their weights."""

    def __init__(self, channel: "LocalisedChannel", empty: Array, empty_levels: Array) -> None:
        self._channel, self._point, space = channel, channel.point, channel.space
        self._empty_levels, self._density = empty_levels, channel.density_matrix()
        self._empty = channel.coupling.halo(space.by_domain(empty, channel.states.row_sizes))
        weighted = self._point.states.times(self._point.couplings, space.reach)
        self._energies = weighted.times(self._point.transposed, space.own)

    def columns(self, i: int, domains: Iterable[int]) -> Coefficients:
        blocks = self._density(i, domains)
        return {j: b + self._empty[j] @ self._empty[i].T for j, b in blocks.items()} if self._empty[i].size else blocks

    def own_blocks(self, i: int) -> tuple[Array, Array]:
        row, empty = self._channel.row_of[i], self._empty[i].astype(float)
        states, energies = self._point.states.strip(row).astype(float), self._energies.strip(row)
        density = states @ states.T
        return density + empty @ empty.T, energies + self._point.zero * density + empty * self._empty_levels @ empty.T

    def probes(self, noise: Coefficients) -> Columns:
        space, states = self._channel.space, self._point.states
        sums = space.applied([states, self._point.transposed], np.vstack(list(noise.values())))
        near = self._channel.coupling.halo(space.by_domain(sums, states.row_sizes))
        return lambda i, domains: {j: near[j] for j in self._density(i, domains)}


class LocalisedChannel(RecombinedChannel):
    """Each state has a home, and coefficients only on the domains within the radius of that."""

    states: Sparse  # (functions, states)
    point: Point  # of the last solve
    coupling: Pattern  # of its Hamiltonian

    def __init__(self, plan: Plan, number: int, basis: Basis) -> None:
        super().__init__(plan, number, basis)
        self.space = Space(plan.partition, self.ownership, plan.state_radius, basis.dtype)
        self.count, self.row_of = plan.full_bands[number], {i: row for row, i in enumerate(self.ownership.mine)}
        self.edges: Edges | None = None  # at this geometry
        self._is_started = self._is_predicted = self._has_moved = False
        self._density: Sparse | None = None  # on the `coupling`, once it is known

    def _hamiltonian(self) -> Sparse:
        ownership, halves = self.ownership, self.basis.halves()
        least = _ROUNDED_ENERGY * float(np.finfo(real_type(self.basis.dtype)).eps)

        def significant(i: int) -> Coefficients:
            """The tails of projectors join twice as many domains as touch each other, and mostly by nothing."""
            touching = self.basis.coupled(i, projectors=False)
            return {j: block for j, block in halves[i].items() if j in touching or abs(block).max() > least}

        rows = ownership.team.broadcast(whole_rows(ownership.each(significant, ownership.owned), ownership))
        columns = {i: np.sort(list(row)) for i, row in rows.items()}
        self.coupling, sizes = (
            Pattern(ownership, columns.__getitem__),
            self.space.sizes([len(rows[i][i]) for i in rows]),
        )
        columns |= self.coupling.halo(columns)  # the pattern reads this dictionary, and transposes need these rows
        hamiltonian = Sparse.zeros(self.coupling, sizes, sizes, self.basis.dtype)

        def fill(i: int) -> None:
            np.concatenate([rows[i][j] for j in columns[i].tolist()], axis=1, out=hamiltonian.strip(self.row_of[i]))

        ownership.each(fill)
        return hamiltonian

    def solve(self, tolerance: float, settled: float, may_move: bool, is_final: bool) -> float:
        """Returns the norm of the last step, per state. One below the `tolerance` ends the solve at once, and one
        below `settled` after a few steps.

        With `may_move`, states may change their homes, and their levels if they have the wrong ones.
        The basis `is_final` if it will not change again.
        """
        vars(self).pop("point", None)  # it takes as much memory as the next
        space, hamiltonian, self._density = self.space, self._hamiltonian(), None
        if not self._is_started:
            self.states = first_states(space, hamiltonian, self.count, spectrum_bounds(space, hamiltonian))
        elif may_move or self._has_moved:
            self.states, self._has_moved = gauge.tidied(space, self.states), False
        if self._is_predicted:
            effort = Effort(_STEPS_FROM_PREDICTION, is_predicted=True, is_final=is_final)
        else:
            steps = _MOST_STEPS if is_final else _STEPS_IN_A_MOVING_BASIS
            effort = Effort(steps, tolerance**2 * self.count, settled**2 * self.count, is_final=is_final)
        square = self._minimise(hamiltonian, 0.0, effort)
        if may_move and self.edges and (mended := with_lowest_filled(space, self.states, self.edges)):
            self.states, self.edges = gauge.orthonormalised(space, mended), None
            square = self._minimise(hamiltonian, vars(self).pop("point").zero, effort)
        return float(np.sqrt(square / self.count))

    def _minimise(self, hamiltonian: Sparse, zero: float, effort: Effort) -> float:
        self.point, self.precondition, square = minimise(self.space, hamiltonian, zero, self.states, effort)
        self.states, self.has_states, self._is_started = self.point.states, True, True
        if not (self.edges and self._is_predicted):
            self.edges = find_edges(self.point, self.precondition, self.edges)
        return square

    def band_energy(self) -> float:
        return self.channel.weight * (self.point.energy + self.point.zero * self.count)

    def density_matrix(self) -> Columns:
        point, wide = self.point, self.space.wide
        if self._density is None:
            duals = point.states.times(point.inverse, wide).transposed()
            self._density = point.states.symmetric_times(duals, self.coupling)
        return self._columns(self._density)

    def unsolved(self) -> Columns:
        return self._columns(self.point.gradient().times(self.point.transposed, self.coupling))

    def _columns(self, transposed: Sparse) -> Columns:
        """Of a matrix, from this rank's rows of its transpose."""

        def columns(i: int, domains: Iterable[int]) -> Coefficients:
            blocks = transposed.blocks(self.row_of[i])
            return {j: blocks[j].T for j in domains if j in blocks}

        return columns

    def target(self, with_empty: bool = True) -> Target:
        if "point" not in vars(self):  # the states are predicted, from ones that were loaded
            self.point = Point(self.space, self._hamiltonian(), 0.0, self.states)
        if self.edges is None:
            return _Target(self, np.zeros((self.states.rows.heights.sum(), 0), self.space.dtype), np.zeros(0))
        levels = self.edges.empty_levels
        weights = with_empty * EMPTY_WEIGHT * np.interp(levels - self.edges.full_levels[0], _WATCHED_GAP, (1, 0))
        kept = weights > 0
        return _Target(self, self.edges.empty[:, kept] * np.sqrt(weights[kept], dtype=self.space.dtype), levels[kept])

    def _carry_over(self, maps: dict[int, Array]) -> None:
        self._density = None
        transfer = self.space.block_diagonal([maps[i] for i in self.ownership.mine])
        self.states, self.has_states = transfer.times(self.states, self.space.reach), False
        self.point = self.point.carried_over(self.states)
        if edges := self.edges:
            full, empty = (self.space.applied([transfer], each) for each in (edges.full, edges.empty))
            self.edges = Edges(edges.full_levels, full, edges.empty_levels, empty)

    def set_radius(self, radius: float) -> None:
        self.space = Space(self.space.partition, self.ownership, radius, self.space.dtype)
        if self._is_started:
            self.states, self.has_states = self.space.on_pattern(self.states, self.space.reach), False

    def _as_states(self, rows: Coefficients, homes: Array) -> Sparse:
        space, strips = self.space, [rows[i] for i in self.ownership.mine]
        return Sparse.from_strips(space.reach, space.sizes(list(map(len, strips))), homes, strips, space.dtype)

    def _as_rows(self, states: Sparse) -> Coefficients:
        return dict(zip(self.ownership.mine, states.strips(), strict=True))

    def present(self) -> PastStep:
        return _PastStates(dict(self.basis.functions), self._as_rows(self.states), self.states)

    def predict(self, weights: list[float], floor: float) -> None:
        def align(_: object, step: Any, in_newest_basis: Coefficients, newest: Any) -> Aligned:
            moved = self._as_states(in_newest_basis, step.states.column_sizes)
            return self._as_rows(gauge.aligned(self.space, step.states, moved, newest.states)).__getitem__

        newest = self.past[0]
        assert isinstance(newest, _PastStates)
        rows = predict_states(self.basis, self.past, weights, align, floor)
        self.states, last = self._as_states(rows, newest.states.column_sizes), vars(self).pop("point", None)
        self.edges, self._density, self._has_moved = None, None, True
        # The first enrichment needs the states' levels only for its step lengths, so those of the last step serve.
        self.has_states = self._is_predicted = len(weights) >= REVERSIBLE_FROM
        if self.has_states and last and last.states is newest.states:
            self.point = last.carried_over(self.states, same_overlap=False)

    def to_tree(self) -> Tree:
        return {"state_radius": self.space.radius}

    def domain_tree(self, i: int) -> Tree:
        """`homed` counts the domain's own states: now, and in each past step."""
        steps = [self.states, *(step.states for step in self.past if isinstance(step, _PastStates))]
        homed = np.array([each.column_sizes[i] for each in steps])
        return {"states": self.states.strip(self.row_of[i]), "homed": homed}

    def load(self, tree: Mapping[str, Any], domain_trees: Mapping[int, Mapping[str, Any]]) -> None:
        self.set_radius(tree["state_radius"])
        now, *before = map(self.space.sizes, np.transpose([domain_trees[i]["homed"] for i in self.ownership.mine]))
        self.states = self._as_states({i: each["states"] for i, each in domain_trees.items()}, now)
        self._is_started = True
        steps = zip(self.past, before, strict=True)
        self.past = [_PastStates(step.functions, step.rows, self._as_states(step.rows, homes)) for step, homes in steps]
