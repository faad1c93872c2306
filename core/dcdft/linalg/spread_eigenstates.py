"""Eigenstates of a dense Hermitian matrix of which each rank holds some rows."""

import numpy as np

from dcdft.base.arrays import Array
from dcdft.base.parallel.communicator import Communicator
from dcdft.base.parallel.threads import blas_threads, free_threads
from dcdft.linalg import lapack, scalapack

# Below these, ScaLAPACK's many short messages are taken to cost what it gains.
_SCALAPACK_ROWS, _SCALAPACK_RANKS = 1000, 4


def lowest_eigenstates(
    strip: Array, rows: Array, comm: Communicator, count: int, highest: float = -np.inf
) -> tuple[Array, Array]:
    """`lapack.lowest_eigenstates`, from and to this rank's `rows`, which ascend. Its `strip` may be overwritten.

    ScaLAPACK does it if that is installed and the matrix is large. Otherwise the first rank does.
    """
    rows_of = comm.gather_all(rows)
    worthwhile = strip.shape[1] >= _SCALAPACK_ROWS and comm.size >= _SCALAPACK_RANKS
    if worthwhile and scalapack.is_usable(comm):
        found = scalapack.lowest_eigenstates(strip, rows_of, comm, count, highest)
        if found:
            return found
    matrix, outgoing = on_first_rank(strip, rows_of, comm), {}
    if comm.rank == 0:
        with blas_threads(free_threads()):
            levels, vectors = lapack.lowest_eigenstates(matrix, count, highest)
        outgoing = {rank: (levels, vectors[theirs]) for rank, theirs in enumerate(rows_of)}
    return comm.swap(outgoing, [0])[0]


def on_first_rank(strip: Array, rows_of: list[Array], comm: Communicator) -> Array:
    """The whole matrix. One strip travels at a time, so that it is not held twice."""
    if comm.size == 1:
        return strip
    size = strip.shape[1] if comm.rank == 0 else 0
    matrix = np.empty((size, size), strip.dtype)
    for rank, rows in enumerate(rows_of):
        received = comm.to_root(strip, rank)
        if comm.rank == 0:
            matrix[rows] = received
    return matrix
