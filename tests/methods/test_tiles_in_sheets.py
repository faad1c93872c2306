"""Tiles in a sheet, whose buffers end within domains."""

import numpy as np
import pytest

from dcdft.api import plan_for
from helpers import (
    merged,
    rms,
    silicon,
    soft,
    solve,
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


def test_no_smearing_stands_for_a_narrow_gaussian():
    smeared = merged(TILED, {"dft": {"smearing": "gaussian", "smearing_width": 0.2}})
    assert plan_for(SHEET, soft(**TILED)).basis_occupier == plan_for(SHEET, soft(**smeared)).occupier


@pytest.mark.slow
def test_a_buffer_that_holds_everything_changes_nothing():
    atoms, smaller = silicon((2, 2, 1)), {"dft": {"grid": [20, 20, 10]}, "domains": {"counts": [2, 2, 1]}}
    tables = merged(WHOLE, smaller, {"dft": {"kpoints": [1, 1, 3], "stress": True}, "domains": {"basis_error": 0.002}})
    whole = solve(atoms, **tables)
    tiled = solve(atoms, **merged(tables, {"domains": {"tiles": [2, 2, 1], "tile_buffer": 9.0}}))
    assert tiled.free_energy == pytest.approx(whole.free_energy, abs=1e-3 * len(atoms))
    assert rms(tiled.forces - whole.forces) < 0.005
    assert np.allclose(tiled.stress, whole.stress, atol=3e-4)
