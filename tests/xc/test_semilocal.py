"""The functionals on a grid."""

import numpy as np
import pytest

from dcdft.grids.grid import Grid
from dcdft.xc.functionals import functional_named
from dcdft.xc.semilocal import Semilocal

SKEWED = np.array([[0.5, 0, 0], [0.2, 0.45, 0], [-0.1, 0.15, 0.5]])


RANDOM = np.random.default_rng(0)


@pytest.mark.parametrize("name", ["lda", "pbe", "pbe0"])
@pytest.mark.parametrize("spins", [1, 2])
def test_xc_potential_is_the_energys_derivative(name, spins):
    grid = Grid(SKEWED, (8, 7, 9), (True, False, True))
    xc, density = Semilocal(grid, functional_named(name)), np.exp(RANDOM.normal(-3, 1.5, (spins, *grid.shape)))
    change = 1e-6 * density * RANDOM.standard_normal(density.shape)
    assert (xc(density + change)[0] - xc(density - change)[0]) / 2 == pytest.approx(
        grid.dot(xc(density)[1], change), 1e-6
    )


@pytest.mark.parametrize("name", ["lda", "pbe"])
def test_equal_spins_give_the_unpolarised_energy(name):
    xc, density = Semilocal(Grid(SKEWED, (6, 6, 6), (True,) * 3), functional_named(name)), RANDOM.random((1, 6, 6, 6))
    assert xc(np.concatenate([density, density]) / 2)[0] == pytest.approx(xc(density)[0])
