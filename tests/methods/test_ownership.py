"""How domains are shared among ranks."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from dcdft.base.parallel.mesh import arrangement
from dcdft.methods.ownership import assign_by_cost, team_sizes


@given(st.tuples(*[st.integers(1, 6)] * 3), st.integers(1, 12), st.integers(0, 99))
def test_ranks_get_near_equal_costs(shape, ranks, seed):
    places, counts = np.argwhere(np.ones(shape)), arrangement(ranks, shape)
    costs = np.random.default_rng(seed).uniform(0, 100, len(places))
    loads = np.bincount(assign_by_cost(places, costs, counts), costs, ranks)
    assert len(loads) == np.prod(counts) == ranks
    assert loads.max() <= costs.sum() / ranks + 2 * costs.max()


def test_spare_ranks_join_the_dearest_domains():
    assert team_sizes(np.array([1.0, 4.0, 2.0]), 7).tolist() == [1, 4, 2]
