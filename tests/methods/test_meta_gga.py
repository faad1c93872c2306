"""A meta-GGA in whole calculations. tests/terms checks its potential, forces and stress by finite differences."""

import numpy as np
import pytest
from ase.build import bulk

from dcdft.api import plan_for
from dcdft.errors import InputError
from dcdft.grids.grid import Grid
from dcdft.grids.kinetic import Kinetic
from dcdft.grids.weighted_kinetic import kinetic_density, quarter_laplacian
from dcdft.methods.recombined.basis import schedule
from dcdft.xc import libxc
from helpers import (
    call_json,
    chain,
    converge,
    engine_for,
    merged,
    overrides,
    run_json,
    skewed,
    solve,
    write_input,
)

pytestmark = [
    pytest.mark.skipif(not libxc.is_available(), reason="needs the libxc extra"),
    pytest.mark.filterwarnings("ignore:The cell is too small", "ignore:.*was made for"),
]
TIGHT = {"dft": {"xc": "r2scan", "precision": "double", "stress": True}, "scf": {"tolerance": 1e-6}}


def test_tau_of_two_bloch_waves():
    grid = Grid(np.array([[0.3, 0, 0], [0.1, 0.3, 0], [0, -0.1, 0.3]]), (12, 12, 12), (True,) * 3, order=24)
    kpoint, fractions = np.array([0.25, 0, -0.1]), np.indices(grid.shape).reshape(3, -1).T / 12
    orders = kpoint + np.array([[1, 0, 0], [0, -1, 1]])
    waves = np.exp(2j * np.pi * fractions @ orders.T) * [1, 0.5]
    expected = (abs(waves @ (2 * np.pi * orders @ np.linalg.inv(grid.cell).T)) ** 2).sum(axis=1) / 2
    orbital = waves.sum(axis=1, keepdims=True)
    t = kinetic_density(Kinetic(grid, kpoint, complex), orbital, np.array([grid.dv]))
    assert np.allclose((t + quarter_laplacian(grid, abs(orbital.reshape(1, *grid.shape)) ** 2)).ravel(), expected)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("atoms", "dft", "counts"),
    [
        (chain(2), {"grid": [16, 8, 8]}, [2, 2, 1]),
        (skewed(), {"kpoints": [1, 1, 3], "grid": [12, 10, 10]}, [2, 1, 1]),
    ],
    ids=["orthogonal", "skewed, with k-points"],
)
def test_a_complete_recombined_basis_gives_the_undivided_result(atoms, dft, counts, monkeypatch):
    monkeypatch.setattr(schedule, "_MOST_STEPS", 45)  # the usual limit would cut the skewed basis off short
    tables = merged(TIGHT, {"dft": dft})
    whole, divided = solve(atoms, **tables), solve(atoms, domains={"counts": counts, "basis_error": 1e-6}, **tables)
    assert divided.free_energy == pytest.approx(whole.free_energy, abs=1e-3)
    assert np.allclose(divided.forces, whole.forces, atol=5e-3)
    assert np.allclose(divided.stress, whole.stress, atol=2e-4)


@pytest.mark.slow
def test_symmetry_changes_nothing():
    atoms, tables = bulk("Si", a=5.43), merged(TIGHT, {"dft": {"kpoints": [3, 3, 3], "accuracy": "low"}})
    atoms.positions[1] += 0.05
    reduced = engine_for(atoms, **tables)
    found, expected = converge(reduced), solve(atoms, **merged(tables, {"dft": {"symmetry": False}}))
    assert len(reduced.solver.reduction.operations) > 1
    assert found.free_energy == pytest.approx(expected.free_energy, abs=1e-4)
    assert np.allclose(found.forces, expected.forces, atol=1e-3)
    assert np.allclose(found.stress, expected.stress, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("counts", [[1, 1, 1], [2, 1, 1]], ids=["undivided", "recombined"])
def test_dynamics_restarted_on_two_ranks_goes_on_as_it_would_have(counts):
    tables = {"dft": {"xc": "r2scan", "precision": "double", "grid": [16, 8, 8]}, "domains": {"counts": counts}}
    path = write_input(chain(2), md={"temperature": 600, "seed": 1}, **tables)
    expected = call_json("md", path, "-o", "whole.out", *overrides("md.steps=7"))
    call_json("md", path, *overrides("md.steps=5"))
    found = run_json("md", path, "--restart", *overrides("md.steps=7"), ranks=2)
    assert found["free_energy"] == pytest.approx(expected["free_energy"], abs=1e-5)
    assert np.allclose(found["forces"], expected["forces"], atol=1e-4)


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"domains": {"counts": [2, 1, 1], "method": "lean"}}, "meta-GGA.*lean"),
        ({"domains": {"counts": [2, 1, 1], "method": "plain"}}, "meta-GGA.*plain"),
        ({"dft": {"method": "orbital-free"}}, "orbital-free.*R2SCAN"),
        ({"embed": {"coupling": "quantum", "atoms": [1]}}, "meta-GGA.*quantum"),
    ],
)
def test_methods_without_the_whole_systems_orbitals_are_refused(tables, message):
    with pytest.raises(InputError, match=message):
        plan_for(bulk("Al", cubic=True) * (2, 2, 2), merged({"dft": {"xc": "r2scan"}}, tables))
