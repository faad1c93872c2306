"""Block eigensolvers that improve a good guess.

Both take a residual norm ‖Hψ - εψ‖ to reach for each band, and return ascending levels,
orthonormal vectors (size, bands), and whether every band got there.
"""

import numpy as np

from dcdft.base.arrays import Array
from dcdft.errors import ConvergenceError
from dcdft.linalg.blocks import block_width, column_dots, empty_like
from dcdft.linalg.dense import adjoint, combine, gram, hermitian_gram, lowest_states, orthonormaliser, wide_type
from dcdft.linalg.operator import Operator

# Of the bands' range: the filter's edge lies this far above the top band, which speeds up those near it.
_EDGE_MARGIN = 0.2
STRIP_COLUMNS = 384  # of Hψ held at once


def rank_cut(dtype: np.dtype) -> float:
    """The share of an overlap matrix below which a direction is rounding error."""
    return 30 * float(np.finfo(dtype).eps)


def _smooth_noise(operator: Operator, like: Array, count: int) -> Array:
    noise = np.random.default_rng(like.shape).standard_normal((len(like), count), np.float32).astype(like.dtype)
    for _ in range(3):
        noise = operator.precondition(noise)
    return noise


def _strips(bands: int, operator: Operator) -> list[slice]:
    """Whole blocks of bands, in a number of strips that ranks can share evenly, though the matrix is a triangle."""
    blocks, at_once = -(-bands // operator.width), 2 * operator.team.size if operator.team.size > 1 else 1
    count = min(at_once * -(-bands // (STRIP_COLUMNS * at_once)), blocks)
    edges = [min(operator.width * round(blocks * i / count), bands) for i in range(count + 1)]
    return list(map(slice, edges, edges[1:]))


def rayleigh_ritz(operator: Operator, vectors: Array, count: int) -> tuple[Array, Array]:
    """The lowest `count` states in the span of `vectors`, which may be overwritten. Noise makes up any shortfall."""
    if vectors.shape[1] < count:
        vectors = np.hstack([vectors, _smooth_noise(operator, vectors, count - vectors.shape[1])])
    width, team, rows = vectors.shape[1], operator.team, operator.team.share(len(vectors))
    matrix = np.zeros((width, width), wide_type(vectors.dtype))
    strips = _strips(width, operator)
    for columns, owner in zip(strips, operator.owners(len(strips)), strict=True):
        if owner == team.rank:
            applied = operator.apply_alone(vectors[:, columns])
            matrix[columns, columns] = hermitian_gram(vectors[:, columns], applied)
            if columns.stop < width:
                matrix[columns.stop :, columns] = gram(vectors[:, columns.stop :], applied)
            del applied
    matrix, overlap = team.sum(matrix), team.sum(hermitian_gram(vectors[rows], vectors[rows]))
    if not np.isfinite(matrix).all():
        raise ConvergenceError('The orbitals overflowed. Try scf.eigensolver = "lobpcg", and check the structure.')
    levels, rotation = team.broadcast(lowest_states(matrix, overlap, count, rank_cut(vectors.dtype)))
    vectors = combine(vectors, rotation, overwrite=True, rows=rows)
    team.join_rows(vectors)
    return (levels, vectors) if len(levels) == count else rayleigh_ritz(operator, vectors, count)


def lobpcg(operator: Operator, vectors: Array, targets: Array, max_steps: int = 25) -> tuple[Array, Array, bool]:
    """Locally optimal block preconditioned conjugate gradients: Knyazev, SIAM J. Sci. Comput. 23, 517 (2001).

    Search directions are made orthogonal to the vectors before H acts, which keeps float32 stable.
    """
    count, cut = vectors.shape[1], rank_cut(vectors.dtype)
    basis, images = vectors, operator(vectors)
    for step in range(max_steps + 1):
        levels, rotation = operator.team.broadcast(lowest_states(gram(basis, images), gram(basis, basis), count, cut))
        vectors, applied = combine(basis, rotation), combine(images, rotation)
        residuals = applied - vectors * levels.astype(vectors.real.dtype)
        excess = np.sqrt(column_dots(residuals, residuals)) / targets
        if (step and excess.max() <= 1) or step == max_steps:
            break
        active = excess > (0.3 if step else 0)
        # The last step's directions, as combinations of the old basis that are orthogonal to the new vectors.
        last = rotation[:, active] * (np.arange(len(rotation)) >= count)[:, None]
        last -= rotation @ (adjoint(rotation) @ last)
        last = last @ orthonormaliser(adjoint(last) @ last, 1e-4) if step else last[:, :0]
        basis, images = np.hstack([vectors, combine(basis, last)]), np.hstack([applied, combine(images, last)])
        search = operator.precondition(np.ascontiguousarray(residuals[:, active]))
        search -= combine(basis, gram(basis, search))
        search = combine(search, orthonormaliser(gram(search, search), cut), overwrite=True)
        basis, images = np.hstack([basis, search]), np.hstack([images, operator(search)])
    return levels, vectors, bool(excess.max() <= 1)


def chebyshev(hamiltonian: Operator, vectors: Array, targets: Array, max_passes: int = 6) -> tuple[Array, Array, bool]:
    """Chebyshev-filtered subspace iteration: Zhou, Saad, Tiago and Chelikowsky, J. Comput. Phys. 219, 172 (2006).

    The polynomial is small from the top band up to the top of the spectrum. Each block of bands
    stays in cache for its whole filter, and gets only the degree that its residuals call for.
    """
    count, width = vectors.shape[1], block_width(vectors.dtype)
    ends = np.hstack([vectors[:, :1], vectors[:, max(1, count - width + 1) :]])
    levels = column_dots(ends, hamiltonian(ends)) / column_dots(ends, ends)
    for _ in range(max_passes):
        reached = _filter(hamiltonian, vectors, targets, float(levels.min()), float(levels.max()))
        levels, vectors = rayleigh_ritz(hamiltonian, vectors, count)
        if reached:
            break
    return levels, vectors, reached


def _filter(hamiltonian: Operator, vectors: Array, targets: Array, bottom: float, top_band: float) -> bool:
    edge = top_band + _EDGE_MARGIN * max(top_band - bottom, 0.05)
    upper = max(hamiltonian.upper_bound(), 2 * edge - bottom)  # the bands may fill most of a small basis
    middle, half_width = (upper + edge) / 2, (upper - edge) / 2
    missed: list[bool] = []

    def growth(levels: Array | float) -> Array:
        """log of the factor by which each degree favours a level over the unwanted spectrum."""
        return np.arccosh(1 + np.maximum(edge - levels, edge - top_band) / half_width)

    def filter_block(previous: Array, columns: slice) -> Array:
        used = columns.stop - columns.start
        current = hamiltonian.step(previous, empty_like(previous), shift=edge)
        norms = column_dots(previous, previous)[:used]
        offsets = column_dots(previous, current)[:used] / norms
        noise = float(np.finfo(vectors.dtype).eps) * offsets**2
        residuals = np.sqrt(np.maximum(column_dots(current, current)[:used] / norms - offsets**2, noise) + 1e-30)
        rates = growth(edge + offsets)
        wanted = (np.arccosh(np.maximum(residuals / targets[columns], 1)) / rates).max()
        # Beyond this degree, what a band holds of the lowest states would swamp it.
        safe = np.log(np.clip(5 / residuals.max(), 20, 1e4)) / max(growth(bottom) - rates.min(), 0.3 * growth(bottom))
        current -= half_width * previous
        current *= 1 / half_width
        for _ in range(max(round(min(wanted, safe)), 3) - 1):
            previous, current = current, hamiltonian.step(current, previous, 2 / half_width, middle, -1.0)
        missed.append(wanted > 1.2 * safe)
        return current

    hamiltonian.transform(filter_block, vectors)
    return not hamiltonian.team.total(sum(missed))
