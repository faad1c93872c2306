"""The dipole of a periodic cell, by the Berry phase."""

from pathlib import Path

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from ase.io import read

from dcdft.base.units import BOHR
from dcdft.methods.cell_dipole import periodic_dipole
from dcdft.methods.recombined.localised import phases
from helpers import (
    assert_ranks_agree,
    call,
    converge,
    engine_for,
    merged,
    molecule,
    needs_spms,
    rattled,
    solve,
    write_input,
)

pytestmark = pytest.mark.filterwarnings("ignore:The cell is too small", "ignore:The density reaches")
TIGHT = {"dft": {"smearing_width": 0.02, "spacing": 0.4}, "scf": {"tolerance": 1e-5}}
SKEWED = [[13, 0, 0], [2.5, 13, 0], [-2, 1.5, 13]]


def boxed(cell, periodic=True):
    atoms = molecule()
    atoms.rotate(50, [1, 2, 3])
    atoms.cell, atoms.pbc = cell, periodic
    atoms.center()
    return atoms


@pytest.mark.slow
def test_a_molecule_has_the_dipole_that_it_has_in_the_open():
    alone, atoms = solve(boxed([11] * 3, False), True, **TIGHT), boxed([16] * 3)
    assert alone.cell_dipole is None and np.linalg.norm(alone.dipole) > 0.3
    atoms.translate(np.array([8.0, 0, -7.2]))  # across the cell's faces
    atoms.wrap()
    # Its images polarise it by about 1%.
    assert solve(atoms, True, **TIGHT).cell_dipole == pytest.approx(alone.dipole, abs=0.008)


@pytest.mark.parametrize(
    ("cell", "periodic", "system"), [([12] * 3, [True, False, True], {}), (SKEWED, True, {"magnetization": 2})]
)
def test_it_is_the_first_moment_of_a_density_that_keeps_off_the_faces(cell, periodic, system):
    engine = engine_for(boxed(cell, periodic), **merged(TIGHT, {"system": system}))
    found, ions, grid = converge(engine, True).cell_dipole, engine.terms.ions, engine.grid
    electrons = engine.last.solution.density.on_grid.sum(axis=0).ravel() * grid.dv
    moment = ions.valences @ ions.positions - np.indices(grid.shape).reshape(3, -1) @ electrons @ grid.steps
    assert found == pytest.approx(moment * BOHR, abs=0.003)


def test_a_charged_cell_carries_its_charge_along():
    ion = Atoms("H3", [[0, 0, 0], [0.9, 0, 0], [0.4, 0.8, 0.1]], cell=[5, 5, 5], pbc=True)
    tables = {"system": {"charge": 1, "units": "angstrom"}, "dft": {"grid": [12] * 3, "smearing_width": 0.1}}
    before, step = solve(ion, True, **tables).cell_dipole, np.array([2, -1, 3]) * 5 / 12
    assert before == pytest.approx(ion.positions.mean(axis=0), abs=0.1)
    ion.translate(step)
    assert solve(ion, True, **tables).cell_dipole == pytest.approx(before + step, abs=2e-3)


@pytest.mark.slow
@needs_spms
def test_the_born_charge_of_magnesium_oxide():
    atoms = bulk("MgO", "rocksalt", 4.21, cubic=True) * (1, 1, 2)
    atoms.positions[atoms.symbols == "Mg", 2] += 0.03
    tables = {"pseudopotentials": {"library": "spms"}, "dft": {"accuracy": "low", "smearing_width": 0.1}}
    assert solve(atoms, True, **tables).cell_dipole == pytest.approx([0, 0, 8 * 0.03 * 1.98], rel=0.03, abs=2e-3)


def polar_bar(count=6, radical=False):
    """Hydrogen molecules that are close enough to polarise each other, in a skewed cell."""
    atoms = Atoms("H2", [[1.1, 1.3, 1.5], [1.8, 1.9, 1.7]], cell=[3.2] * 3, pbc=True) * (count, 1, 1)
    atoms.set_cell(np.array([[1, 0, 0], [0, 1, 0], [0, 0.1, 1]]) @ atoms.cell.array, scale_atoms=True)
    atoms.positions[2:4] += [1.3, 0.3, 0]  # onto a face between two domains
    return rattled(atoms[: len(atoms) - radical], 0.1)


def bar_tables(solver, count=6, radical=False):
    domains = {"counts": [count, 1, 1], "solver": solver, "basis_error": 1e-5} if solver else {"counts": [1, 1, 1]}
    system = {"units": "angstrom"} | ({"magnetization": 1} if radical else {})
    return {"system": system, "dft": {"grid": [8 * count, 8, 8], "smearing_width": 0.1}, "domains": domains}


@pytest.mark.slow
@pytest.mark.parametrize(("count", "radical"), [(8, False), (2, True)])
def test_every_solver_gives_the_same_dipole(count, radical, monkeypatch):
    atoms = polar_bar(count, radical)
    exact = solve(atoms, True, **bar_tables(None, count, radical)).cell_dipole
    assert np.linalg.norm(exact) > 0.02
    for solver, tolerance in ("whole", 5e-4), ("localised", 2e-3):  # whose tails are cut off at 8 Å
        engine = engine_for(atoms, **bar_tables(solver, count, radical))
        result = engine.with_observables(converge(engine))
        assert result.from_terms["solver"] == solver
        assert result.cell_dipole == pytest.approx(exact, abs=tolerance)
    with monkeypatch.context() as patched:
        patched.delattr(phases, "dense_phase")
        by_series = periodic_dipole(engine.plan, engine.solver)
    monkeypatch.setattr(phases, "_MOST_POWERS", 0)
    assert periodic_dipole(engine.plan, engine.solver) == pytest.approx(by_series, abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("solver", [None, "whole", "localised"])
def test_frames_of_dynamics_have_the_dipole_of_their_geometry(solver):
    tables = merged(bar_tables(solver, 3), {"md": {"steps": 7, "temperature": 1000}, "run": {"frame_charges": True}})
    call("md", write_input(polar_bar(3), **tables))
    first, *_, last = read("run.out/trajectory.xyz", ":")
    exact = solve(last, True, **bar_tables(None, 3)).cell_dipole
    assert np.linalg.norm(exact - first.info["cell_dipole"]) > 0.005
    assert last.info["cell_dipole"] == pytest.approx(exact, abs=1e-3)


@pytest.mark.parametrize(
    ("radical", "tables"),
    [(True, {"dft": {"spin": False}}), (False, {"dft": {"kpoints": [1, 2, 1]}})],
    ids=["no gap", "k-points"],
)
def test_there_is_none_without_a_gap_or_off_gamma(radical, tables):
    assert solve(polar_bar(2, radical), True, **merged(bar_tables(None, 2), tables)).cell_dipole is None


@pytest.mark.slow
def test_ranks_give_the_same_dipole():
    assert_ranks_agree(Path(__file__).with_name("dipole_on_ranks.py"), 2)
