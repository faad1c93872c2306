"""Linear algebra on tall arrays (points, bands): products in the orbitals' precision, sums in float64."""

from collections.abc import Callable, Iterator

import numpy as np

from dcdft.base.arrays import Array
from dcdft.base.parallel.threads import blas_threads, even_slices, free_threads, map_slices, parallel_map
from dcdft.linalg.blocks import aligned_empty, as_real
from dcdft.linalg.narrow_products import overlaps, subtract_product

_ROWS = 4096  # per product: bounds both rounding error and scratch memory
_NARROW_UP_TO = 2048  # bytes in a row; the sums of wider ones would not stay in cache
_ONE_THREAD_UP_TO = 400  # rows of a matrix to diagonalise
CHOLESKY_MARGIN = 100  # times the cut. A pivot only bounds the smallest eigenvalue from above.


def wide_type(dtype: np.dtype) -> np.dtype:
    return np.promote_types(dtype, np.float64)


def adjoint(matrix: Array) -> Array:
    return matrix.conj().T if matrix.dtype.kind == "c" else matrix.T


def _chunks(rows: slice) -> Iterator[slice]:
    return (slice(start, min(start + _ROWS, rows.stop)) for start in range(rows.start, rows.stop, _ROWS))


def for_each_chunk(function: Callable[[slice], object], length: int) -> None:
    """function(rows) for all of range(length), on all threads, in pieces that stay in cache."""
    parallel_map(lambda part: [function(chunk) for chunk in _chunks(part)], even_slices(length))


def _summed(product: Callable[[slice], Array], length: int, shape: tuple[int, int], dtype: np.dtype) -> Array:
    """Σ product(rows) over all chunks of rows, in double precision."""

    def partial(rows: slice) -> Array:
        total = np.zeros(shape, wide_type(dtype))
        for chunk in _chunks(rows):
            total += product(chunk)
        return total

    first, *rest = parallel_map(partial, even_slices(length))
    return sum(rest, first)


def gram(left: Array, right: Array) -> Array:
    """left† right, in double precision."""
    shape = left.shape[1], right.shape[1]
    return _summed(lambda rows: adjoint(left[rows]) @ right[rows], len(left), shape, left.dtype)


def _narrow_gram(left: Array, right: Array, lower: bool) -> Array:
    """`gram` for contiguous arrays, by the compiled kernel. That sees a complex column as two real ones."""
    first, second = as_real(left), as_real(right)
    shape = first.shape[1], second.shape[1]
    total = _summed(lambda rows: overlaps(first[rows], second[rows], lower), len(left), shape, first.dtype)
    if left.dtype.kind != "c":
        return total
    return total[::2, ::2] + total[1::2, 1::2] + 1j * (total[::2, 1::2] - total[1::2, ::2])


def hermitian_gram(left: Array, right: Array) -> Array:
    """`gram`, for a result that is known to be Hermitian, so that one triangle is enough."""
    contiguous = left.flags.c_contiguous and right.flags.c_contiguous and left.dtype == right.dtype
    if contiguous and 0 < left[:1].nbytes <= _NARROW_UP_TO:
        return hermitian(_narrow_gram(left, right, lower=True))
    return gram(left, right)


def project_out(vectors: Array, block: Array) -> None:
    """block ← (1 - ΨΨ†) block, for one block and orthonormal, contiguous Ψ = `vectors`."""
    subtract_combination(block, vectors, block_overlaps(vectors, block))


def block_overlaps(vectors: Array, block: Array) -> Array:
    """`gram` of contiguous vectors with one block."""
    return _narrow_gram(vectors, block, lower=False)


def subtract_combination(block: Array, vectors: Array, coefficients: Array) -> None:
    """block -= vectors @ coefficients, for one block and contiguous vectors."""
    coefficients = coefficients.astype(block.dtype)
    if block.dtype.kind == "c":  # a row for each band's real part, and one for its imaginary part
        coefficients = np.stack([coefficients, 1j * coefficients], axis=1).reshape(-1, block.shape[1])
    target, bands, coefficients = as_real(block), as_real(vectors), as_real(np.ascontiguousarray(coefficients))
    map_slices(lambda rows: subtract_product(target[rows], bands[rows], coefficients), len(block), bands.size)


def add_product(target: Array, vectors: Array, coefficients: Array) -> None:
    """target += vectors @ coefficients."""
    coefficients = np.ascontiguousarray(coefficients, vectors.dtype)

    def add(chunk: slice) -> None:
        target[chunk] += vectors[chunk] @ coefficients

    for_each_chunk(add, len(vectors))


def combine(vectors: Array, coefficients: Array, overwrite: bool = False, rows: slice = slice(None)) -> Array:
    """vectors @ coefficients, in `rows`. With `overwrite`, a result of the same shape replaces `vectors`."""
    coefficients = np.ascontiguousarray(coefficients, vectors.dtype)
    in_place = overwrite and coefficients.shape[0] == coefficients.shape[1]
    out = vectors if in_place else aligned_empty((len(vectors), coefficients.shape[1]), vectors.dtype)
    for_each_chunk(lambda chunk: np.matmul(vectors[rows][chunk], coefficients, out=out[rows][chunk]), len(out[rows]))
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


def hermitian(lower: Array) -> Array:
    """The whole matrix, from its lower triangle."""
    return np.tril(lower) + adjoint(np.tril(lower, -1))


def lowest_states(hamiltonian: Array, overlap: Array, count: int, cut: float) -> tuple[Array, Array]:
    """The lowest `count` solutions of H c = ε S c; fewer if S has lost rank."""
    with blas_threads(_threads_for(overlap)):
        basis = orthonormaliser(overlap, cut)
        levels, vectors = eigh(adjoint(basis) @ hermitian(hamiltonian) @ basis)
        return levels[:count], basis @ vectors[:, :count]
