"""The SCF must reach a minimum of the energy, and not only a small residual."""

import pytest
from ase import Atoms

from helpers import skewed, solve


def hydrogen_lattice(length, moment):
    atoms = Atoms("H2", [[0, 0, 0], [length / 2] * 3], cell=[length] * 3, pbc=True, magmoms=[moment, -moment])
    return solve(atoms, dft={"kpoints": [2, 2, 2], "grid": [12, 12, 12]}, scf={"tolerance": 1e-5, "max_iterations": 35})


@pytest.mark.filterwarnings("ignore:The cell is too small")
@pytest.mark.parametrize(("length", "poor", "good"), [(3.0, 1.0, 0.1), (3.8, 0.2, 1.0)], ids=["collapses", "grows"])
def test_a_poor_starting_moment_reaches_the_state_of_a_good_one(length, poor, good):
    expected = hydrogen_lattice(length, good).free_energy
    assert hydrogen_lattice(length, poor).free_energy == pytest.approx(expected, abs=1e-3)


@pytest.mark.filterwarnings("ignore:The cell is too small")
def test_a_loose_tolerance_does_not_stop_on_a_saddle_that_a_tight_one_leaves():
    loose, tight = (
        solve(skewed(), system={"magnetization": 2}, dft={"precision": "double"}, scf={"tolerance": tolerance})
        for tolerance in (1e-4, 2e-8)
    )
    assert loose.free_energy == pytest.approx(tight.free_energy, abs=1e-4)
