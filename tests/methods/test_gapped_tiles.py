"""Tiles in a sheet of an insulator that asks for no smearing."""

from dataclasses import replace

import numpy as np
import pytest
from ase.build import bulk

import dcdft
from dcdft.api import plan_for
from dcdft.methods.recombined.tiles.buffer_end import kept_within, within_like_occupations
from helpers import (
    call_json,
    converge,
    engine_for,
    merged,
    rattled,
    rms,
    run,
    run_json,
    silicon,
    soft,
    solve,
    write_input,
)

SHEET = silicon((3, 3, 1))
WHOLE = {
    "dft": {"accuracy": "low", "grid": [30, 30, 10], "kpoint_shift": [False, False, True], "smearing": "none"},
    "domains": {"counts": [3, 3, 1], "tiles": [1, 1, 1], "tile_buffer": 4.0, "basis_error": 0.012},
}
TILED = merged(WHOLE, {"domains": {"tiles": [3, 3, 1]}})
# The sheet is thin and the buffer narrow, so that the tests are quick.
pytestmark = pytest.mark.filterwarnings(
    "ignore:.*Widen domains.tile_buffer", "ignore:A grid spacing of", "ignore:The cell is too small"
)


def test_the_end_of_a_buffer_keeps_or_drops_a_bond_whole():
    """Six sites in a row are bonded in pairs, and the buffer ends between the two of the second pair."""
    heights, bonds = np.arange(6) + 0.5, np.kron(np.eye(3), np.full((2, 2), 0.5))
    moments, distances = np.array([[np.diag(heights), np.diag(heights**2)]]), ((0.0, 1.0),)

    def occupations(moments):
        kept = kept_within(3.2, distances, moments).combinations
        return np.linalg.eigvalsh(kept.T @ bonds @ kept)

    assert occupations(moments) == pytest.approx([0, 0.5, 1])
    assert occupations(within_like_occupations(moments, bonds)) == pytest.approx([0, 0, 1, 1], abs=1e-6)


@pytest.mark.slow
def test_forces_are_closer_to_the_whole_solution_than_with_smearing_and_their_error_is_known():
    whole, gapped = solve(SHEET, **WHOLE), converge(engine_for(SHEET, **TILED), thorough=True)
    smeared = solve(SHEET, **merged(TILED, {"dft": {"smearing": "gaussian", "smearing_width": 0.2}}))
    error = rms(gapped.forces - whole.forces)
    assert error < 0.9 * rms(smeared.forces - whole.forces)
    assert 0.5 < gapped.dc_force_error / error < 2
    assert 0.5 < gapped.dc_error * len(SHEET) / (gapped.free_energy - whole.free_energy) < 2


@pytest.mark.slow
def test_a_buffer_that_holds_everything_changes_nothing():
    atoms, smaller = silicon((2, 2, 1)), {"dft": {"grid": [20, 20, 10]}, "domains": {"counts": [2, 2, 1]}}
    tables = merged(WHOLE, smaller, {"dft": {"kpoints": [1, 1, 3], "stress": True}, "domains": {"basis_error": 0.002}})
    whole = solve(atoms, **tables)
    tiled = solve(atoms, **merged(tables, {"domains": {"tiles": [2, 2, 1], "tile_buffer": 9.0}}))
    assert tiled.free_energy == pytest.approx(whole.free_energy, abs=1e-3 * len(atoms))
    assert rms(tiled.forces - whole.forces) < 0.005
    assert np.allclose(tiled.stress, whole.stress, atol=3e-4)


@pytest.mark.slow
def test_a_run_continues_on_other_ranks():
    """In single precision, rounding can move a function across a buffer's end, and the energy by 0.1 meV/atom."""
    path = write_input(SHEET, **merged(TILED, {"dft": {"precision": "double"}}))
    straight = call_json("scf", path, "-o", "straight")
    run("scf", path, "--set", "scf.tolerance=0.002", ranks=2)
    resumed = run_json("scf", path, "--restart")
    assert resumed["free_energy"] == pytest.approx(straight["free_energy"], abs=5e-3)
    assert rms(np.subtract(resumed["forces"], straight["forces"])) < 0.003


@pytest.mark.slow
def test_a_metal_gets_a_warning():
    atoms = rattled(bulk("Al", cubic=True) * (3, 3, 1))
    with pytest.warns(dcdft.DcdftWarning, match="rely on a gap"):
        solve(atoms, **merged(TILED, {"dft": {"grid": [24, 24, 8]}, "domains": {"tile_buffer": 3.2}}))


def test_low_accuracy_gets_a_finer_grid_and_basis_but_the_same_filter():
    def plan(accuracy, tiles):
        tables = soft(dft={"accuracy": accuracy, "smearing": "none"}, domains={"counts": [3, 3, 1], "tiles": tiles})
        return plan_for(silicon((9, 9, 1)), tables | {"pseudopotentials": {"library": "gth"}})

    whole, tiled = plan("low", [1, 1, 1]), plan("low", [3, 3, 1])
    assert tiled.grid.size > whole.grid.size
    assert tiled.basis_error < whole.basis_error
    assert tiled.filter_spacing == whole.filter_spacing
    assert not replace(tiled, dynamics=True).has_gapped_tiles
    assert plan("normal", [3, 3, 1]).grid.shape == plan("normal", [1, 1, 1]).grid.shape
