"""The kernels of PBE0 and HSE06, and the operator that is built from them."""

import numpy as np
import pytest
from ase import Atoms
from scipy.integrate import quad
from scipy.special import erfc

from dcdft.base.units import BOHR, HARTREE
from dcdft.drivers.extended_states import extended_states
from dcdft.grids.grid import Grid
from dcdft.terms.exact_exchange import compress_exchange, exchange_kernel
from dcdft.xc import libxc
from helpers import chain, converge, engine_for

SKEWED = np.array([[0.7, 0.1, 0.0], [0.2, 0.6, 0.1], [0.0, -0.1, 0.8]])
needs_libxc = pytest.mark.skipif(not libxc.is_available(), reason="needs the libxc extra")


@pytest.mark.parametrize("screening", [0.0, 0.11, 0.6])
@pytest.mark.parametrize(
    ("periodic", "cutoff"),
    [(periodic, cutoff) for periodic in ((False,) * 3, (True, True, False), (True,) * 3) for cutoff in (None, 2.5)],
)
def test_a_gaussian_charge_repels_itself_as_the_radial_integral_says(periodic, cutoff, screening):
    grid, width = Grid(0.4 * np.eye(3), (36, 35, 34), periodic), 0.7
    offsets = [0.4 * (np.arange(n) - n / 2 + 0.3) for n in grid.shape]
    charge = np.exp(-sum(x**2 for x in np.ix_(*offsets)) / (2 * width**2)) / (2 * np.pi * width**2) ** 1.5

    def pairs_at(r):
        return 4 * np.pi * r**2 * np.exp(-(r**2) / (4 * width**2)) / (4 * np.pi * width**2) ** 1.5

    expected = quad(lambda r: pairs_at(r) * erfc(screening * r) / r, 0, cutoff or np.inf)[0]
    assert grid.dot(charge, exchange_kernel(grid, cutoff, screening)(charge)) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("periodic", [(True, True, True), (True, True, False), (True, False, False)])
@pytest.mark.parametrize("shear", [0, 0.5, 1.5])
def test_a_charge_does_not_meet_its_images_however_long_or_skewed_the_cell_is(periodic, shear):
    steps, width = 0.4 * np.array([[1, 0, 0], [shear * periodic[1], 1, 0], [0, 0, 1]]), 0.8
    grid = Grid(steps, (36, 36, 150), periodic)
    offsets = (np.indices(grid.shape).reshape(3, -1).T - [18, 18, 75]) @ steps
    images = [offsets + n * grid.cell[0] for n in (-1, 0, 1)]
    charge = sum(np.exp(-(each**2).sum(axis=1) / (2 * width**2)) for each in images).reshape(grid.shape)
    charge /= grid.integrate(charge)
    assert grid.dot(charge, exchange_kernel(grid, None)(charge)) == pytest.approx(
        1 / (width * np.sqrt(np.pi)), rel=1e-4
    )


@pytest.mark.parametrize("screening", [0.0, 0.11])
@pytest.mark.parametrize("grid", [Grid(SKEWED, (7, 8, 6), (True,) * 3), Grid(0.6 * np.eye(3), (7, 8, 6), (False,) * 3)])
def test_the_operator_is_the_derivative_by_the_orbitals(grid, screening):
    kernel, share, occupations = exchange_kernel(grid, None, screening), 0.25, np.array([1, 0.8, 0.3, 0])
    vectors, change = np.random.default_rng(0).normal(size=(2, grid.size, 4)) / np.sqrt(grid.size)

    def energy(orbitals):
        """-½ share Σ f_i f_j (ij|ij), pair by pair."""
        pairs = np.einsum("ri,rj->ijr", orbitals, orbitals).reshape(4, 4, *grid.shape)
        integrals = (pairs * kernel(pairs)).sum(axis=(2, 3, 4)) / grid.dv
        return -share / 2 * occupations @ integrals @ occupations

    compressed = compress_exchange(kernel, vectors, occupations, share)
    applied = -compressed @ (compressed.T @ vectors)
    slope = (energy(vectors + 1e-5 * change) - energy(vectors - 1e-5 * change)) / 2e-5
    assert np.vdot(vectors * occupations, applied) / 2 == pytest.approx(energy(vectors), rel=1e-9)
    assert 2 * np.vdot(change * occupations, applied) == pytest.approx(slope, rel=1e-6)


@needs_libxc
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The cell is too small")
def test_hse06_forces_are_the_energys_derivative():
    engine = engine_for(chain(1), dft={"xc": "hse06", "precision": "double"}, scf={"tolerance": 1e-7})
    forces, start, ends = converge(engine).forces, engine.positions, []
    direction = np.random.default_rng(0).normal(size=forces.shape)
    for sign in (-1, 1):
        engine.move(start + sign * 1e-3 * direction, engine.plan.system.cell)
        ends.append(converge(engine).free_energy)
    assert (ends[0] - ends[1]) / (2e-3 * BOHR) == pytest.approx(np.vdot(forces, direction), abs=5e-4)


@needs_libxc
@pytest.mark.slow
def test_hse06_screens_the_self_exchange_of_one_electron():
    """For a compact charge, erfc(ωr)/r is 1/r - 2ω/√π + 2ω³r²/(3√π)."""
    tables = {"system": {"magnetization": 1}, "dft": {"xc": "hse06", "smearing": "none", "accuracy": "low"}}
    engine, omega = engine_for(Atoms("H"), **tables), 0.11
    exchange, density, grid = converge(engine).energy_terms["exact_exchange"], engine.density.on_grid[0], engine.grid
    points, weights = np.indices(grid.shape).reshape(3, -1).T @ grid.steps, density.ravel() * grid.dv
    mean_square = 2 * weights @ ((points - weights @ points) ** 2).sum(axis=1)
    bare = grid.dot(density, engine.terms.tools.poisson(density))
    screened = bare - 2 * omega / np.sqrt(np.pi) * (1 - omega**2 * mean_square / 3)
    assert exchange / HARTREE == pytest.approx(-screened / 8, rel=3e-3)


@needs_libxc
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The cell is too small")
def test_hse06_in_fragments_that_cover_the_cell_gives_its_extended_states():
    def states(**domains):
        dft = {"grid": [10, 10, 10], "xc": "hse06", "exchange_cutoff": 2.0}
        engine = engine_for(chain(1), dft=dft, domains=domains, lcfo={"energy_cut": 14, "overlap_cut": 1e-6})
        return converge(engine).free_energy, extended_states(engine)[0].levels

    (energy, levels), (divided_energy, divided_levels) = states(), states(counts=[2, 1, 1], method="plain", buffer=2.0)
    assert divided_energy == pytest.approx(energy, abs=1e-3)
    assert np.allclose(divided_levels[:4], levels[:4], atol=2e-4)
