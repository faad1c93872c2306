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
from dcdft.grids.sphere_tables import SphereTable
from dcdft.grids.spheres import Sphere
from dcdft.grids.superposition import field_overlaps, superpose
from dcdft.linalg.blocks import block_width, empty_block, real_type
from helpers import random_values

SEEDS = st.integers(0, 999)


@given(st.tuples(*[st.integers(1, 37)] * 4), st.integers(0, 2), st.sampled_from([0, 1, -1]), SEEDS)
def test_an_axis_operator_is_its_matrix(sizes, axis, sign, seed):
    rows, *shape = sizes
    matrix = random_values(seed, (rows, shape[axis]), float)
    matrix[abs(matrix) < 1] = 0
    values = random_values(seed + 1, (2, *shape), float)
    product = np.moveaxis(np.tensordot(matrix, values, (1, axis + 1)), 0, axis + 1)
    found = AxisOperator(sparse.csr_array(matrix), ALONE, axis)(values, np.ones(product.shape), sign)
    assert np.allclose(found, 1 + sign * product if sign else product)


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
    block = random_values(0, (grid.size, width), dtype)
    gains = kinetic.preconditioner.with_gains(block, empty_block(grid.size, dtype))
    assert np.allclose(gains, (block.conj().T @ inverse @ block).diagonal())


@given(st.lists(st.integers(0, 3), min_size=1, max_size=5), st.sampled_from([np.float32, float, np.complex64]), SEEDS)
def test_a_table_of_spheres_acts_as_their_bloch_sums(momenta, dtype, seed):
    random, radii, is_complex = np.random.default_rng(seed), np.linspace(0, 2.4, 50), dtype == np.complex64
    grid, kpoint = Grid(0.5 * np.eye(3), (5, 8, 7), (True, True, False)), is_complex * np.array([0.3, -0.2, 0])
    sets = [RadialSet.shells(radii, np.cos(np.outer(np.arange(len(m)), radii)) * radii**3, m) for m in (momenta, [0])]
    spheres = [Sphere.around(Box.covering(grid), random.uniform(0, 3, 3), functions) for functions in sets]
    sums = np.hstack([np.eye(grid.size)[:, s.index] @ (s.values() * s.phases(kpoint)).T for s in spheres])
    table = SphereTable(spheres, 1.0, real_type(dtype), by_image=is_complex)
    block = random_values(seed, (grid.size, block_width(dtype)), dtype)
    overlaps = table.project(table.phases(kpoint), block)
    assert abs(overlaps - sums.conj().T @ block).max() < 1e-5 * abs(overlaps).max()
    expected = block + sums @ overlaps
    table.expand(table.phases(kpoint), overlaps, block)
    assert abs(block - expected).max() < 1e-5 * abs(expected).max()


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
    fields = random.standard_normal((2, *grid.shape))
    overlaps = field_overlaps(grid, positions, [function] * 3, fields).sum(axis=1)
    assert np.allclose(overlaps, grid.dv * fields.reshape(2, -1) @ expected)
