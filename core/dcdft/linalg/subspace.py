"""The subspace problem H c = ε S c, solved by several ranks together.

With S = L L†, it becomes the ordinary eigenproblem of L⁻¹ H L⁻†. The ranks share the columns of that matrix, and of the
way back, c = L⁻† y. ScaLAPACK diagonalises it where it is installed and the matrix is large; otherwise one rank does.
"""

import numpy as np
from scipy.linalg import cholesky, get_blas_funcs, solve_triangular

from dcdft.base.arrays import Array
from dcdft.base.parallel.communicator import Communicator
from dcdft.base.parallel.threads import blas_threads, free_threads
from dcdft.linalg import dense, lapack, scalapack

_SHARED_FROM = 128  # rows; a smaller problem takes a few milliseconds
# Below these, ScaLAPACK's many short messages are taken to cost what it gains.
_SCALAPACK_ROWS, _SCALAPACK_RANKS = 1000, 4


def lowest_states(
    hamiltonian: Array, overlap: Array, count: int, cut: float, comm: Communicator
) -> tuple[Array, Array]:
    """`dense.lowest_states`, with the very same result on all ranks. Each of them gives the whole matrices."""
    count = min(count, len(overlap))
    if comm.size > 1 and len(overlap) >= _SHARED_FROM and count >= comm.size:
        with blas_threads(free_threads()):
            factor = _safe_factor(overlap, cut)
            if not comm.total(factor is None):
                assert factor is not None
                levels, vectors = _lowest_eigenstates(_reduced(hamiltonian, factor, comm), count, comm)
                mine = _solved(factor, vectors[:, comm.share(count)], adjoint=True)
                return levels, _joined_as_rows(mine, count, comm).T
    return comm.broadcast(dense.lowest_states(hamiltonian, overlap, count, cut))


def _safe_factor(overlap: Array, cut: float) -> Array | None:
    """L, unless the vectors are so nearly dependent that some directions may have to go."""
    try:
        factor = cholesky(overlap, lower=True, check_finite=False)
    except np.linalg.LinAlgError:
        return None
    pivots = factor.diagonal().real ** 2 / overlap.diagonal().real
    return factor if pivots.min() > dense.CHOLESKY_MARGIN * cut else None


def _solved(factor: Array, columns: Array, adjoint: bool = False) -> Array:
    """L⁻¹ columns, or L⁻† columns."""
    return solve_triangular(factor, columns, trans="C" if adjoint else "N", lower=True, check_finite=False)


def _joined_as_rows(mine: Array, count: int, comm: Communicator) -> Array:
    """The transpose of a matrix with `count` columns, from each rank's share of those."""
    rows = np.empty((count, len(mine)), mine.dtype)
    rows[comm.share(count)] = mine.T
    comm.join_rows(rows)
    return rows


def _reduced(hamiltonian: Array, factor: Array, comm: Communicator) -> Array:
    """L⁻¹ H L⁻†, from the lower triangle of H."""
    size, mine = len(factor), comm.share(len(factor))
    unit_vectors = np.eye(size, mine.stop - mine.start, -mine.start, factor.dtype)
    hermitian_product = get_blas_funcs("hemm" if factor.dtype.kind == "c" else "symm", [factor])
    images = hermitian_product(1.0, hamiltonian, _solved(factor, unit_vectors, adjoint=True), lower=True)
    return _joined_as_rows(_solved(factor, images).conj(), size, comm)


def _lowest_eigenstates(matrix: Array, count: int, comm: Communicator) -> tuple[Array, Array]:
    """The matrix may be overwritten."""
    worthwhile = len(matrix) >= _SCALAPACK_ROWS and comm.size >= _SCALAPACK_RANKS
    if worthwhile and scalapack.is_usable(comm) and (found := scalapack.lowest_eigenstates(matrix, count, comm)):
        return found
    levels, vectors = lapack.lowest_eigenstates(matrix, count) if comm.rank == 0 else (np.zeros(0), np.zeros(0))
    return comm.broadcast((levels[:count], vectors))
