"""Meta-GGAs point by point: against Libxc as it is, and their derivatives where a grid's safeguards act."""

import numpy as np
import pytest

from dcdft.xc import libxc
from dcdft.xc.functionals import functional_named
from dcdft.xc.meta_formula import MetaFormula

pytestmark = pytest.mark.skipif(not libxc.is_available(), reason="needs the libxc extra")
METRIC, POINTS = np.array([[1.0, 0.2, -0.1], [0.2, 0.8, 0.3], [-0.1, 0.3, 1.3]]), 301


def sample(spins, lowest_density, lowest_alpha):
    """Densities and τ, and the slopes."""
    random = np.random.default_rng(3)
    density = 10 ** (random.uniform(np.log10(lowest_density), 0.5, POINTS) + random.uniform(0, 0.5, (spins, POINTS)))
    slopes = random.standard_normal((spins, 3, POINTS)) * density[:, None] ** (4 / 3) * random.uniform(0.1, 9, POINTS)
    least = np.einsum("sap,ab,sbp->sp", slopes, METRIC, slopes) / (8 * density)
    tau = least + random.uniform(lowest_alpha, 4, (spins, POINTS)) * 2.87 * density ** (5 / 3)
    return np.concatenate([density, tau]), slopes


def evaluated(formula, fields, slopes):
    potential, fluxes = np.empty_like(fields), slopes.copy()
    return formula(fields, fluxes, METRIC, potential, slice(0, POINTS)), potential, fluxes


@pytest.mark.parametrize("name", ["r2scan", "tpss", "m06-l"])
@pytest.mark.parametrize("spins", [1, 2])
def test_the_safeguards_leave_an_ordinary_density_alone(name, spins):
    formula, (fields, slopes) = functional_named(name).semilocal, sample(spins, 1e-2, 0)
    sigma = np.einsum("sap,ab,tbp->stp", slopes, METRIC, slopes)[np.triu_indices(spins)]
    arguments = [np.ascontiguousarray(each.T) for each in (fields[:spins], sigma, fields[spins:])]
    expected = sum(part(*arguments)[0] for part in formula.parts) * fields[:spins].sum(axis=0)
    assert np.allclose(evaluated(formula, fields, slopes)[0], expected, rtol=1e-5, atol=0)


def test_the_compiled_r2scan_is_libxcs_with_the_same_safeguards():
    compiled, arguments = functional_named("r2scan").semilocal, sample(1, 1e-7, -1)
    pairs = zip(evaluated(compiled, *arguments), evaluated(MetaFormula(compiled.parts), *arguments), strict=True)
    for found, expected in pairs:
        assert np.allclose(found, expected, rtol=1e-5, atol=1e-10)


@pytest.mark.parametrize("name", ["r2scan", "tpss", "mgga_x_ms2+gga_c_regtpss"])
@pytest.mark.parametrize("spins", [1, 2])
def test_derivatives_hold_in_vacuum_and_below_the_least_tau(name, spins):
    formula, (fields, slopes) = functional_named(name).semilocal, sample(spins, 1e-7, -1)
    random, step = np.random.default_rng(0), 1e-6
    change, turn = fields * random.normal(size=fields.shape), slopes * random.normal(size=slopes.shape)
    before, after = (evaluated(formula, fields + x * change, slopes + x * turn)[0] for x in (-step, step))
    energy, potential, fluxes = evaluated(formula, fields, slopes)
    expected = (potential * change).sum(axis=0) + (fluxes * turn).sum(axis=(0, 1))
    assert abs(((after - before) / (2 * step) - expected) / energy).max() < 1e-4
