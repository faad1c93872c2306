"""The Rayleigh-Ritz step that all eigensolvers share, and the Chebyshev filter.

An eigensolver improves a good guess. It takes a target for each band, and returns ascending levels,
orthonormal vectors (size, bands), and whether every band got there.
"""

from math import ceil

import numpy as np

from dcdft.base.arrays import Array
from dcdft.errors import ConvergenceError
from dcdft.linalg import subspace
from dcdft.linalg.blocks import block_width, column_blocks, empty_like
from dcdft.linalg.dense import adjoint, combine, for_each_chunk, gram, hermitian_gram, wide_type
from dcdft.linalg.operator import Operator
from dcdft.linalg.products import product
from dcdft.linalg.spread import Spread

# Of the bands' range: the filter's edge lies this far above the top band, which speeds up those near it.
_EDGE_MARGIN = 0.2
STRIP_COLUMNS = 384  # of Hψ held at once
_STARTING_NOISE = 0.02  # of each vector's norm
_NOISE_COLUMNS = 128  # that are held at once

# The Chebyshev filter
_NARROWEST_RANGE = 0.05  # hartree, taken as the bands' range if that is smaller
_LOWEST_DEGREE = 3
# The lowest states may gain on a band by this over its residual norm, but within the limits.
_GAIN_TIMES_RESIDUAL = 5
_GAIN_LIMITS = 20, 1e4
_SMALLEST_LEAD = 0.3  # the lowest states are taken to outgrow any band by this share of their own rate, at least
_DEGREE_SLACK = 1.2  # a block has missed its target if it wanted this many times the degree that was safe


def _rank_cut(dtype: np.dtype) -> float:
    """The share of an overlap matrix below which a direction is rounding error."""
    return 30 * float(np.finfo(dtype).eps)


def _strips(bands: int, operator: Operator) -> list[slice]:
    """Whole blocks of bands, in a number of strips that ranks can share evenly, though the matrix is a triangle."""
    width = operator.width * operator.spread.comm.size  # a block for each rank that holds rows
    blocks = ceil(bands / width)
    per_round = 2 * operator.team.size if operator.team.size > 1 else 1  # a tall and a short strip for each rank
    rounds = ceil(bands / (STRIP_COLUMNS * per_round))
    count = min(per_round * rounds, blocks)
    edges = [min(width * round(blocks * i / count), bands) for i in range(count + 1)]
    return list(map(slice, edges, edges[1:]))


def _projected_strips(operator: Operator, vectors: Array) -> Array:
    """This rank's term of the lower triangle of Ψ†HΨ, (bands, bands): from its strips, or from its rows."""
    bands = vectors.shape[1]
    matrix = np.zeros((bands, bands), wide_type(vectors.dtype))
    strips = _strips(bands, operator)
    for columns, owner in zip(strips, operator.owners(len(strips)), strict=True):
        if owner == operator.team.rank:
            applied = operator.apply_alone(vectors[:, columns])
            matrix[columns, columns] = hermitian_gram(vectors[:, columns], applied)
            if columns.stop < bands:
                matrix[columns.stop :, columns] = gram(vectors[:, columns.stop :], applied)
            del applied  # before the next strip is allocated
    return matrix


def rayleigh_ritz(operator: Operator, vectors: Array, count: int) -> tuple[Array, Array]:
    """The lowest `count` states in the span of `vectors`, which may be overwritten. Noise makes up any shortfall."""
    if vectors.shape[1] < count:
        vectors = np.hstack([vectors, operator.smoothed(operator.noise(vectors, count - vectors.shape[1]))])
    comm = operator.spread.comm
    shared = subspace.is_shared(vectors.shape[1], count, comm)
    levels, states = _subspace_states(operator, vectors, count, shared)
    if shared:
        vectors = subspace.rotated(vectors, states, Spread(comm, len(levels)), operator.spread.length)
    else:
        vectors = combine(vectors, states, overwrite=True, rows=operator.team.share(len(vectors)))
        operator.team.join_rows(vectors)
    del states
    return (levels, vectors) if len(levels) == count else rayleigh_ritz(operator, vectors, count)


def ritz_across_gap(operator: Operator, vectors: Array, filled_levels: Array) -> tuple[Array, Array]:
    """`rayleigh_ritz` that applies H to the empty bands alone, for an operator without a team.

    The first vectors must lie close to eigenvectors with the `filled_levels`, below a gap. They come out with the right
    span, and so the right density, but keep those levels.
    """
    count, filled, comm = vectors.shape[1], len(filled_levels), operator.spread.comm
    if subspace.is_large(count, comm):
        return rayleigh_ritz(operator, vectors, count)
    overlap = comm.sum(hermitian_gram(vectors, vectors))
    matrix = np.zeros_like(overlap)
    matrix[:filled, :filled] = overlap[:filled, :filled] * np.add.outer(filled_levels, filled_levels) / 2
    matrix[filled:] = adjoint(comm.sum(gram(vectors, operator.apply_alone(vectors[:, filled:]))))
    levels, states = subspace.lowest_states(matrix, overlap, count, _rank_cut(vectors.dtype), comm)
    if len(levels) < count:
        return rayleigh_ritz(operator, vectors, count)
    return levels, combine(vectors, states, overwrite=True)


def ritz_with_residuals(operator: Operator, vectors: Array) -> tuple[Array, Array] | None:
    """`rayleigh_ritz` in place, for an operator without a team. One application of H gives Hψ - εψ as well.

    Returns the levels and those residuals, or None if the vectors have lost rank.
    """
    count, spread, applied = vectors.shape[1], operator.spread, operator.apply_alone(vectors)
    shared = subspace.is_large(count, spread.comm)
    levels, states = _subspace_states(operator, vectors, count, shared, applied)
    if len(levels) < count:
        return None
    states, scales = states.astype(vectors.dtype), levels.astype(vectors.real.dtype)

    def rotate(rows: slice) -> None:
        product(vectors[rows].copy(), states, vectors[rows])
        unrotated = applied[rows].copy()
        np.multiply(vectors[rows], -scales, out=applied[rows])
        product(unrotated, states, applied[rows], add=True)

    if shared:
        for each in vectors, applied:
            each[...] = subspace.rotated(each, states, Spread(spread.comm, count), spread.length)
        for_each_chunk(lambda rows: np.subtract(applied[rows], vectors[rows] * scales, out=applied[rows]), len(vectors))
    else:
        for_each_chunk(rotate, *vectors.shape)
    return levels, applied


def starting_states(operator: Operator, guess: Array, count: int) -> tuple[Array, Array]:
    """`rayleigh_ritz` for a first guess, with noise stirred into it.

    H keeps the symmetry of a vector, so from a symmetric guess no solver would reach a state of a kind that it lacks.
    """
    given = guess.shape[1]
    if given < count:
        guess = np.pad(guess, [(0, 0), (0, count - given)])
    for columns in column_blocks(guess.shape[1], _NOISE_COLUMNS):
        part = guess[:, columns]
        noise = operator.smoothed(operator.noise(guess[:, : columns.stop], part.shape[1]))
        ratios = operator.spread.column_dots(part, part) / operator.spread.column_dots(noise, noise)
        is_given = np.arange(columns.start, columns.stop) < given
        noise *= np.where(is_given, _STARTING_NOISE * np.sqrt(ratios), 1).astype(noise.real.dtype)
        part += noise
    return rayleigh_ritz(operator, guess, count)


def _subspace_states(
    operator: Operator, vectors: Array, count: int, shared: bool, applied: Array | None = None
) -> tuple[Array, Array]:
    """The levels and c of Ψ†HΨ c = ε Ψ†Ψ c. `applied` is HΨ, if that is at hand.

    If the matrices are `shared` between the ranks, c is as `subspace.shared_states` gives it, and else (bands, states).
    """
    ranks, bands = operator.ranks, vectors.shape[1]
    if shared:
        images = ((columns, operator.apply_alone(vectors[:, columns])) for columns in _strips(bands, operator))
        matrix = subspace.projected_rows(vectors, images if applied is None else [(slice(0, bands), applied)], ranks)
        overlap = subspace.projected_rows(vectors, [(slice(0, bands), vectors)], ranks)
    else:
        mine = vectors[operator.team.share(len(vectors))]
        matrix = ranks.sum(_projected_strips(operator, vectors) if applied is None else hermitian_gram(mine, applied))
        overlap = ranks.sum(hermitian_gram(mine, mine))
    if ranks.total(not np.isfinite(matrix).all()):
        raise ConvergenceError("The orbitals overflowed. Try another scf.eigensolver, and check the structure.")
    solve = subspace.shared_states if shared else subspace.lowest_states
    return solve(matrix, overlap, count, _rank_cut(vectors.dtype), ranks)


def chebyshev(hamiltonian: Operator, vectors: Array, targets: Array, max_passes: int = 6) -> tuple[Array, Array, bool]:
    """Chebyshev-filtered subspace iteration: Zhou, Saad, Tiago and Chelikowsky, J. Comput. Phys. 219, 172 (2006).

    The polynomial is small from the top band up to the top of the spectrum. Each block of bands stays in cache
    for its whole filter, and gets only the degree that brings its residual norms ‖Hψ - εψ‖ to the `targets`.
    """
    count, width = vectors.shape[1], block_width(vectors.dtype)
    # The lowest band and the highest few, which together fill one block, tell the bands' range.
    ends = np.hstack([vectors[:, :1], vectors[:, max(1, count - width + 1) :]])
    levels = hamiltonian.spread.column_dots(ends, hamiltonian(ends)) / hamiltonian.spread.column_dots(ends, ends)
    for _ in range(max_passes):
        reached = _filter(hamiltonian, vectors, targets, float(levels.min()), float(levels.max()))
        levels, vectors = rayleigh_ritz(hamiltonian, vectors, count)
        if reached:
            break
    return levels, vectors, reached


def _filter(hamiltonian: Operator, vectors: Array, targets: Array, bottom: float, top_band: float) -> bool:
    """Filter `vectors` in place, damping the spectrum above an edge. Returns whether all should reach their targets."""
    edge = top_band + _EDGE_MARGIN * max(top_band - bottom, _NARROWEST_RANGE)
    upper = max(hamiltonian.upper_bound(), 2 * edge - bottom)  # the bands may fill most of a small basis
    middle, half_width = (upper + edge) / 2, (upper - edge) / 2
    missed: list[bool] = []

    def growth(levels: Array | float) -> Array:
        """log of the factor by which each degree favours a level over the unwanted spectrum."""
        return np.arccosh(1 + np.maximum(edge - levels, edge - top_band) / half_width)

    def safe_degree(residuals: Array, rates: Array) -> float:
        """Beyond this degree, what a band holds of the lowest states would swamp it."""
        allowed_gain = np.clip(_GAIN_TIMES_RESIDUAL / residuals.max(), *_GAIN_LIMITS)
        lead = max(growth(bottom) - rates.min(), _SMALLEST_LEAD * growth(bottom))
        return np.log(allowed_gain) / lead

    def filter_block(previous: Array, columns: slice) -> Array:
        current = hamiltonian.step(previous, empty_like(previous), shift=edge)
        offsets, residuals = _levels_and_residuals(hamiltonian, previous, current, columns.stop - columns.start)
        rates = growth(edge + offsets)
        reductions = np.maximum(residuals / targets[columns], 1)
        wanted = (np.arccosh(reductions) / rates).max()
        safe = safe_degree(residuals, rates)
        degree = max(round(min(wanted, safe)), _LOWEST_DEGREE)

        # With x = (H - middle)/half_width, T₁ = x comes from the product above, and T_n+1 = 2x T_n - T_n-1.
        current -= half_width * previous
        current *= 1 / half_width
        for _ in range(degree - 1):
            previous, current = current, hamiltonian.step(current, previous, 2 / half_width, middle, keep=-1.0)
        missed.append(wanted > _DEGREE_SLACK * safe)
        return current

    hamiltonian.transform(filter_block, vectors)
    return not hamiltonian.ranks.total(sum(missed))


def _levels_and_residuals(operator: Operator, block: Array, applied: Array, bands: int) -> tuple[Array, Array]:
    """⟨A⟩ and √(⟨A²⟩ - ⟨A⟩²) for the first columns of a block, where `applied` is A times the block."""
    norms = operator.block_dots(block, block)[:bands]
    levels = operator.block_dots(block, applied)[:bands] / norms
    variances = operator.block_dots(applied, applied)[:bands] / norms - levels**2
    rounding = float(np.finfo(block.dtype).eps) * levels**2  # the difference resolves nothing smaller
    return levels, np.sqrt(np.maximum(variances, rounding) + 1e-30)
