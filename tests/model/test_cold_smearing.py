import numpy as np
import pytest

from dcdft.model.occupations import Occupier

WIDTH = 0.01


def filled(levels, electrons):
    return Occupier("marzari-vanderbilt", WIDTH, (electrons,))([levels], [np.ones(len(levels))], [0])


def free_energy(levels, electrons):
    filling = filled(levels, electrons)
    return filling.occupations[0] @ levels + filling.entropy_term


def test_the_occupations_are_the_free_energys_derivative_by_the_levels():
    levels, direction = np.random.default_rng(0).normal(0, 0.03, (2, 40))
    slope = (free_energy(levels + 1e-4 * direction, 17) - free_energy(levels - 1e-4 * direction, 17)) / 2e-4
    assert slope == pytest.approx(filled(levels, 17).occupations[0] @ direction, abs=1e-6)


def test_the_slope_is_the_occupations():
    offsets, smear = np.linspace(-4, 4, 33) * WIDTH, Occupier("marzari-vanderbilt", WIDTH, (1,)).smear
    assert np.allclose((smear(offsets - 1e-7)[0] - smear(offsets + 1e-7)[0]) / 2e-7, smear(offsets)[2], atol=1e-5)
    assert smear(offsets)[0].min() >= 0 and smear(offsets)[0].max() > 1


def test_the_free_energy_has_no_error_of_second_order():
    levels = (np.arange(2000) + 0.5) / 2000 - 0.5
    assert free_energy(levels, 1000) == pytest.approx(levels[:1000].sum(), abs=1e-3)  # Gaussian smearing is 0.05 off


@pytest.mark.parametrize("gap", [0, 2, 5, 8, 30])
def test_the_electrons_are_counted_right_across_any_gap(gap):
    levels = np.concatenate([np.linspace(-0.3, 0, 20), gap * WIDTH + np.linspace(0, 0.3, 20)])
    filling = filled(levels, 20)
    assert filling.occupations[0].sum() == pytest.approx(20, abs=1e-8)
    if gap == 30:  # and not at the spurious root beside the top of the valence band
        assert filling.fermi_levels[0] == pytest.approx(gap * WIDTH / 2, abs=WIDTH)
