"""Localised states, against the same basis solved whole."""

from dataclasses import replace

import numpy as np
import pytest
from ase import Atoms, units
from ase.build import bulk

import dcdft
from dcdft.api import plan_for
from dcdft.base.parallel.communicator import SERIAL
from dcdft.base.units import BOHR
from dcdft.drivers.born_oppenheimer import BornOppenheimer
from dcdft.drivers.engine import Engine
from dcdft.drivers.extended_states import extended_states
from dcdft.methods.recombined.localised import channel
from dcdft.methods.recombined.localised import solve as localised_solve
from dcdft.methods.recombined.localised.exchange import exchanged
from dcdft.methods.recombined.localised.start import first_states
from helpers import call_json, converge, engine_for, merged, rattled, rms, run, run_json, soft, solve, write_input

pytestmark = pytest.mark.filterwarnings("ignore:The cell is too small")


def molecules(*repeats):
    """One hydrogen molecule for each domain."""
    return rattled(Atoms("H2", [[1.1, 1.3, 1.5], [1.8, 1.9, 1.7]], cell=[3.2] * 3, pbc=True) * repeats, 0.1)


def tables_for(*counts, solver="localised", **domains):
    return {
        "system": {"units": "angstrom"},
        "dft": {"grid": [8 * n for n in counts], "smearing_width": 0.1},
        "domains": {"counts": list(counts), "solver": solver, "basis_error": 1e-4} | domains,
    }


def radical_bar():
    atoms = molecules(7, 1, 1)
    del atoms[5]
    return atoms


def skewed_sheet():
    atoms = molecules(5, 5, 1)
    atoms.set_cell(np.array([[1, 0, 0], [0.3, 1, 0], [0, 0.1, 1]]) @ atoms.cell.array, scale_atoms=True)
    return atoms


BAR, NARROW = molecules(8, 1, 1), {"state_radius": 6.5}
CASES = {
    "bar": (BAR, (8, 1, 1), {}),
    "radical": (radical_bar(), (7, 1, 1), {"system": {"magnetization": 1}}),
    "hubbard": (BAR, (8, 1, 1), {"hubbard": {"H": {"shell": "1s", "u": 1.5}}}),
    "skewed sheet": (skewed_sheet(), (5, 5, 1), {"dft": {"grid": [45, 48, 9]}, "domains": {"state_radius": 8.3}}),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*holds over")  # the bond overlaps each atom's 1s orbital
@pytest.mark.parametrize("case", CASES)
def test_forces_and_stress_are_the_energys_derivative_and_those_of_the_whole_solution(case):
    atoms, counts, more = CASES[case]
    more = merged(more, {"dft": {"stress": True, "precision": "double"}, "scf": {"tolerance": 1e-6}})
    engine = engine_for(atoms, **merged(tables_for(*counts, **NARROW), more))
    result, start, cell = converge(engine), engine.positions, engine.plan.system.cell
    assert result.from_terms["solver"] == "localised" and not engine.solver.parts[0].space.reach.is_complete
    whole = solve(atoms, **merged(tables_for(*counts, solver="whole"), more | {"domains": {}}))
    assert rms(result.forces - whole.forces) < 0.004
    assert result.free_energy == pytest.approx(whole.free_energy, abs=5e-4 * len(atoms))

    direction, ends = np.random.default_rng(0).normal(size=start.shape), []
    direction /= np.linalg.norm(direction)
    strain = np.array([[1, 0.4, -0.7], [0.4, -0.3, 0.5], [-0.7, 0.5, 0.6]]) / 50
    for step in -0.02, 0.02:
        scale = np.eye(3) + step * strain
        engine.move((start + step * direction) @ scale, cell @ scale)
        ends.append(converge(engine).free_energy)
    expected = (
        np.vdot(result.stress, strain) * abs(np.linalg.det(cell * BOHR)) - np.vdot(result.forces, direction) * BOHR
    )
    assert (ends[1] - ends[0]) / 0.04 == pytest.approx(expected, abs=2e-3)


def squeezed(counts):
    """Molecules so close that their states have long tails."""
    atoms = molecules(*counts)
    atoms.set_cell(atoms.cell.array * [[0.75], [1], [1]], scale_atoms=True)
    return atoms


@pytest.mark.slow
def test_the_error_falls_with_the_radius_and_is_estimated():
    atoms, counts = squeezed((12, 1, 1)), (12, 1, 1)
    whole = solve(atoms, **tables_for(*counts, solver="whole"))
    with pytest.warns(dcdft.DcdftWarning, match="Raise domains.state_radius"):
        narrow = solve(atoms, thorough=True, **tables_for(*counts, state_radius=2.0))
    wide = solve(atoms, thorough=True, **tables_for(*counts, state_radius=10.0))
    assert rms(wide.forces - whole.forces) < 0.1 * rms(narrow.forces - whole.forces)
    assert 0.4 < narrow.dc_error * len(atoms) / (narrow.free_energy - whole.free_energy) < 2.5
    assert 0.4 < narrow.dc_force_error / rms(narrow.forces - whole.forces) < 3


@pytest.mark.slow
def test_a_default_radius_is_widened_until_the_forces_keep_their_promise():
    atoms, counts = squeezed((12, 1, 1)), (12, 1, 1)
    widened = converge(Engine(replace(plan_for(atoms, soft(**tables_for(*counts))), state_radius=4.0), SERIAL))
    assert widened.from_terms["state_radius"] > 4.8
    assert rms(widened.forces - solve(atoms, **tables_for(*counts, solver="whole")).forces) < 0.01


@pytest.mark.slow
def test_a_start_that_fills_the_wrong_states_is_mended(monkeypatch):
    def misplaced(space, hamiltonian, count, bounds):
        """Two molecules lose their bonds, and two far from them get their next levels filled."""
        states = first_states(space, hamiltonian, count, bounds)
        whole = space.applied([states], np.eye(count))
        rest = np.eye(len(whole)) - whole @ whole.T
        cores = space.by_domain(np.eye(len(whole)), states.row_sizes)
        empty = [rest @ cores[i].T @ np.linalg.eigh(hamiltonian.own_block(i))[1][:, 1] for i in (4, 6)]
        empty = np.linalg.qr(np.transpose(empty))[0].astype(whole.dtype)
        states = exchanged(space, states, whole[:, :2], empty)
        assert states.column_sizes.tolist() == [0, 0, 1, 1, 2, 1, 2, 1]
        return states

    expected = solve(BAR, **tables_for(8, 1, 1, **NARROW))
    monkeypatch.setattr(channel, "first_states", misplaced)
    found = solve(BAR, **tables_for(8, 1, 1, **NARROW))
    assert found.from_terms["solver"] == "localised"
    assert found.free_energy == pytest.approx(expected.free_energy, abs=2e-3)


@pytest.mark.slow
def test_a_wide_reach_is_short_at_first_and_gives_the_same(monkeypatch):
    expected = solve(BAR, **tables_for(8, 1, 1, **NARROW))
    monkeypatch.setattr(localised_solve, "_COSTLY_STATES", 3)
    engine = engine_for(BAR, **tables_for(8, 1, 1, **NARROW))
    assert engine.solver.parts[0].space.radius * BOHR < 4
    found = converge(engine)
    assert found.from_terms["state_radius"] == pytest.approx(6.5)
    assert rms(found.forces - expected.forces) < 0.002


@pytest.mark.slow
@pytest.mark.parametrize("smearing", ["fermi-dirac", "gaussian"])
def test_a_metal_says_that_it_changes_the_solver(smearing):
    atoms = rattled(bulk("Al", cubic=True) * (5, 1, 1), 0.02)
    tables = {"dft": {"smearing": smearing, "smearing_width": 0.3, "grid": [50, 10, 10]}}
    with pytest.warns(dcdft.DcdftWarning, match="Localised states do not suit this system"):
        found = solve(atoms, **merged(tables_for(5, 1, 1), tables))
    assert found.from_terms["solver"] == "whole"
    assert rms(found.forces - solve(atoms, **merged(tables_for(5, 1, 1, solver="whole"), tables)).forces) < 0.005


@pytest.mark.slow
def test_a_bond_that_breaks_keeps_its_forces_right():
    atoms, tables = molecules(7, 1, 1), tables_for(7, 1, 1, **NARROW)
    atoms.set_cell([22.4, 6.4, 3.2])
    atoms.positions[6:8] = [[11.2, 2.7, 1.6], [11.2, 3.7, 1.6]]
    tables["dft"] = {"grid": [56, 16, 8], "smearing_width": 0.15}
    plan = plan_for(atoms, soft(**tables)).for_dynamics()
    surface, move = BornOppenheimer(Engine(plan, SERIAL), 4), np.zeros((len(atoms), 3))
    move[6:8, 1] = -0.09, 0.09
    with pytest.warns(dcdft.DcdftWarning, match="From here on it is solved whole"):
        for step in range(13):
            surface(plan.system.positions + step * move / BOHR, plan.system.cell)
            if step in (4, 8, 12):
                atoms.positions = surface.engine.positions * BOHR
                assert abs(surface.result.forces - solve(atoms, dft=tables["dft"]).forces).max() < 0.03
            assert step > 2 or surface.result.from_terms["solver"] == "localised"


@pytest.mark.slow
def test_states_follow_molecules_from_domain_to_domain_and_the_energy_holds():
    atoms = BAR.copy()
    del atoms[8:10]
    atoms.set_velocities(np.tile([0.06, 0, 0], (len(atoms), 1)) / units.fs)
    md = {"md": {"steps": 70, "timestep": 0.8}}
    localised = tables_for(8, 1, 1, state_radius=9.7)
    # A basis that is solved whole lags more than this one, so the reference is undivided and converged.
    undivided = localised | {"domains": {"counts": [1, 1, 1]}, "scf": {"tolerance": 1e-5}}
    found, expected = (
        np.array(call_json("md", write_input(atoms, name, **merged(tables, md)))["conserved_energies"])
        for name, tables in (("localised", localised), ("undivided", undivided))
    )
    assert np.ptp(found - expected) < 3e-4 * len(atoms)


@pytest.mark.slow
def test_dynamics_continues_on_other_ranks():
    atoms, counts, more = CASES["radical"]
    tight = {"dft": {"precision": "double"}, "scf": {"tolerance": 1e-5}, "md": {"steps": 5, "timestep": 0.5}}
    path = write_input(atoms, **merged(tables_for(*counts, **NARROW), more, tight))
    straight = call_json("md", path, "-o", "straight")
    run("md", path, "--set", "md.steps=4", ranks=2)
    resumed = run_json("md", path, "--restart")
    assert resumed["solver"] == "localised"
    assert np.allclose(resumed["total_energies"], straight["total_energies"], rtol=0, atol=2e-5 * len(atoms))
    assert rms(np.subtract(resumed["forces"], straight["forces"])) < 0.002


@pytest.mark.slow
@pytest.mark.parametrize("counts", [(2, 1, 1), (4, 4, 1)], ids=["more ranks than domains", "sheet"])
def test_three_ranks_give_what_one_does(counts):
    path = write_input(molecules(*counts), **tables_for(*counts, **NARROW))
    alone, shared = call_json("scf", path, "-o", "alone"), run_json("scf", path, ranks=3)
    assert shared["free_energy"] == pytest.approx(alone["free_energy"], abs=1e-3)


@pytest.mark.slow
def test_levels_are_found_afterwards():
    def levels(**domains):
        engine = engine_for(BAR, **tables_for(8, 1, 1, **domains))
        converge(engine)
        return extended_states(engine)[0].levels[:9]

    assert np.allclose(levels(**NARROW), levels(solver="whole"), atol=1e-3)


@pytest.mark.parametrize(
    ("tables", "cause"),
    [
        ({"dft": {"kpoints": [1, 2, 2]}}, "Γ point alone"),
        ({"system": {"charge": 1}}, "whole bands"),
        ({"domains": {"method": "lean"}}, "for recombined DC"),
        ({"domains": {"solver": "whole", "state_radius": 7}}, "is for localised states"),
    ],
)
def test_what_cannot_be_localised_is_refused(tables, cause):
    with pytest.raises(dcdft.InputError, match=cause):
        plan_for(BAR, soft(**merged(tables_for(8, 1, 1), tables)))


def test_a_large_insulator_is_localised_by_default_and_a_metal_is_not():
    tables = soft(dft={"smearing_width": 0.1})
    assert plan_for(molecules(18, 18, 18), tables).solver == "localised"
    assert plan_for(rattled(bulk("Al", cubic=True) * 11), tables).solver != "localised"


def test_low_accuracy_gets_a_finer_grid_and_basis_but_keeps_a_coarse_filter():
    def plan(accuracy, solver):
        tables = {"dft": {"accuracy": accuracy}, "domains": {"counts": [3, 3, 1], "solver": solver}}
        return plan_for(bulk("Si", cubic=True) * (9, 9, 1), tables)

    whole, localised = plan("low", "whole"), plan("low", "localised")
    assert localised.grid.size > whole.grid.size
    assert localised.basis_error < whole.basis_error
    assert 1.1 * localised.grid.spacings.max() < localised.filter_spacing <= whole.filter_spacing
    assert plan("normal", "localised").grid.shape == plan("normal", "whole").grid.shape
