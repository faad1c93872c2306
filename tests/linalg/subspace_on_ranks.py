"""Run under mpiexec by test_spread_subspace.py. With the argument "scalapack", it tests that library."""

import sys
from unittest.mock import patch

import numpy as np
from scipy.linalg import eigh

from dcdft.base.parallel.communicator import SERIAL, world
from dcdft.linalg import scalapack, subspace
from dcdft.linalg.alignment import alignment, polar_factor, shared_alignment, shared_polar_factor
from dcdft.linalg.eigensolvers import rayleigh_ritz
from dcdft.linalg.spread import Spread
from dcdft.linalg.subspace import lowest_states
from helpers import random_values

SIZE, COUNT, CUT = 300, 170, 1e-6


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


def check_spread_rayleigh_ritz(dtype, points):
    """With few points for each rank, the rotation comes a panel at a time."""
    vectors, spread = random_values(0, (points, SIZE), dtype), Spread(comm, points)
    energies = np.linspace(-1, 1, points)[:, None]
    expected = eigh(vectors.conj().T @ (energies * vectors), vectors.conj().T @ vectors, eigvals_only=True)
    with patch.object(subspace, "PRODUCT_PANEL", 70):
        levels, mine = rayleigh_ritz(Diagonal(energies[spread.rows], spread), vectors[spread.rows].copy(), COUNT)
    found = spread.whole(mine)
    assert np.allclose(levels, expected[:COUNT])
    assert np.allclose(found.conj().T @ found, np.eye(COUNT), atol=1e-8)
    assert np.allclose(found.conj().T @ (energies * found), np.diag(levels), atol=1e-8)


def check_shared_rotations(source, target):
    mine = comm.share(len(source))
    for shared, whole in (shared_polar_factor, polar_factor), (shared_alignment, alignment):
        with patch.object(subspace, "PRODUCT_PANEL", 70):
            turned = shared(source[mine], target[mine], comm)(source[mine])
        assert np.allclose(turned, source[mine] @ whole(source.conj().T @ target), atol=1e-8)


class Diagonal:
    width, team = 8, SERIAL

    def __init__(self, energies, spread):
        self.energies, self.spread, self.ranks = energies, spread, spread.comm

    def apply_alone(self, vectors):
        return self.energies * vectors


comm = world()
with_library = sys.argv[1:] == ["scalapack"]
if with_library and not scalapack.is_usable(comm):
    print("no library")
    sys.exit()
for dtype in (float, complex):
    basis, energies = random_values(0, (2 * SIZE, SIZE), dtype), np.linspace(-1, 1, 2 * SIZE)[:, None]
    hamiltonian, overlap = basis.conj().T @ (energies * basis), basis.conj().T @ basis
    if with_library:
        overlap = np.eye(SIZE)
        levels, vectors = with_scattered_rows(hamiltonian)
    else:
        levels, vectors = lowest_states(np.tril(hamiltonian), overlap, COUNT, CUT, comm)
    check_solution(hamiltonian, overlap, levels, vectors)
    assert np.allclose(levels, eigh(hamiltonian, overlap, eigvals_only=True)[:COUNT])

    for points in 2 * SIZE, 4 * SIZE:
        check_spread_rayleigh_ritz(dtype, points)

    for counts in (SIZE, COUNT), (COUNT, SIZE):
        check_shared_rotations(*(random_values(count, (2 * SIZE, count), dtype) / SIZE**0.5 for count in counts))

    basis[:, -1] = basis[:, 0]  # the overlap loses rank
    hamiltonian, overlap = basis.conj().T @ (energies * basis), basis.conj().T @ basis
    check_solution(hamiltonian, overlap, *lowest_states(hamiltonian, overlap, COUNT, CUT, comm))
print("passed")
