import numpy as np
import pytest

from dcdft.plan.run_time import CostModel


@pytest.mark.parametrize("length", [1300.0, 2050.0, 4100.0])
def test_a_long_bar_is_divided_into_equal_tiles_like_those_of_a_short_one(length):
    def core_and_tile(length):
        model = CostModel(np.array([length, 10.3, 10.3]), 0.56, 1.7 * length, 18.0, 2.2, dynamics=True)
        counts = model.best_counts("recombined", 3.6, (True, False, False), must_divide=False)
        return length / counts[0], counts[0] / model.best_tiles(counts)[0]

    core, domains_in_tile = core_and_tile(length)
    assert core == pytest.approx(core_and_tile(410.0)[0], rel=0.2)  # the step between the widths that are tried
    assert domains_in_tile.is_integer()
