"""Run under mpiexec by test_spread_subspace.py. With the argument "scalapack", it tests that library."""

import sys

import numpy as np
from scipy.linalg import eigh

from dcdft.base.parallel.communicator import world
from dcdft.linalg import scalapack
from dcdft.linalg.subspace import lowest_states

SIZE, COUNT, CUT = 300, 170, 1e-6


def random_matrix(dtype):
    real, imaginary = np.random.default_rng(0).standard_normal((2, 2 * SIZE, SIZE))
    return real + 1j * imaginary if dtype is complex else real


def check_solution(hamiltonian, overlap, levels, vectors):
    assert np.allclose(hamiltonian @ vectors, overlap @ vectors * levels, atol=1e-8)
    assert np.allclose(vectors.conj().T @ overlap @ vectors, np.eye(COUNT), atol=1e-8)
    assert all(np.array_equal(vectors, theirs) for theirs in comm.gather_all(vectors))


def with_scattered_rows(matrix):
    """The last rank has none."""
    rows_of = [np.flatnonzero(np.arange(SIZE) // 7 % (comm.size - 1) == rank) for rank in range(comm.size)]
    mine = rows_of[comm.rank]
    alone, _ = scalapack.lowest_eigenstates(matrix[mine], rows_of, comm, 0)
    levels, rows = scalapack.lowest_eigenstates(matrix[mine], rows_of, comm, 1, alone[COUNT - 2 : COUNT].mean())
    assert np.allclose(alone, levels)
    vectors = np.zeros((SIZE, COUNT), matrix.dtype)
    vectors[mine] = rows
    return levels[:COUNT], comm.sum(vectors)


comm = world()
with_library = sys.argv[1:] == ["scalapack"]
if with_library and not scalapack.is_usable(comm):
    print("no library")
    sys.exit()
for dtype in (float, complex):
    basis, energies = random_matrix(dtype), np.linspace(-1, 1, 2 * SIZE)[:, None]
    hamiltonian, overlap = basis.conj().T @ (energies * basis), basis.conj().T @ basis
    if with_library:
        overlap = np.eye(SIZE)
        levels, vectors = with_scattered_rows(hamiltonian)
    else:
        levels, vectors = lowest_states(np.tril(hamiltonian), overlap, COUNT, CUT, comm)
    check_solution(hamiltonian, overlap, levels, vectors)
    assert np.allclose(levels, eigh(hamiltonian, overlap, eigvals_only=True)[:COUNT])

    basis[:, -1] = basis[:, 0]  # the overlap loses rank
    hamiltonian, overlap = basis.conj().T @ (energies * basis), basis.conj().T @ basis
    check_solution(hamiltonian, overlap, *lowest_states(hamiltonian, overlap, COUNT, CUT, comm))
print("passed")
