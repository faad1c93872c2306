"""The subspace problem H c = ε S c, solved by several ranks together.

With S = L L†, it becomes the ordinary eigenproblem of L⁻¹ H L⁻†. The ranks share the rows of that matrix, and the
states on the way back, c = L⁻† y.
"""

import numpy as np
from scipy.linalg import cholesky, get_blas_funcs, solve_triangular

from dcdft.base.arrays import Array
from dcdft.base.parallel.communicator import Communicator
from dcdft.base.parallel.threads import blas_threads, free_threads
from dcdft.linalg import dense
from dcdft.linalg.spread import Spread
from dcdft.linalg.spread_eigenstates import lowest_eigenstates

_SHARED_FROM = 128  # rows; a smaller problem takes a few milliseconds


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
                return _shared_states(hamiltonian, factor, count, comm)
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


def _shared_states(hamiltonian: Array, factor: Array, count: int, comm: Communicator) -> tuple[Array, Array]:
    by_rows, by_states = Spread(comm, len(factor)), Spread(comm, count)
    reduced, rows = _reduced(hamiltonian, factor, by_rows.rows), np.arange(len(factor))[by_rows.rows]
    levels, vectors = lowest_eigenstates(reduced, rows, comm, count)
    mine = _solved(factor, by_rows.by_bands(vectors)[1], adjoint=True)
    return levels[:count], by_states.whole(mine.T).T


def _reduced(hamiltonian: Array, factor: Array, mine: slice) -> Array:
    """Some rows of L⁻¹ H L⁻†, from the lower triangle of H."""
    unit_vectors = np.eye(len(factor), mine.stop - mine.start, -mine.start, factor.dtype)
    hermitian_product = get_blas_funcs("hemm" if factor.dtype.kind == "c" else "symm", [factor])
    images = hermitian_product(1.0, hamiltonian, _solved(factor, unit_vectors, adjoint=True), lower=True)
    return dense.adjoint(_solved(factor, images))
