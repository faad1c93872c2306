"""States of a symmetry that the starting orbitals lack."""

import numpy as np
import pytest
from ase.build import bulk

import dcdft
from dcdft.base.parallel.communicator import SERIAL
from dcdft.linalg.block_matrix import BlockMatrix
from dcdft.linalg.eigensolvers import chebyshev, starting_states
from helpers import needs_spms


def test_a_guess_of_exact_higher_states_leads_to_the_lowest():
    levels = np.linspace(0, 4, 60)
    matrix = BlockMatrix({0: {0: np.diag(levels / 2)}}, SERIAL)
    _, vectors = starting_states(matrix, np.eye(60)[:, 6:18].copy(), 12)
    for _ in range(3):
        found, vectors, _ = chebyshev(matrix, vectors, np.full(12, 1e-3))
    assert np.allclose(found[:9], levels[:9], atol=1e-3)


def lithium_hydride(shaken, **tables):
    crystal = bulk("LiH", "rocksalt", a=4.01, cubic=True) * (2, 2, 1)
    crystal.rattle(0.003 * shaken, seed=1)
    return dcdft.ground_state(crystal, pseudopotentials={"library": "spms"}, dft={"accuracy": "low"}, **tables)


@needs_spms
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The cell is too small")
@pytest.mark.parametrize("eigensolver", ["cg", "chebyshev"])
def test_a_perfect_supercell_has_the_gap_of_a_shaken_one_and_feels_no_force(eigensolver):
    perfect, shaken = (lithium_hydride(each, scf={"eigensolver": eigensolver}) for each in (False, True))
    assert perfect.gap == pytest.approx(shaken.gap, abs=0.05)
    assert perfect.free_energy == pytest.approx(shaken.free_energy, abs=0.02)
    assert abs(perfect.forces).max() < 0.01
