"""Ranks change nothing at the precision and tolerance that users get."""

import pytest

from dcdft.api import plan_for
from helpers import call_json, run_json, silicon, write_input
from same_state import assert_same_state

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:The cell is too small", "ignore:A grid spacing of")]
SHIFTED = {"kpoint_shift": [False, True, True]}
BAR = silicon((4, 1, 1))


@pytest.mark.parametrize(
    ("atoms", "dft", "domains"),
    [
        (BAR, SHIFTED, {"counts": [1, 1, 1]}),
        (BAR, SHIFTED, {"counts": [4, 1, 1]}),
        (BAR, SHIFTED, {"counts": [4, 1, 1], "tiles": [4, 1, 1], "tile_buffer": 5.4}),
        (silicon((6, 1, 1)), {"smearing": "none"}, {"counts": [6, 1, 1], "state_radius": 11.0}),
    ],
    ids=["conventional", "whole", "tiles", "localised"],
)
def test_two_ranks_give_what_one_does(atoms, dft, domains):
    path = write_input(atoms, dft=dft, domains=domains)
    plan = plan_for(path, {})
    assert plan.settings.dft.precision == "single"
    assert_same_state(call_json("scf", path, "-o", "one"), run_json("scf", path, ranks=2), plan)
