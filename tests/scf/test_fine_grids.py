"""The preconditioned eigensolver, alone and along a trajectory, and the history that it starts from."""

import h5py
import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from ase.io import read
from scipy.linalg import expm

from dcdft.api import plan_for
from dcdft.base.parallel.communicator import SERIAL
from dcdft.base.units import BOHR, FORCE, HARTREE
from dcdft.drivers.born_oppenheimer import BornOppenheimer, predictor_weights
from dcdft.drivers.engine import Engine
from dcdft.plan.eigensolver_choice import STEP_WITH_WIDE_GAP, STEP_WITHOUT_GAP
from dcdft.scf.history import OrbitalHistory
from helpers import (
    EXAMPLES,
    call_json,
    converge,
    merged,
    rattled,
    rms,
    run,
    run_json,
    silicon,
    soft,
    solve,
    write_input,
)

CG = {"scf": {"eigensolver": "cg"}}
pytestmark = pytest.mark.filterwarnings("ignore:The cell is too small")


def hydrogen(bond=0.9):
    """Eight molecules, which have a wide gap until their bonds are as long as the space between them."""
    return Atoms("H2", [[0, 0, 0], [bond, 0, 0]], cell=[4.4, 3.2, 3.2], pbc=True) * (2, 2, 2)


@pytest.mark.parametrize(
    ("atoms", "tables"),
    [
        (bulk("Al", cubic=True) * (2, 1, 1), {}),
        (bulk("H", "bcc", a=3.0, cubic=True) * 2, {"dft": {"smearing_width": 1.0}}),
        (bulk("Al") * (2, 2, 1), {"dft": {"kpoints": [1, 1, 3]}}),
        (silicon(), {"system": {"magnetization": 2}}),
    ],
    ids=["perfect metal", "bands that no atomic orbital starts", "skewed, k-points", "spin"],
)
@pytest.mark.filterwarnings("ignore:The mesh of k-points keeps only")
def test_it_finds_the_states_that_the_filter_finds(atoms, tables):
    filtered, corrected = (
        solve(atoms, **merged(tables, {"scf": {"eigensolver": name, "tolerance": 1e-5}}))
        for name in ("chebyshev", "cg")
    )
    assert corrected.free_energy == pytest.approx(filtered.free_energy, abs=1e-3)
    assert np.allclose(corrected.forces, filtered.forces, atol=2e-3)
    assert corrected.fermi_level == pytest.approx(filtered.fermi_level, abs=2e-3)


@pytest.mark.filterwarnings("ignore:A grid spacing of")
def test_water_gets_it_and_silicon_keeps_the_filter():
    water = plan_for(read(EXAMPLES / "liquid-water/water8.xyz"), {"dft": {"spacing": 0.14}})
    crystal = plan_for(silicon((2, 2, 2)), {"pseudopotentials": {"library": "troullier-martins"}})
    assert water.eigensolver == water.eigensolver_for(STEP_WITH_WIDE_GAP) == "cg"
    assert crystal.eigensolver == crystal.eigensolver_for(STEP_WITHOUT_GAP) == "chebyshev"


@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
@pytest.mark.parametrize("counts", [[5, 5, 5, 5], [5, 5, 7, 7], [7, 7, 5, 5]], ids=["steady", "grown", "shed"])
def test_the_history_predicts_the_filled_states_whatever_their_phases(dtype, counts):
    random, history = np.random.default_rng(0), OrbitalHistory()
    generator = random.standard_normal((40, 40)) + (
        1j * random.standard_normal((40, 40)) if dtype == np.complex64 else 0
    )
    states = [expm(1e-3 * time * (generator - generator.conj().T)) for time in range(5)]
    for exact, count in zip(states, counts, strict=False):
        vectors = exact[:, :count].copy()
        vectors[:, :4] = vectors[:, :4] @ np.linalg.qr(random.standard_normal((4, 4)))[0]
        history.add(vectors.astype(dtype), np.sqrt((np.arange(count) < 4) + 1e-3).astype(np.float32), 4)
    span = np.linalg.svd(history.predict(predictor_weights(4), vectors.astype(dtype)))[0][:, :4]

    def missed(span):
        return np.linalg.norm(states[4][:, :4] - span @ (span.conj().T @ states[4][:, :4]))

    assert missed(span) < 0.02 * missed(states[3][:, :4])


def test_empty_bands_go_where_there_is_a_gap_and_come_back_when_it_closes():
    tables = soft(**CG, dft={"smearing_width": 0.13})
    surface = BornOppenheimer(Engine(plan_for(hydrogen(), tables).for_dynamics(), SERIAL), 4)
    surface.engine.solver.fragments[0].bands.grow(32)
    counts, cell = [], surface.engine.plan.system.cell
    for bond in np.linspace(0.9, 2.2, 12):
        point = surface(rattled(hydrogen(bond), 0.02).positions / BOHR, cell)
        counts.append(surface.result.eigenvalues.shape[2])
    assert counts[0] == 32
    assert counts[1] == 8 + 4 < counts[-1]
    # On the trajectory's grid. Evenly spaced atoms are a crystal of half the period, whose own grid would differ.
    fresh = solve(rattled(hydrogen(2.2), 0.02), dft={"smearing_width": 0.13, "grid": surface.engine.plan.grid.shape})
    assert point.energy * HARTREE == pytest.approx(fresh.free_energy, abs=1e-3)
    assert rms(point.forces * FORCE - fresh.forces) < 5e-3


@pytest.mark.parametrize("kpoints", [[1, 1, 1], [1, 1, 3]])
def test_an_interim_solve_gives_the_density_of_a_full_one_and_cannot_end_an_scf(kpoints):
    engine = Engine(plan_for(rattled(hydrogen(), 0.02), soft(**CG, dft={"kpoints": kpoints})), SERIAL)
    converge(engine)
    fragment, potential = engine.solver.fragments[-1], engine.last.state.potential
    bands, before, densities, outcomes = fragment.bands, fragment.density(), [], []
    levels, vectors = bands.levels, bands.vectors
    bands.hamiltonian.set_potential(1.02 * potential.on_grid[0], potential.on_sites[0])
    for interim in False, True:
        bands.levels, bands.vectors = levels, vectors.copy()
        outcomes.append(bands.improve(engine.solver.ions, 0.1, fixed_steps=2, interim=interim))
        densities.append(fragment.density())
    assert rms(densities[1] - densities[0]) < 0.01 * rms(densities[0] - before)
    assert outcomes == [True, False]


@pytest.mark.slow
def test_a_trajectory_follows_the_exact_one_and_continues_on_other_ranks():
    atoms = rattled(hydrogen() * (2, 1, 1), 0.05)
    path = write_input(atoms, **CG, dft={"smearing_width": 0.1}, md={"steps": 16, "timestep": 0.25})
    whole = call_json("md", path, "-o", "whole")
    exact = call_json("md", path, "-o", "exact", "--set", "scf.eigensolver=chebyshev", "--set", "scf.tolerance=3e-6")
    assert whole["total_energies"] == pytest.approx(exact["total_energies"], abs=2e-4 * len(atoms))
    assert rms(np.subtract(exact["forces"], whole["forces"])) < 3e-3
    run("md", path, "--set", "md.steps=8", ranks=2)
    with h5py.File("run.out/checkpoint.h5") as file:
        bands = file["electrons/solver/domain_0/channel_0"]
        assert "newest" not in bands["history"]
        assert [change["levels"].nbytes for change in bands["history/changes"].values()] == [
            bands["vectors"].nbytes / 2
        ] * 4
    resumed = run_json("md", path, "--restart", "--set", "md.steps=16")
    assert resumed["total_energies"] == pytest.approx(whole["total_energies"], abs=1e-3)


def test_exact_exchange_follows_a_trajectory_from_predicted_orbitals():
    atoms, tables = rattled(hydrogen(), 0.05), {"dft": {"xc": "pbe0", "smearing": "none"}}
    surface = BornOppenheimer(Engine(plan_for(atoms, soft(**tables)).for_dynamics(), SERIAL), 4)
    iterations, push = [], np.random.default_rng(0).normal(0, 0.004, atoms.positions.shape)
    for _ in range(6):
        atoms.positions += push
        point = surface(atoms.positions / BOHR, surface.engine.plan.system.cell)
        iterations.append(surface.result.iterations)
    assert iterations[-1] < iterations[0] / 2
    assert rms(point.forces * FORCE - solve(atoms, **tables).forces) < 3e-3


@pytest.mark.slow
def test_a_fully_polarised_start_finds_the_singlet():
    atoms, tables = Atoms("H2", [[0, 0, 0], [0.74, 0, 0]]), {"dft": {"accuracy": "low"}, "scf": {"max_iterations": 15}}
    singlet = Engine(plan_for(atoms, tables), SERIAL)
    atoms.set_initial_magnetic_moments([1, 1])
    polarised = Engine(plan_for(atoms, tables), SERIAL)
    first, second = (list(engine.iterations())[-1] for engine in (singlet, polarised))
    assert second.converged
    assert second.free_energy == pytest.approx(first.free_energy, abs=1e-5)
