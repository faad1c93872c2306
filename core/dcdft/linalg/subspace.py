"""The subspace problem H c = ε S c, solved by ranks that each hold a share of the rows of H and S.

With S = L L†, it becomes the ordinary eigenproblem of L⁻¹ H L⁻†, and c = L⁻† y. Every rank applies L⁻† from the right
to its own rows, by substitution, and for that the rows of L pass by a panel at a time. The same step finds L itself.
"""

from collections.abc import Iterable

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from dcdft.base.arrays import Array
from dcdft.base.parallel.communicator import Communicator
from dcdft.base.parallel.threads import blas_threads, free_threads
from dcdft.linalg import dense
from dcdft.linalg.blocks import aligned_empty, column_blocks
from dcdft.linalg.dense import adjoint, combine, gram, hermitian, hermitian_gram
from dcdft.linalg.spread import Spread
from dcdft.linalg.spread_eigenstates import lowest_eigenstates, on_first_rank

_SHARED_FROM = 128  # rows; a smaller problem takes a few milliseconds
_FACTOR_PANEL = 128  # rows of L; every rank repeats the work within a panel
PRODUCT_PANEL = 512  # columns in a product with the tall vectors


def is_shared(size: int, count: int, comm: Communicator) -> bool:
    """Whether the ranks share a problem of this size, for so many states."""
    return comm.size > 1 and size >= _SHARED_FROM and min(count, size) >= comm.size


def is_large(bands: int, comm: Communicator) -> bool:
    """Whether ranks that hold rows of so many bands must do without whole matrices between them."""
    return bands > PRODUCT_PANEL and is_shared(bands, bands, comm)


def lowest_states(
    hamiltonian: Array, overlap: Array, count: int, cut: float, comm: Communicator
) -> tuple[Array, Array]:
    """`dense.lowest_states`, with the very same result on all ranks. Each of them gives the whole matrices."""
    if not is_shared(len(overlap), count, comm):
        return comm.broadcast(dense.lowest_states(hamiltonian, overlap, count, cut))
    mine = comm.share(len(overlap))
    levels, states = shared_states(hermitian(hamiltonian)[mine], overlap[mine], count, cut, comm)
    return levels, Spread(comm, len(levels)).whole(states).T


def projected_rows(vectors: Array, images: Iterable[tuple[slice, Array]], comm: Communicator) -> Array:
    """This rank's rows of a Hermitian Ψ†AΨ. The ranks hold rows of Ψ, and `images` yields AΨ for ranges of columns."""
    size = vectors.shape[1]
    mine = np.arange(size)[comm.share(size)]
    strip = np.empty((len(mine), size), dense.wide_type(vectors.dtype))
    for columns, applied in images:
        for part in column_blocks(applied.shape[1], PRODUCT_PANEL):
            first, last = columns.start + part.start, columns.start + part.stop
            pieces = [hermitian_gram(vectors[:, first:last], applied[:, part])]
            pieces += [gram(vectors[:, last:], applied[:, part])] if last < size else []
            lower = comm.sum(np.vstack(pieces))
            strip[mine >= first, first:last] = lower[mine[mine >= first] - first]
            within = (mine >= first) & (mine < last)
            strip[within, last:] = adjoint(lower[last - first :, mine[within] - first])
        del applied  # before the next is allocated
    return strip


def gram_rows(left: Array, right: Array, comm: Communicator) -> Array:
    """This rank's rows of left† right. The ranks hold rows of both."""
    mine = comm.share(left.shape[1])
    panels = column_blocks(right.shape[1], PRODUCT_PANEL)
    return np.hstack([comm.sum(gram(left, right[:, columns]))[mine].copy() for columns in panels])


def shared_states(
    hamiltonian: Array, overlap: Array, count: int, cut: float, comm: Communicator
) -> tuple[Array, Array]:
    """From this rank's rows of H and S to the levels, and its share of the states as rows, (states, size)."""
    by_rows, factor = Spread(comm, overlap.shape[1]), overlap.copy()
    with blas_threads(free_threads()):
        if not _factorise(factor, by_rows, cut):
            return _without_dependent_directions(hamiltonian, overlap, count, cut, by_rows)
        reduced = hamiltonian.copy()
        _divide_by_adjoint(reduced, factor, by_rows)
        reduced = np.ascontiguousarray(adjoint(by_rows.by_bands(reduced)[1]))
        _divide_by_adjoint(reduced, factor, by_rows)
        levels, vectors = lowest_eigenstates(reduced, np.arange(by_rows.length)[by_rows.rows], comm, count)
        states = np.ascontiguousarray(adjoint(by_rows.by_bands(vectors)[1]))
        _divide(states, factor, by_rows)
    return levels[:count], states.conj()


def rotated(vectors: Array, states: Array, by_states: Spread, points: int) -> Array:
    """Ψ c, from this rank's rows of Ψ, which has so many `points` in all, and its share of the `states`."""
    if vectors.shape[1] <= points // by_states.comm.size:  # all of c is then smaller than a second copy of Ψ
        return combine(vectors, by_states.whole(states.astype(vectors.dtype)).T, overwrite=True)
    return rotated_copy(vectors, states, by_states)


def rotated_copy(vectors: Array, states: Array, by_states: Spread) -> Array:
    """The same as a new array, for which c passes by a panel at a time."""
    states = states.astype(vectors.dtype)
    result = aligned_empty((len(vectors), by_states.length), vectors.dtype)
    for columns in column_blocks(by_states.length, PRODUCT_PANEL):
        result[:, columns] = combine(vectors, by_states.some_rows(states, columns).T)
    return result


def _factorise(rows: Array, spread: Spread, cut: float) -> bool:
    """Turn this rank's rows of S into those of L; unless the vectors are so nearly dependent that some must go."""
    for panel in column_blocks(spread.length, _FACTOR_PANEL):
        passing = spread.some_rows(rows[:, : panel.stop], panel)
        before, norms = passing[:, : panel.start], passing[:, panel].diagonal().real.copy()
        try:
            passing[:, panel] = cholesky(passing[:, panel] - before @ adjoint(before), lower=True, check_finite=False)
            is_safe = (passing[:, panel].diagonal().real ** 2 > dense.CHOLESKY_MARGIN * cut * norms).all()
        except np.linalg.LinAlgError:
            is_safe = False
        if spread.comm.total(not is_safe):
            return False
        _substitute(rows[max(panel.start - spread.rows.start, 0) :], passing, panel)
    return True


def _substitute(rows: Array, passing: Array, panel: slice) -> None:
    """One panel's columns of rows ← rows L⁻†, after those before it. `passing` has L's rows in the panel."""
    if len(rows):
        rest = rows[:, panel] - rows[:, : panel.start] @ adjoint(passing[:, : panel.start])
        rows[:, panel] = adjoint(solve_triangular(passing[:, panel], adjoint(rest), lower=True, check_finite=False))


def _divide_by_adjoint(rows: Array, factor: Array, spread: Spread) -> None:
    """rows ← rows L⁻†."""
    for panel in column_blocks(spread.length, _FACTOR_PANEL):
        _substitute(rows, spread.some_rows(factor[:, : panel.stop], panel), panel)


def _divide(rows: Array, factor: Array, spread: Spread) -> None:
    """rows ← rows L⁻¹."""
    for panel in reversed(column_blocks(spread.length, _FACTOR_PANEL)):
        passing = spread.some_rows(factor[:, : panel.stop], panel)
        rows[:, panel] = solve_triangular(passing[:, panel], rows[:, panel].T, "T", lower=True, check_finite=False).T
        rows[:, : panel.start] -= rows[:, panel] @ passing[:, : panel.start]


def _without_dependent_directions(
    hamiltonian: Array, overlap: Array, count: int, cut: float, spread: Spread
) -> tuple[Array, Array]:
    """This is rare, so the first rank does it."""
    comm, outgoing = spread.comm, {}
    rows_of = [np.arange(spread.length)[comm.share(spread.length, rank)] for rank in range(comm.size)]
    hamiltonian, overlap = (on_first_rank(strip, rows_of, comm) for strip in (hamiltonian, overlap))
    if comm.rank == 0:
        levels, vectors = dense.lowest_states(hamiltonian, overlap, count, cut)
        outgoing = {rank: (levels, vectors.T[comm.share(len(levels), rank)]) for rank in range(comm.size)}
    return comm.swap(outgoing, [0])[0]
