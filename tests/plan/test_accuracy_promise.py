"""The grid that `dft.accuracy` chooses, against a much finer one, and the predictions behind that choice."""

from dataclasses import replace

import numpy as np
import pytest
from ase import Atoms, units
from ase.build import bulk

from dcdft.api import plan_for
from dcdft.base.parallel.communicator import SERIAL
from dcdft.base.units import BOHR, HARTREE
from dcdft.drivers.engine import Engine
from dcdft.drivers.restart import plan_record, saved_plan
from dcdft.grids.grid import Grid
from dcdft.grids.refinement import FEWEST_POINTS, Refinement, kept_by_doubling
from dcdft.pseudo import spms
from dcdft.pseudo.resolution import XcGrid, resolution_of
from helpers import chain, converge, soft

needs_spms = pytest.mark.skipif(not spms.installed_files(), reason="needs the spms extra")
pytestmark = pytest.mark.filterwarnings("ignore:The cell is too small")


def pair(element, side):
    return Atoms([element] * 2, scaled_positions=[[0.02, 0.05, 0.01], [0.55, 0.51, 0.47]], cell=[side] * 3, pbc=True)


def spms_plan(atoms, **dft):
    return plan_for(atoms, {"pseudopotentials": {"library": "spms"}, "dft": {"smearing_width": 0.5} | dft})


def solved(plan, **changes):
    return converge(Engine(replace(plan, **changes), SERIAL))


@pytest.mark.parametrize("points", [20, 60])
def test_the_predicted_loss_of_interpolation_is_the_real_one(points):
    grid, waves = Grid(np.eye(3), (20, 4, 4), (True,) * 3), 9
    coarse, fine = (np.cos(2 * np.pi * waves * np.arange(count) / count) for count in (20, 40))
    field = np.broadcast_to(coarse[:, None, None], (1, *grid.shape))
    amplitude = 2 * np.mean(Refinement(grid, (40, 4, 4), points).up(field)[0, :, 0, 0] * fine)
    assert 0.5 < amplitude < 0.99
    assert kept_by_doubling(np.array(2 * np.pi * waves / 20), points) == pytest.approx(amplitude)


# The causes: a sharp core density; a dense valence shell; an empty d shell; shells whose errors cancel in the atom.
@needs_spms
@pytest.mark.slow
@pytest.mark.parametrize(("element", "side"), [("Cl", 2.7), ("Co", 2.9), ("Al", 2.9), ("B", 2.6)])
def test_normal_accuracy_keeps_its_promise(element, side):
    plan = spms_plan(pair(element, side), stress=True)
    finer = spms_plan(pair(element, side), stress=True, spacing=0.75 * plan.filter_spacing * BOHR, order=32)
    found, expected = solved(plan), solved(finer, xc_shape=tuple(2 * n for n in finer.grid.shape))
    assert found.free_energy / 2 == pytest.approx(expected.free_energy / 2, abs=0.015)
    assert found.forces == pytest.approx(expected.forces, abs=0.025)
    assert found.stress == pytest.approx(expected.stress, abs=0.5 * units.GPa)


@needs_spms
@pytest.mark.slow
def test_the_atom_predicts_what_a_longer_interpolation_gains_in_a_crystal():
    plan = spms_plan(pair("Zn", 2.9), grid=[18] * 3)
    needs, spacing = resolution_of(plan.pseudopotentials["Zn"]), plan.grid.spacings.max()
    short, long = (solved(plan, xc_points=points).free_energy / 2 for points in (20, 60))
    errors = [needs.xc_error(spacing, XcGrid(2, points), gradients=True) * HARTREE for points in (20, 60)]
    assert long - short == pytest.approx(errors[0] - errors[1], rel=0.4)


@needs_spms
def test_only_a_dense_cell_pays_for_the_empty_shell():
    diamond, squeezed = spms_plan(bulk("Si", cubic=True)), spms_plan(pair("Si", 2.7))
    assert squeezed.filter_spacing < 0.85 * diamond.filter_spacing
    assert diamond.xc_shape == diamond.grid.shape


def test_a_checkpoint_keeps_its_interpolation_and_an_earlier_one_gets_the_shortest():
    record = plan_record(replace(plan_for(chain(1), soft()), xc_points=40))
    del record["embedding"]  # as a checkpoint leaves out what is None
    assert saved_plan(record).xc_points == 40
    del record["choices"]["xc_points"]
    assert saved_plan(record).xc_points == FEWEST_POINTS
