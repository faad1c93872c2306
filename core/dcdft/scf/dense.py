"""Linear algebra on tall arrays (points, bands): products in the orbitals' precision, sums in float64."""

from collections.abc import Iterator

import numpy as np

from dcdft.arrays import Array
from dcdft.parallel.threads import blas_threads, even_slices, free_threads, parallel_map

_ROWS = 4096  # per product: bounds both rounding error and scratch memory


def wide_type(dtype: np.dtype) -> np.dtype:
    return np.promote_types(dtype, np.float64)


def adjoint(matrix: Array) -> Array:
    return matrix.conj().T if matrix.dtype.kind == "c" else matrix.T


def _chunks(rows: slice) -> Iterator[slice]:
    return (slice(start, min(start + _ROWS, rows.stop)) for start in range(rows.start, rows.stop, _ROWS))


def gram(left: Array, right: Array) -> Array:
    """left† right, in double precision."""

    def partial(rows: slice) -> Array:
        total = np.zeros((left.shape[1], right.shape[1]), wide_type(left.dtype))
        for chunk in _chunks(rows):
            total += adjoint(left[chunk]) @ right[chunk]
        return total

    first, *rest = parallel_map(partial, even_slices(len(left)))
    return sum(rest, first)


def combine(vectors: Array, coefficients: Array, overwrite: bool = False, rows: slice = slice(None)) -> Array:
    """vectors @ coefficients, in `rows`. With `overwrite`, a result of the same shape replaces `vectors`."""
    coefficients = np.ascontiguousarray(coefficients, vectors.dtype)
    in_place = overwrite and coefficients.shape[0] == coefficients.shape[1]
    out = vectors if in_place else np.empty((len(vectors), coefficients.shape[1]), vectors.dtype)

    def partial(part: slice) -> None:
        for chunk in _chunks(part):
            np.matmul(vectors[rows][chunk], coefficients, out=out[rows][chunk])

    parallel_map(partial, even_slices(len(vectors[rows])))
    return out


def eigh(matrix: Array) -> tuple[Array, Array]:
    """Of a Hermitian matrix given by its lower triangle."""
    with blas_threads(free_threads() if len(matrix) > 400 else 1):
        return np.linalg.eigh(matrix)


def orthonormaliser(overlap: Array, cut: float) -> Array:
    """X with X† overlap X = 1, without the directions whose share of the overlap is under `cut`."""
    scale = 1 / np.sqrt(np.maximum(overlap.diagonal().real, 1e-300))
    overlap = overlap * scale * scale[:, None]
    try:
        factor = np.linalg.cholesky(overlap)
        if factor.diagonal().real.min(initial=1) ** 2 > 100 * cut:
            return scale[:, None] * adjoint(np.linalg.inv(factor))
    except np.linalg.LinAlgError:
        pass
    shares, directions = eigh(overlap)
    kept = shares > cut
    return scale[:, None] * directions[:, kept] / np.sqrt(shares[kept])


def hermitian(lower: Array) -> Array:
    return np.tril(lower) + adjoint(np.tril(lower, -1))


def lowest_states(hamiltonian: Array, overlap: Array, count: int, cut: float) -> tuple[Array, Array]:
    """The lowest `count` solutions of H c = ε S c; fewer if S has lost rank."""
    with blas_threads(free_threads() if len(overlap) > 400 else 1):
        basis = orthonormaliser(overlap, cut)
        levels, vectors = eigh(adjoint(basis) @ hermitian(hamiltonian) @ basis)
        return levels[:count], basis @ vectors[:, :count]
