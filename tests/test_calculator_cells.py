"""The calculator in a cell that changes."""

import numpy as np
import pytest

import dcdft
from helpers import chain, soft

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore:The cell is too small", "ignore:The highest levels are partly filled"),
]
TIGHT = {"scf": {"tolerance": 1e-5}}


def strained(strain):
    atoms = chain(1)
    atoms.set_cell(atoms.cell @ (np.eye(3) + strain), scale_atoms=True)
    return atoms


def test_the_energy_does_not_depend_on_the_cells_before():
    tables = soft(dft={"spacing": 0.41}, **TIGHT)
    calculator, shear = dcdft.Calculator(**tables), np.diag([0.01, 0.01], 1)
    # The grid's points stay, grow in number, stay under a shear, and fall in number.
    for strain in 0 * np.eye(3), 0.01 * np.eye(3), 0.04 * np.eye(3), 0.04 * np.eye(3) + shear, -0.04 * np.eye(3):
        expected = dcdft.ground_state(strained(strain), **tables).free_energy
        assert calculator.get_potential_energy(strained(strain)) == pytest.approx(expected, abs=2e-5)


def test_a_strain_that_keeps_the_grid_starts_warm():
    calculator = dcdft.Calculator(**soft(dft={"spacing": 0.41}))
    calculator.get_potential_energy(chain(1))
    cold = calculator.result.iterations
    calculator.get_potential_energy(strained(0.001 * np.eye(3)))
    assert calculator.result.iterations < cold


@pytest.mark.filterwarnings("ignore:A grid spacing of")
def test_on_fixed_points_the_stress_is_the_slope_of_separate_runs():
    tables = soft(dft={"grid": [7, 7, 7], "spacing": 0.5, "stress": True, "precision": "double"}, **TIGHT)
    step = 0.001
    more, less = (dcdft.ground_state(strained(sign * step * np.eye(3)), **tables).free_energy for sign in (1, -1))
    virial = np.trace(dcdft.ground_state(chain(1), **tables).stress) * chain(1).get_volume()
    assert (more - less) / (2 * step) == pytest.approx(virial, abs=2e-3)
