import numpy as np
import pytest

from dcdft.model.gap_occupier import GapOccupier
from dcdft.model.occupations import Occupier

WIDTH = 0.01
BANDS = np.concatenate([np.linspace(-0.5, -0.05, 500), np.linspace(0.05, 0.5, 500)])


def filled(kind, levels, capacity, electrons):
    filling = kind("gaussian", WIDTH, (electrons,))([levels], [np.full(len(levels), capacity)], [0])
    return filling.fermi_levels[0], filling.occupations[0]


@pytest.mark.parametrize("miscount", [-0.002, 0.002])
def test_a_small_miscount_does_not_dope_an_insulator(miscount):
    assert abs(filled(Occupier, BANDS, 1 + miscount, 500)[0]) > 0.03
    level, occupations = filled(GapOccupier, BANDS, 1 + miscount, 500)
    assert abs(level) < 1e-3
    assert occupations.sum() * (1 + miscount) == pytest.approx(500)
    assert occupations == pytest.approx(1.0 * (BANDS < 0), abs=0.006)


def test_a_full_level_within_the_gap_stays_full():
    levels = np.concatenate([BANDS[:500], [0.0], BANDS[500:] + 0.02])
    level, occupations = filled(GapOccupier, levels, 1 + 1e-5, 501)
    assert 0.02 < level < 0.05
    assert occupations[500] == pytest.approx(1, abs=1e-4)


def test_a_band_that_is_partly_filled_stays_so():
    occupations = filled(GapOccupier, BANDS, 1.0, 480)[1]
    assert occupations.sum() == pytest.approx(480)
    assert occupations[0] > 0.989
    assert occupations[495] < 0.2
