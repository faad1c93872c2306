"""Ranks change nothing at the precision and tolerance that users get."""

import pytest

from dcdft.api import plan_for
from helpers import call_json, run_json, silicon, write_input
from same_state import assert_same_state

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:The cell is too small", "ignore:A grid spacing of")]
SHIFTED = {"kpoint_shift": [False, True, True]}
BAR, SHEET = silicon((4, 1, 1)), silicon((3, 3, 1))
THIN = {"accuracy": "low", "grid": [30, 30, 10], "kpoint_shift": [False, False, True], "smearing": "none"}


@pytest.mark.parametrize(
    ("atoms", "dft", "domains"),
    [
        (BAR, SHIFTED, {"counts": [1, 1, 1]}),
        (BAR, SHIFTED, {"counts": [4, 1, 1]}),
        (BAR, SHIFTED, {"counts": [4, 1, 1], "tiles": [4, 1, 1], "tile_buffer": 5.4}),
        (SHEET, THIN, {"counts": [3, 3, 1], "tiles": [3, 3, 1], "tile_buffer": 4.0}),
    ],
    ids=["conventional", "whole", "tiles", "tiles in a sheet"],
)
def test_two_ranks_give_what_one_does(atoms, dft, domains):
    path = write_input(atoms, dft=dft, domains=domains)
    plan = plan_for(path, {})
    assert plan.settings.dft.precision == "single"
    assert_same_state(call_json("scf", path, "-o", "one"), run_json("scf", path, ranks=2), plan)
