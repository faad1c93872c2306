"""The highest full and the lowest empty levels beside localised states. A few of each cost only O(N)."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from dcdft.base.arrays import Array
from dcdft.linalg.dense import gram, lowest_states
from dcdft.methods.recombined.localised.minimiser import Point, Preconditioner
from dcdft.methods.recombined.localised.space import Space
from dcdft.methods.recombined.localised.sparse import Sparse

_STATES = 16
_STEPS, _STEPS_FROM_A_GUESS = 16, 6
_NOISE_IN_GUESS = 0.1  # so that a level that has come near the gap since then is found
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


def _lowest(
    space: Space, sizes: Array, action: Action, precondition: Action, guess: Array | None = None
) -> tuple[Array, Array]:
    """By locally optimal steps: Knyazev, SIAM J. Sci. Comput. 23, 517 (2001)."""
    ownership, count = space.ownership, min(_STATES, int(sizes.sum()))
    noise = np.vstack([np.random.default_rng(i).standard_normal((sizes[i], count)) for i in ownership.mine])
    basis, counted = precondition(noise.astype(space.dtype)), bool(ownership.owned)
    if guess is not None:
        basis *= _NOISE_IN_GUESS / np.sqrt(ownership.comm.sum(np.square(basis).sum(axis=0) * counted))
        basis[:, : guess.shape[1]] += guess
    for _ in range(_STEPS if guess is None else _STEPS_FROM_A_GUESS):
        images = action(basis)  # anew, since in single precision they would soon part from the basis
        matrix, overlap = ownership.comm.sum(np.array([gram(basis, images), gram(basis, basis)]) * counted)
        levels, rotation = ownership.comm.broadcast(lowest_states(matrix, overlap, count, _RANK_CUT))
        rotation, kept = rotation.astype(space.dtype), len(levels)
        vectors, moves = basis @ rotation, basis[:, kept:] @ rotation[kept:]
        search = precondition(images @ rotation - vectors * levels.astype(space.dtype))
        basis = np.hstack([vectors, search, moves])
        basis = basis[:, ownership.comm.sum(np.square(basis).sum(axis=0) * counted) > _ROUNDING]
    return levels, vectors


def _highest(space: Space, matrix: Sparse, guess: Array | None = None) -> tuple[Array, Array]:
    levels, vectors = _lowest(space, matrix.row_sizes, lambda each: -space.applied([matrix], each), np.asarray, guess)
    return -levels, vectors


def spectrum_bounds(space: Space, hamiltonian: Sparse) -> tuple[float, float]:
    top, bottom = (sign * _highest(space, hamiltonian * sign)[0][0] for sign in (1, -1))
    return bottom - _BOUND_MARGIN * (top - bottom), top + _BOUND_MARGIN * (top - bottom)


def find_edges(point: Point, precondition: Preconditioner, before: Edges | None) -> Edges:
    """`before` are those of the last solve, in the present basis."""
    space, states, zero = point.space, point.states, point.zero
    guess = space.applied([point.transposed], before.full) if before else None
    full_levels, mixtures = _highest(space, point.couplings, guess)
    lifts = (point.couplings * -1).shifted(full_levels[0] + _LIFT)

    def lifted(vectors: Array) -> Array:
        return space.applied([point.hamiltonian], vectors) + space.applied([states, lifts, point.transposed], vectors)

    near_the_gap = partial(precondition.at_level, level=full_levels[0])
    levels, empty = _lowest(space, states.row_sizes, lifted, near_the_gap, before.empty if before else None)
    return Edges(full_levels + zero, space.applied([states], mixtures), levels + zero, empty)
