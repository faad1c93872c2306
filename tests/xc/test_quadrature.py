"""Exchange and correlation in a vacuum: a fine patch near the atoms, and the plain grid beyond it."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from ase import Atoms

from dcdft.api import plan_for
from dcdft.drivers.engine import make_terms
from dcdft.terms.exchange_correlation import ExchangeCorrelation
from dcdft.terms.term import Density
from dcdft.xc import quadrature
from helpers import call_json, needs_spms, rms, run_json, soft, write_input

pytestmark = pytest.mark.filterwarnings("ignore:The cell is too small", "ignore:.*was made for")
SHAPES = {
    "molecule": ([12, 11, 11.5], False),
    "skewed slab": ([[3.4, 0.3, 0], [0.9, 3.3, 0], [0, 0, 16]], [True, True, False]),
}


def term_for(shape, xc, shift=0.0, precision="double"):
    """With a core density, on a doubled grid; and the spin densities of the unshifted free atoms."""
    cell, periodic = SHAPES[shape]
    atoms = Atoms("AlH", [[0, 0, 0], [1.0, 0.9, 0.8]], cell=cell, pbc=periodic)
    atoms.center()
    plan = plan_for(atoms, soft(dft={"xc": xc, "spin": True, "spacing": 0.3, "precision": precision}))
    plan = replace(plan, xc_shape=tuple(2 * n for n in plan.grid.shape))
    positions = plan.system.positions - plan.origin
    ions, shares = plan.ions_at(positions), np.array([[0.7, 0.5], [0.3, 0.5]])
    density = Density(np.array([ions.atomic_density(each) for each in shares]), np.zeros((2, 0)))
    members = make_terms(plan, positions + shift).members
    return next(term for term in members if isinstance(term, ExchangeCorrelation)), density


@pytest.mark.parametrize("xc", ["lda", "pbe"])
@pytest.mark.parametrize("shape", SHAPES)
def test_the_patches_give_what_the_whole_fine_grid_does(shape, xc, monkeypatch):
    def evaluated(count):
        term, density = term_for(shape, xc)
        found = term.evaluate(density)
        assert len(found.details) == count
        return found.energy, found.on_grid * density.on_grid, term.forces(density, found, False).on_atoms

    energy, weighted_potential, forces = evaluated(2)
    monkeypatch.setattr(quadrature, "_LARGEST_SHARE", 0)
    expected = evaluated(1)
    assert energy == pytest.approx(expected[0], abs=4e-6)
    assert rms(weighted_potential - expected[1]) < 2e-3 * rms(expected[1])
    assert np.allclose(forces, expected[2], atol=1e-6)


@pytest.mark.parametrize("shape", SHAPES)
def test_the_potential_and_the_forces_are_the_energys_derivatives(shape):
    random, (term, density) = np.random.default_rng(0), term_for(shape, "pbe")
    found = term.evaluate(density)
    change = replace(density, on_grid=density.on_grid * random.random((2, 1, 1, density.on_grid.shape[-1])))
    ends = [term.evaluate(density + step * change).energy for step in (-1e-5, 1e-5)]
    assert (ends[1] - ends[0]) / 2e-5 == pytest.approx(term.ions.grid.dot(found.on_grid, change.on_grid), rel=1e-6)

    direction = random.normal(size=(2, 3))
    ends = [term_for(shape, "pbe", step * direction)[0].evaluate(density).energy for step in (-1e-4, 1e-4)]
    forces = term.forces(density, found, False).on_atoms
    assert (ends[0] - ends[1]) / 2e-4 == pytest.approx(np.vdot(forces, direction), rel=1e-3)


@pytest.mark.parametrize("shape", SHAPES)
def test_a_fine_grid_in_single_precision_gives_the_same(shape):
    (single, density), (double, _) = term_for(shape, "pbe", precision="single"), term_for(shape, "pbe")
    found, expected = single.evaluate(density), double.evaluate(density)
    assert found.details[0].dtype == np.float32
    assert found.energy == pytest.approx(expected.energy, abs=1e-6)
    assert rms((found.on_grid - expected.on_grid) * density.on_grid) < 1e-5 * rms(expected.on_grid * density.on_grid)
    forces = single.forces(density, found, False).on_atoms, double.forces(density, expected, False).on_atoms
    assert np.allclose(*forces, atol=1e-6)


@pytest.mark.slow
@needs_spms
def test_ranks_change_nothing_although_the_patch_lies_off_their_blocks():
    atoms = Atoms("OH", [[1.7, 1.7, 4.2], [2.0, 1.9, 5.1]], cell=[3.5, 3.5, 14], pbc=[True, True, False])
    name = write_input(atoms, dft={"precision": "double", "spin": False}, scf={"tolerance": 1e-5})
    arguments = "scf", name, "--overwrite", "--set=pseudopotentials.library=spms"
    alone, shared = call_json(*arguments), run_json(*arguments, ranks=3)
    assert "doubled for xc" in Path("run.out/report.txt").read_text()
    assert shared["free_energy"] == pytest.approx(alone["free_energy"], abs=1e-5)
    assert np.allclose(shared["forces"], alone["forces"], atol=1e-3)
