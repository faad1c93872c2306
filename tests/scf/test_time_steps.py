"""What lets a time step stop after two iterations: the residuals' forces, and the mixer's recalled steps."""

from dataclasses import replace

import numpy as np
import pytest

from dcdft.api import plan_for
from dcdft.base.parallel.communicator import SERIAL
from dcdft.drivers.engine import Engine
from dcdft.grids.grid import Grid
from dcdft.grids.stencils import along_axis, axis_matrix, derivative_weights
from dcdft.scf.mixing import PulayMixer
from dcdft.scf.residual_forces import residual_force_density
from dcdft.terms.term import Density
from helpers import converge, engine_for, molecule, random_values, rms, skewed, soft

pytestmark = pytest.mark.filterwarnings("ignore:The cell is too small")


@pytest.mark.parametrize(
    ("atoms", "kpoints"), [(molecule(), [1, 1, 1]), (skewed(), [1, 1, 3])], ids=["walls", "skewed, with a k-point"]
)
def test_the_force_density_is_that_of_plain_matrices(atoms, kpoints):
    hamiltonian = engine_for(atoms, dft={"kpoints": kpoints}).solver.fragments[-1].bands.hamiltonian
    grid, count = hamiltonian.box.grid, 19
    hamiltonian.set_potential(random_values(0, grid.shape, float), np.zeros(0))
    vectors = random_values(1, (grid.size, count), hamiltonian.dtype)
    levels, electrons = random_values(2, (2, count), float)
    bands, residuals = (
        each.reshape(*grid.shape, count) for each in (vectors, hamiltonian.apply_alone(vectors, levels))
    )
    by_index = []
    for axis, length in enumerate(grid.shape):
        slope = axis_matrix(derivative_weights(1, 2), length, grid.periodic[axis], hamiltonian.kpoint[axis]).toarray()
        of_bands = residuals.conj() * along_axis(slope, bands, axis) - bands.conj() * along_axis(slope, residuals, axis)
        by_index.append(of_bands.real @ electrons)
    expected = np.einsum("ca,axyz->cxyz", grid.to_index, by_index) / grid.dv
    assert rms(residual_force_density(hamiltonian, vectors, levels, electrons) - expected) < 1e-5 * rms(expected)


@pytest.mark.parametrize("tables", [{}, {"system": {"magnetization": 2}, "dft": {"kpoints": [1, 1, 3]}}])
def test_orbitals_that_lag_behind_a_moving_cell_do_not_pull_it_back(tables):
    engine = Engine(plan_for(skewed(), soft(**tables)).for_dynamics(), SERIAL)
    converge(engine)
    solver, lag = engine.solver, np.array([0.01, -0.005, 0.008])
    density = engine.last.solution.density
    engine.move(engine.positions + lag, engine.plan.system.cell)
    slopes = np.fft.fftn(density.on_grid, axes=(1, 2, 3))
    for axis, (length, steps) in enumerate(zip(engine.grid.shape, lag @ engine.grid.to_index, strict=True)):
        slopes *= np.exp(-2j * np.pi * np.fft.fftfreq(length) * steps).reshape(-1, *[1] * (2 - axis))
    followed = engine.terms(replace(density, on_grid=np.fft.ifftn(slopes, axes=(1, 2, 3)).real))
    for fragment in solver.fragments:
        spin = fragment.channel.spin
        fragment.bands.hamiltonian.set_potential(followed.potential.on_grid[spin], followed.potential.on_sites[spin])
    lagging = engine.terms(density)
    of_density = engine.terms.forces(lagging, False) + engine._scf_correction(followed, lagging)
    corrected = (of_density + solver.forces(False)).on_atoms.sum(axis=0)
    solver.plan = replace(solver.plan, dynamics=False)
    plain = (of_density + solver.forces(False)).on_atoms.sum(axis=0)
    assert rms(corrected) < 0.15 * rms(plain)


def test_recalled_steps_solve_a_like_problem_at_once():
    grid = Grid(0.5 * np.eye(3), (8, 8, 8), (True,) * 3)
    waves = np.array([np.cos(2 * np.pi * np.indices(grid.shape)[axis] / 8) for axis in range(3)])
    responses, sites, none = np.array([1.5, 4.0, 9.0]), np.zeros((1, 0)), np.zeros(0)

    def mixed(mixer, errors):
        density, residual = (np.tensordot(each, waves, 1)[None] for each in (errors, -responses * errors))
        after = mixer(Density(0.03 + density, sites), Density(residual, sites), none, none, 0.0)[0]
        return np.tensordot(waves, after.on_grid[0] - 0.03, 3) / (waves[0] ** 2).sum()

    first, second, fresh = (PulayMixer(grid, 0.8, 8, False, SERIAL) for _ in range(3))
    for errors in 1e-6 * np.vstack([np.zeros(3), np.eye(3)]) + 1e-7:
        mixed(first, errors)
    second.start_from(first.responses(Density(waves[:1], sites)))
    errors = 1e-6 * np.array([0.7, -1.0, 0.4])
    assert rms(mixed(second, errors)) < 0.03 * rms(mixed(fresh, errors))
