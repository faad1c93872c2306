"""The preconditioner's part for open d and f shells."""

import numpy as np
import pytest
from ase import Atoms

from dcdft.api import plan_for
from dcdft.base.parallel.communicator import SERIAL
from dcdft.drivers.engine import Engine
from dcdft.scf.bands import atomic_orbitals
from dcdft.scf.shell_preconditioner import ShellPreconditioner
from helpers import needs_spms, random_values

pytestmark = [needs_spms, pytest.mark.filterwarnings("ignore:The cell is too small", "ignore:The mesh of k-points")]


def shells_of(element, kpoints=(1, 1, 1)):
    atoms = Atoms(element, [[0.3, 0.2, 0.1]], cell=[[4.6, 0, 0], [1.0, 4.6, 0], [0, 0.5, 4.6]], pbc=True)
    dft = {"accuracy": "low", "kpoints": list(kpoints)}
    engine = Engine(plan_for(atoms, {"pseudopotentials": {"library": "spms"}, "dft": dft}), SERIAL)
    hamiltonian, ions = engine.solver.fragments[-1].bands.hamiltonian, engine.solver.ions
    return ShellPreconditioner(hamiltonian.box, ions, hamiltonian.kpoint, hamiltonian.dtype), hamiltonian, ions


def applied(shells, block, depth):
    out = np.zeros_like(block)
    shells.add(block, out, np.full(block.shape[1], depth))
    return out


@pytest.mark.slow
@pytest.mark.parametrize(("element", "functions"), [("Ti", 5), ("Zn", 0), ("Si", 0)])
def test_only_an_open_d_shell_counts(element, functions):
    assert len(shells_of(element)[0]) == functions


@pytest.mark.slow
@pytest.mark.parametrize("kpoints", [(1, 1, 1), (1, 1, 3)])
def test_it_is_positive_and_hermitian_as_conjugate_gradients_need_and_lengthens_steps_along_the_shell(kpoints):
    shells, hamiltonian, ions = shells_of("Ti", kpoints)
    box, width = hamiltonian.box, hamiltonian.width
    block = random_values(0, (box.grid.size, width), hamiltonian.dtype)
    matrix = block.conj().T @ applied(shells, block, 0.1)
    assert np.allclose(matrix, matrix.conj().T, atol=1e-4 * abs(matrix).max())
    assert np.linalg.eigvalsh(matrix).min() > -1e-4 * abs(matrix).max()

    orbitals = atomic_orbitals(box, ions, np.arange(1), hamiltonian.kpoint, hamiltonian.dtype)
    orbitals /= np.linalg.norm(orbitals, axis=0)
    blocks = [np.repeat(orbital[:, None], width, axis=1) for orbital in orbitals.T]
    shallow, deep = (
        np.sort([np.vdot(each[:, 0], applied(shells, each, depth)[:, 0]).real for each in blocks]) for depth in (0.1, 2)
    )
    assert shallow[-5] > 1 > 10 * shallow[-6]  # 1/T is about 0.3 for a 3d orbital
    assert deep[-1] < 0.25 * shallow[-1]
