"""The compiled functionals, point by point."""

import numpy as np
import pytest

from dcdft.xc.lda_and_pbe import evaluate, spherical


def test_the_local_density_energy_has_its_published_form():
    density = np.geomspace(1e-9, 1e3, 101)
    rs = (3 / (4 * np.pi * density)) ** (1 / 3)
    dense = 0.0311 * np.log(rs) - 0.048 + 0.002 * rs * np.log(rs) - 0.0116 * rs
    correlation = np.where(rs < 1, dense, -0.1423 / (1 + 1.0529 * np.sqrt(rs) + 0.3334 * rs))
    expected = density * (correlation - 0.75 * (3 * density / np.pi) ** (1 / 3))
    assert np.allclose(spherical(density)[0], expected, rtol=1e-12, atol=0)


@pytest.mark.parametrize("spins", [1, 2])
@pytest.mark.parametrize("gradients", [False, True], ids=["lda", "pbe"])
def test_the_potential_is_the_energy_densitys_derivative(spins, gradients):
    random, metric = np.random.default_rng(spins), np.eye(3) + 0.2
    density = np.exp(random.normal(-3, 2, (spins, 45)))
    slopes = (2 * random.standard_normal((spins, 3, 45)) * density[:, None])[:, :, : 45 * gradients]
    by_density, by_slopes = (random.standard_normal(values.shape) * values for values in (density, slopes))

    def at(step):
        potential, fluxes = np.empty_like(density), slopes + step * by_slopes
        arrays = density + step * by_density, fluxes, metric, potential
        return evaluate(*arrays, slice(0, 45), pbe=gradients, exchange_share=0.75), potential, fluxes

    _, potential, fluxes = at(0)
    expected = (potential * by_density).sum(axis=0) + ((fluxes * by_slopes).sum(axis=(0, 1)) if gradients else 0)
    assert np.allclose((at(1e-5)[0] - at(-1e-5)[0]) / 2e-5, expected, rtol=1e-6, atol=1e-11)
