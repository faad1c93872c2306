"""The highest full and the lowest empty levels beside localised states. A few of each cost only O(N)."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dcdft.base.arrays import Array
from dcdft.linalg.dense import gram, lowest_states
from dcdft.methods.recombined.localised.minimiser import Point, Preconditioner
from dcdft.methods.recombined.localised.space import Space
from dcdft.methods.recombined.localised.sparse import Sparse

_STATES = 16
_STEPS = 16
_LIFT = 1.0  # hartree above the highest full level, where all full states are put while the empty ones are sought
_RANK_CUT, _ROUNDING = 1e-4, 1e-12  # of the overlap: as a share of it, and for the square of a step
_BOUND_MARGIN = 0.02  # of the spectrum's width

Action = Callable[[Array], Array]


@dataclass(frozen=True, eq=False)
class Edges:
    """Levels run away from the gap. Vectors are (functions, states), on this rank's domains."""

    full_levels: Array
    full: Array
    empty_levels: Array
    empty: Array


def _lowest(space: Space, sizes: Array, action: Action, precondition: Action) -> tuple[Array, Array]:
    """By locally optimal steps from noise: Knyazev, SIAM J. Sci. Comput. 23, 517 (2001)."""
    ownership, count = space.ownership, min(_STATES, int(sizes.sum()))
    noise = np.vstack([np.random.default_rng(i).standard_normal((sizes[i], count)) for i in ownership.mine])
    basis, counted = precondition(noise.astype(space.dtype)), bool(ownership.owned)
    for _ in range(_STEPS):
        images = action(basis)  # anew, since in single precision they would soon part from the basis
        matrices = ownership.comm.sum(np.array([gram(basis, images), gram(basis, basis)]) * counted)
        levels, rotation = ownership.comm.broadcast(lowest_states(*matrices, count, _RANK_CUT))
        rotation, kept = rotation.astype(space.dtype), len(levels)
        vectors, moves = basis @ rotation, basis[:, kept:] @ rotation[kept:]
        search = precondition(images @ rotation - vectors * levels.astype(space.dtype))
        basis = np.hstack([vectors, search, moves])
        basis = basis[:, ownership.comm.sum(np.square(basis).sum(axis=0) * counted) > _ROUNDING]
    return levels, vectors


def _highest(space: Space, matrix: Sparse) -> tuple[Array, Array]:
    levels, vectors = _lowest(space, matrix.row_sizes, lambda each: -space.applied([matrix], each), np.asarray)
    return -levels, vectors


def spectrum_bounds(space: Space, hamiltonian: Sparse) -> tuple[float, float]:
    top, bottom = (sign * _highest(space, hamiltonian * sign)[0][0] for sign in (1, -1))
    return bottom - _BOUND_MARGIN * (top - bottom), top + _BOUND_MARGIN * (top - bottom)


def find_edges(point: Point, precondition: Preconditioner) -> Edges:
    space, states, zero = point.space, point.states, point.zero
    full_levels, mixtures = _highest(space, point.couplings)
    lifts = (point.couplings * -1).shifted(full_levels[0] + _LIFT)

    def lifted(vectors: Array) -> Array:
        return space.applied([point.hamiltonian], vectors) + space.applied([states, lifts, point.transposed], vectors)

    levels, empty = _lowest(space, states.row_sizes, lifted, lambda each: precondition.at_level(each, full_levels[0]))
    return Edges(full_levels + zero, space.applied([states], mixtures), levels + zero, empty)
