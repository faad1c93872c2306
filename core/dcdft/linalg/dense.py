"""Linear algebra on tall arrays (points, bands): products in the orbitals' precision, sums in float64."""

from collections.abc import Callable, Iterator

import numpy as np

from dcdft.base.arrays import Array
from dcdft.base.parallel.threads import blas_threads, even_slices, free_threads, parallel_map
from dcdft.linalg.blocks import aligned_empty
from dcdft.linalg.lanes import LANES
from dcdft.linalg.products import inner_products, product

_ROWS = 4096  # per product: bounds both rounding error and scratch memory
_NARROW = 96  # columns. Narrower arrays take more rows at once, or the calls would cost more than the work.
_ONE_THREAD_UP_TO = 400  # rows of a matrix to diagonalise
CHOLESKY_MARGIN = 100  # times the cut. A pivot only bounds the smallest eigenvalue from above.


def wide_type(dtype: np.dtype) -> np.dtype:
    return np.promote_types(dtype, np.float64)


def adjoint(matrix: Array) -> Array:
    return matrix.conj().T if matrix.dtype.kind == "c" else matrix.T


def _chunks(rows: slice, columns: int) -> Iterator[slice]:
    step = _ROWS * max(_NARROW // max(columns, LANES), 1)
    return (slice(start, min(start + step, rows.stop)) for start in range(rows.start, rows.stop, step))


def for_each_chunk(function: Callable[[slice], object], length: int, columns: int = _NARROW) -> None:
    """function(rows) for all of range(length), on all threads, in pieces of so many columns that stay in cache."""
    parallel_map(lambda part: [function(chunk) for chunk in _chunks(part, columns)], even_slices(length))


def _summed(term: Callable[[slice], Array], length: int, shape: tuple[int, int], dtype: np.dtype) -> Array:
    """Σ term(rows) over all chunks of rows, in double precision."""

    def partial(rows: slice) -> Array:
        total = np.zeros(shape, wide_type(dtype))
        for chunk in _chunks(rows, max(shape)):
            total += term(chunk)
        return total

    first, *rest = parallel_map(partial, even_slices(length))
    return sum(rest, first)


def gram(left: Array, right: Array, lower: bool = False) -> Array:
    """left† right, in double precision. With `lower`, only the lower triangle need be right."""
    shape = left.shape[1], right.shape[1]
    return _summed(lambda rows: inner_products(left[rows], right[rows], lower), len(left), shape, left.dtype)


def hermitian_gram(left: Array, right: Array) -> Array:
    """`gram`, for a result that is known to be Hermitian, so that one triangle is enough."""
    return hermitian(gram(left, right, lower=True))


def project_out(vectors: Array, block: Array) -> None:
    """block ← (1 - ΨΨ†) block, for orthonormal Ψ = `vectors`."""
    add_product(block, vectors, -gram(vectors, block))


def add_product(target: Array, vectors: Array, coefficients: Array) -> None:
    """target += vectors @ coefficients."""
    coefficients = coefficients.astype(vectors.dtype, copy=False)
    for_each_chunk(lambda rows: product(vectors[rows], coefficients, target[rows], add=True), *vectors.shape)


def combine(vectors: Array, coefficients: Array, overwrite: bool = False, rows: slice = slice(None)) -> Array:
    """vectors @ coefficients, in `rows`. With `overwrite`, a result of the same shape replaces `vectors`."""
    coefficients = np.ascontiguousarray(coefficients, vectors.dtype)
    in_place = overwrite and coefficients.shape[0] == coefficients.shape[1]
    out = vectors if in_place else aligned_empty((len(vectors), coefficients.shape[1]), vectors.dtype)
    source, target = vectors[rows], out[rows]

    def fill(chunk: slice) -> None:
        product(source[chunk].copy() if in_place else source[chunk], coefficients, target[chunk])

    for_each_chunk(fill, *source.shape)
    return out


def _threads_for(matrix: Array) -> int:
    return free_threads() if len(matrix) > _ONE_THREAD_UP_TO else 1


def eigh(matrix: Array) -> tuple[Array, Array]:
    """Of a Hermitian matrix given by its lower triangle."""
    with blas_threads(_threads_for(matrix)):
        return np.linalg.eigh(matrix)


def orthonormaliser(overlap: Array, cut: float) -> Array:
    """X with X† overlap X = 1, without the directions whose share of the overlap is under `cut`."""
    scale = 1 / np.sqrt(np.maximum(overlap.diagonal().real, 1e-300))
    overlap = overlap * scale * scale[:, None]
    try:
        factor = np.linalg.cholesky(overlap)
        smallest_pivot = factor.diagonal().real.min(initial=1) ** 2
        if smallest_pivot > CHOLESKY_MARGIN * cut:
            return scale[:, None] * adjoint(np.linalg.inv(factor))
    except np.linalg.LinAlgError:
        pass  # not positive definite, so some directions have to go
    shares, directions = eigh(overlap)
    kept = shares > cut
    return scale[:, None] * directions[:, kept] / np.sqrt(shares[kept])


def with_set_phases(columns: Array) -> Array:
    """The columns, each with the phase that gives it a positive overlap with one fixed random vector.

    Rounding decides an eigenvector's phase. States that start from noise in a basis of eigenvectors would depend on
    it, and so on the machine and the number of ranks.
    """
    overlaps = np.random.default_rng(0).standard_normal(len(columns)).astype(columns.dtype) @ columns
    return columns * np.where(overlaps == 0, 1, np.sign(overlaps).conj())


def hermitian(lower: Array) -> Array:
    """The whole matrix, from its lower triangle."""
    return np.tril(lower) + adjoint(np.tril(lower, -1))


def lowest_states(hamiltonian: Array, overlap: Array, count: int, cut: float) -> tuple[Array, Array]:
    """The lowest `count` solutions of H c = ε S c; fewer if S has lost rank."""
    with blas_threads(_threads_for(overlap)):
        basis = orthonormaliser(overlap, cut)
        levels, vectors = eigh(adjoint(basis) @ hermitian(hamiltonian) @ basis)
        return levels[:count], basis @ vectors[:, :count]
