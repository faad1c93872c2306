import numpy as np
import pytest
from scipy.special import erf, k0, sph_harm_y

from dcdft.grids.grid import Box, Grid
from dcdft.grids.kinetic import Kinetic, apply_term, dense_term, kinetic_terms
from dcdft.grids.multigrid import MultigridPoisson
from dcdft.grids.poisson import coulomb_solver
from dcdft.grids.radial import MONOMIALS, RadialSet, solid_harmonics
from dcdft.grids.refinement import Refinement
from dcdft.grids.spheres import Sphere
from dcdft.linalg.blocks import as_real, empty_block

SKEWED = np.array([[0.5, 0, 0], [0.2, 0.45, 0], [-0.1, 0.15, 0.5]])
RANDOM = np.random.default_rng(0)


def points(grid):
    return np.stack(np.meshgrid(*map(np.arange, grid.shape), indexing="ij"), -1) @ grid.steps


@pytest.mark.parametrize("steps", [0.5 * np.eye(3), SKEWED])
def test_a_plane_wave_has_its_kinetic_energy(steps):
    grid, k = Grid(steps, (12, 9, 10), (True,) * 3, 24), np.array([0.25, -0.1, 0.4])
    vector = 2 * np.pi * np.linalg.inv(grid.cell) @ (k + [1, 0, -1])
    wave = np.exp(1j * points(grid) @ vector)[..., None]
    applied = sum(apply_term(dense_term(term), wave) for term in kinetic_terms(grid, k))
    assert np.allclose(applied, vector @ vector / 2 * wave, atol=1e-7)


@pytest.mark.parametrize("periodic", [(True, True, True), (False, True, False)])
@pytest.mark.parametrize(("shape", "order"), [((9, 14, 11), 12), ((5, 4, 6), 24)])
@pytest.mark.parametrize("twist", [0.0, 0.3])
def test_the_compiled_stencil_equals_the_matrices(periodic, shape, order, twist):
    grid, k = Grid(np.diag([0.4, 0.5, 0.6]), shape, periodic, order), twist * np.array([1, -0.7, 0]) * periodic
    dtype = complex if twist else float
    kinetic, potential = Kinetic(grid, k, dtype), RANDOM.random(shape)
    block, out = empty_block(grid.size, dtype), empty_block(grid.size, dtype)
    as_real(block)[:], as_real(out)[:] = RANDOM.random((2, *as_real(block).shape))
    values = block.reshape(*shape, -1)
    applied = sum(apply_term(dense_term(term), values) for term in kinetic_terms(grid, k))
    expected = 2 * (applied + (potential[..., None] - 0.3) * values).reshape(block.shape) - out
    kinetic.apply(block, out, kinetic.diagonal(potential), 2.0, 0.3, -1.0)
    assert np.allclose(out, expected, atol=1e-11)


def test_isolated_charge_has_the_coulomb_potential():
    grid = Grid(0.4 * np.eye(3), (36, 40, 44), (False,) * 3)
    r = np.linalg.norm(points(grid) - [7.1, 8.3, 8.5], axis=-1)
    potential = coulomb_solver(grid)(np.exp(-(r**2)) / np.pi**1.5)
    assert np.allclose(potential, erf(r) / r, atol=1e-7)


def test_slab_has_the_field_of_a_sheet_and_decaying_ripples():
    grid = Grid(np.diag([0.5, 0.4, 0.5]), (12, 60, 10), (True, False, True))
    x, height = points(grid)[..., 0], points(grid)[..., 1] - 12.1
    q = 2 * np.pi / 6
    potential = coulomb_solver(grid)(np.exp(-(height**2)) / np.sqrt(np.pi) * (1 + np.cos(q * x)))
    expected = -2 * np.pi * abs(height) + 2 * np.pi / q * np.exp(q * q / 4 - q * abs(height)) * np.cos(q * x)
    assert np.allclose(potential[abs(height) > 5], expected[abs(height) > 5], atol=1e-6)


def test_wire_has_the_field_of_a_line_and_decaying_ripples():
    grid = Grid(0.4 * np.eye(3), (44, 40, 20), (False, False, True))
    z, distance = points(grid)[..., 2], np.linalg.norm(points(grid)[..., :2] - [8.5, 8.1], axis=-1)
    q = 2 * np.pi / 8
    potential = coulomb_solver(grid)(np.exp(-(distance**2)) / np.pi * (1 + np.cos(q * z)))
    expected = -2 * np.log(distance) + 2 * np.exp(q * q / 4) * k0(q * distance) * np.cos(q * z)
    assert np.allclose(potential[distance > 5], expected[distance > 5], atol=1e-6)


@pytest.mark.parametrize("steps", [np.diag([0.3, 0.5, 0.45]), SKEWED])
def test_multigrid_agrees_with_fft(steps):
    grid = Grid(steps, (45, 17, 20), (True,) * 3)
    phases = 2 * np.pi * points(grid) @ np.linalg.inv(grid.cell)
    charge = np.exp(0.5 * np.cos(phases).sum(axis=-1)) * np.sin(phases[..., 0] + phases[..., 1])
    assert np.allclose(MultigridPoisson(grid)(charge), coulomb_solver(grid)(charge), atol=1e-6)


@pytest.mark.parametrize("ell", range(5))
def test_solid_harmonics_span_scipys(ell):
    first, second = (v / np.linalg.norm(v) for v in RANDOM.standard_normal((2, 3)))
    ours = [solid_harmonics(ell) @ np.prod(v**MONOMIALS, axis=1) for v in (first, second)]
    m = np.arange(-ell, ell + 1)
    theirs = [sph_harm_y(ell, m, np.arccos(v[2]), np.arctan2(v[1], v[0])) for v in (first, second)]
    assert ours[0] @ ours[1] == pytest.approx(np.vdot(*theirs).real)


def test_sphere_gradients_are_finite_differences():
    radii = np.linspace(0, 3, 301)
    functions = RadialSet.shells(radii, np.array([radii**n * (9 - radii**2) ** 3 for n in range(4)]), [0, 1, 2, 3])
    box, field = Box.covering(Grid(SKEWED, (8, 9, 10), (True, True, False))), RANDOM.random(720)

    def overlaps(position):
        sphere = Sphere.around(box, position, functions)
        return sphere.values() @ field[sphere.index]

    sphere, steps = Sphere.around(box, np.ones(3), functions), 1e-5 * np.eye(3)
    differences = [(overlaps(1 - step) - overlaps(1 + step)) / 2e-5 for step in steps]
    assert np.allclose(sphere.gradients() @ field[sphere.index], differences, rtol=1e-5, atol=1e-3)


def test_refinement_keeps_charge_and_down_is_its_transpose():
    grid = Grid(SKEWED, (7, 12, 9), (True,) * 3)
    refinement, coarse, fine = (
        Refinement(grid, (14, 24, 18)),
        RANDOM.random((1, 7, 12, 9)),
        RANDOM.random((1, 14, 24, 18)),
    )
    assert refinement.fine.integrate(refinement.up(coarse)) == pytest.approx(grid.integrate(coarse))
    assert refinement.fine.dot(refinement.up(coarse), fine) == pytest.approx(grid.dot(coarse, refinement.down(fine)))
