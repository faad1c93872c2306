"""Compiled kernels against plain NumPy, at sizes that leave their SIMD values partly filled."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from dcdft.base.parallel.mesh import ALONE
from dcdft.grids.axis_operator import AxisOperator
from dcdft.grids.grid import Box, Grid
from dcdft.grids.kinetic import Kinetic
from dcdft.grids.radial import RadialSet
from dcdft.grids.spheres import Sphere
from dcdft.grids.superposition import superpose
from dcdft.linalg.blocks import block_width, empty_block
from dcdft.linalg.dense import hermitian_gram, project_out
from dcdft.xc.lda_and_pbe import evaluate, spherical

SEEDS = st.integers(0, 999)


def random_values(seed, shape, dtype):
    real, imaginary = np.random.default_rng(seed).standard_normal((2, *shape))
    return (real + 1j * imaginary if np.dtype(dtype).kind == "c" else real).astype(dtype)


@given(st.tuples(*[st.integers(1, 37)] * 4), st.integers(0, 2), st.sampled_from([0, 1, -1]), SEEDS)
def test_an_axis_operator_is_its_matrix(sizes, axis, sign, seed):
    rows, *shape = sizes
    matrix = random_values(seed, (rows, shape[axis]), float)
    matrix[abs(matrix) < 1] = 0
    values = random_values(seed + 1, (2, *shape), float)
    product = np.moveaxis(np.tensordot(matrix, values, (1, axis + 1)), 0, axis + 1)
    found = AxisOperator(sparse.csr_array(matrix), ALONE, axis)(values, np.ones(product.shape), sign)
    assert np.allclose(found, 1 + sign * product if sign else product)


@given(st.integers(50, 130), st.integers(1, 40), st.sampled_from([np.float32, np.complex64]), SEEDS)
def test_narrow_products(points, bands, dtype, seed):
    vectors = np.ascontiguousarray(np.linalg.qr(random_values(seed, (points, bands), dtype))[0])
    images = vectors * np.linspace(-1, 2, points, dtype=np.float32)[:, None]
    assert np.allclose(hermitian_gram(vectors, images), vectors.conj().T @ images, atol=1e-5)
    block = random_values(seed + 1, (points, block_width(dtype)), dtype)
    expected = block - vectors @ (vectors.conj().T @ block)
    project_out(vectors, block)
    assert np.allclose(block, expected, atol=1e-4)


@pytest.mark.parametrize(
    ("periodic", "kpoint", "spacing"),
    [((True,) * 3, [0, 0, 0], 0.25), ((True, False, True), [0.3, 0, -0.5], 0.25), ((False,) * 3, [0, 0, 0], 0.7)],
)
def test_the_preconditioner_is_hermitian_and_near_the_inverse(periodic, kpoint, spacing):
    grid = Grid(spacing * np.diag([1, 0.95, 1.05]), (10, 8, 9), periodic)
    dtype = complex if any(kpoint) else float
    kinetic, width = Kinetic(grid, np.array(kpoint, float), dtype), block_width(dtype)

    def as_matrix(apply):
        columns = []
        for first in range(0, grid.size, width):
            out = empty_block(grid.size, dtype)
            apply(np.eye(grid.size, width, -first, dtype), out)
            columns.append(out)
        return np.hstack(columns)

    shifted = as_matrix(lambda block, out: kinetic.apply(block, out, kinetic.diagonal(np.ones(grid.shape)), 1, 0, 0))
    inverse = as_matrix(kinetic.preconditioner)
    assert np.allclose(inverse, inverse.conj().T)
    factor = np.linalg.cholesky(inverse)
    levels = np.linalg.eigvalsh(factor.conj().T @ shifted @ factor)
    assert 0.4 < levels[0] < levels[-1] < 2.2


@given(st.tuples(*[st.booleans()] * 3), st.floats(0.3, 4), SEEDS)
def test_a_superposition_is_the_sum_of_its_spheres(periodic, cutoff, seed):
    random, radii = np.random.default_rng(seed), np.linspace(0, cutoff, 50)
    grid = Grid(0.5 * np.eye(3) + random.uniform(-0.15, 0.15, (3, 3)), (5, 8, 7), periodic)
    function, positions = RadialSet.spherical(radii, np.cos(radii)), random.uniform(-2, 6, (3, 3))
    expected = np.zeros(grid.size)
    for position in positions:
        sphere = Sphere.around(Box.covering(grid), position, function)
        np.add.at(expected, sphere.index, sphere.values()[0])
    assert np.allclose(superpose(grid, positions, [function] * 3).ravel(), expected)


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
