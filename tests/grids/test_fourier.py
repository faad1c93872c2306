import numpy as np
import pytest

from dcdft.grids.grid import Grid
from dcdft.grids.kinetic import Kinetic, apply_term, dense_term, kinetic_terms
from dcdft.linalg.blocks import empty_block, empty_like

STEPS = np.array([[0.5, 0, 0], [0.2, 0.45, 0], [-0.1, 0.25, 0.4]])


def noise(grid, dtype):
    block = empty_block(grid.size, dtype)
    block.view(block.real.dtype)[:] = np.random.default_rng(0).standard_normal((grid.size, 16))
    return block


@pytest.mark.parametrize(
    ("shape", "periodic", "kpoint"),
    [
        ((12, 10, 9), (True, True, True), (0.25, -0.1, 0.5)),
        ((4, 5, 6), (True, True, True), (0, 0, 0)),
        ((7, 8, 14), (True, True, False), (0.3, 0.5, 0)),
        ((11, 6, 5), (False, False, False), (0, 0, 0)),
    ],
)
def test_a_skewed_grid_has_the_operator_of_the_separable_terms(shape, periodic, kpoint):
    grid, kpoint = Grid(STEPS, shape, periodic, 48), np.array(kpoint, float)
    dtype = np.complex64 if kpoint.any() else np.float32
    kinetic, block = Kinetic(grid, kpoint, dtype), noise(grid, dtype)
    potential, shifts = np.random.default_rng(1).random(shape), np.linspace(0, 1, block.shape[1])
    values = block.reshape(*shape, -1)
    applied = sum(apply_term(dense_term(term), values) for term in kinetic_terms(grid, kpoint))
    expected = 2 * (applied + (potential[..., None] - shifts) * values) - values
    out = block.copy()
    kinetic.apply(block, out, kinetic.diagonal(potential), 2.0, shifts, -1.0)
    assert abs(out.reshape(values.shape) - expected).max() < 2e-6 * abs(expected).max()


def test_a_crystals_preconditioner_inverts_the_shifted_operator():
    grid = Grid(STEPS, (8, 9, 10), (True, True, True), 48)
    kinetic, block = Kinetic(grid, np.array([0.2, 0.5, -0.3]), np.complex64), noise(grid, np.complex64)
    shifted = empty_like(block)
    kinetic.apply(block, shifted, kinetic.diagonal(np.ones(grid.shape)), 1.0, 0.0, 0.0)
    assert abs(kinetic.preconditioner(shifted, empty_like(block)) - block).max() < 1e-4
