"""Physics that conventional DFT must obey, and independent codes' results."""

import json

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from ase.io import read

import dcdft
from dcdft.base.units import BOHR
from helpers import DATA, chain, converge, engine_for, merged, molecule, outside_folder, rattled, silicon, skewed, solve

TIGHT = {"scf": {"tolerance": 2e-8}, "dft": {"precision": "double"}}
pytestmark = pytest.mark.filterwarnings("ignore:The cell is too small")


def sheet(periodic):
    atoms = chain(1)
    atoms.pbc = periodic
    return atoms


RECOMBINED = {"domains": {"counts": [3, 1, 1], "basis_error": 1e-7}}
CASES = {
    "metal with a core correction": (rattled(bulk("Al", cubic=True)), {}),
    "gaussian smearing, LDA, charged": (
        chain(1),
        {"dft": {"smearing": "gaussian", "xc": "lda"}, "system": {"charge": 1}},
    ),
    "skewed, k-points": (skewed(), {"dft": {"kpoints": [3, 1, 1]}}),
    "spin": (skewed(), {"system": {"magnetization": 2}}),
    "slab": (sheet([True, True, False]), {"system": {"vacuum": 4.0}}),
    "wire": (sheet([True, False, False]), {"system": {"vacuum": 4.0}}),
    "ion": (molecule(), {"system": {"charge": 2, "vacuum": 4.0}, "dft": {"smearing": "none"}}),
    "pbe0": (chain(1), {"dft": {"xc": "pbe0"}}),
    "d3": (chain(1), {"dft": {"dispersion": "d3-bj"}}),
    "recombined": (chain(3), RECOMBINED),
    "recombined, k-points": (chain(3), RECOMBINED | {"dft": {"kpoints": [1, 3, 1]}}),
}


def prepared(case, **tables):
    if case == "d3":
        pytest.importorskip("dftd3", reason="needs the d3 extra")
    atoms, own = CASES[case]
    engine = engine_for(atoms, **merged(TIGHT, own, tables))
    return engine, converge(engine)


def energy_at(engine, positions, cell):
    engine.move(positions, cell)
    return converge(engine).free_energy


@pytest.mark.parametrize("case", CASES)
@pytest.mark.filterwarnings("ignore:.*was made for", "ignore:The number of electrons")
def test_forces_are_the_energys_derivative(case):
    engine, result = prepared(case)
    start, cell, direction = (
        engine.positions,
        engine.plan.system.cell,
        np.random.default_rng(0).normal(size=result.forces.shape),
    )
    ends = [energy_at(engine, start + sign * 1e-3 * direction, cell) for sign in (-1, 1)]
    assert (ends[0] - ends[1]) / (2e-3 * BOHR) == pytest.approx(np.vdot(result.forces, direction), abs=5e-4)


@pytest.mark.slow
@pytest.mark.parametrize("case", ["skewed, k-points", "spin", "gaussian smearing, LDA, charged", "d3", "recombined"])
@pytest.mark.filterwarnings("ignore:.*was made for", "ignore:The number of electrons")
def test_stress_is_the_energys_derivative(case):
    engine, result = prepared(case, dft={"stress": True})
    start, cell = engine.positions, engine.plan.system.cell
    strain = np.array([[1, 0.4, -0.7], [0.4, -0.3, 0.5], [-0.7, 0.5, 0.6]])
    ends = [energy_at(engine, start @ scale, cell @ scale) for scale in (np.eye(3) + s * strain for s in (-2e-4, 2e-4))]
    slope = (ends[1] - ends[0]) / 4e-4 / abs(np.linalg.det(cell * BOHR))
    assert slope == pytest.approx(np.vdot(result.stress, strain), abs=3e-5)


@pytest.mark.slow
def test_moving_all_atoms_by_part_of_a_step_changes_little():
    energies = []
    for fraction in 0, 0.25, 0.5:
        atoms = silicon()
        atoms.translate(fraction * 5.43 / 24)
        energies.append(dcdft.ground_state(atoms, dft={"accuracy": "high"}).free_energy / len(atoms))
    assert np.ptp(energies) < 1e-3


def test_kpoints_equal_the_supercell():
    atoms, grid = skewed(), [10, 10, 10]
    sampled = solve(atoms, dft={"kpoints": [3, 2, 1], "grid": grid}, scf={"tolerance": 1e-5})
    repeated = solve(atoms * (3, 2, 1), dft={"grid": [30, 20, 10]}, scf={"tolerance": 1e-5})
    assert repeated.free_energy / 6 == pytest.approx(sampled.free_energy, abs=1e-4)
    assert np.allclose(repeated.forces[:3], sampled.forces, atol=2e-3)


def test_a_rotated_left_handed_cell_gives_the_same():
    atoms, other = skewed(), skewed()
    mirror = np.linalg.qr(np.random.default_rng(2).normal(size=(3, 3)))[0]
    mirror *= -np.sign(np.linalg.det(mirror))
    other.cell, other.positions = atoms.cell @ mirror, atoms.positions @ mirror
    first, second = (solve(a, **TIGHT) for a in (atoms, other))
    assert second.free_energy == pytest.approx(first.free_energy, abs=1e-6)
    assert np.allclose(second.forces, first.forces @ mirror, atol=1e-5)


@pytest.mark.parametrize(
    "options",
    [
        {"dft": {"poisson": "multigrid"}},
        {"scf": {"eigensolver": "lobpcg"}},
        {"scf": {"eigensolver": "cg"}},
        {"dft": {"bands": 1}},
        {"dft": {"precision": "double"}},
    ],
)
def test_numerical_options_agree(options):
    atoms, base = (
        rattled(bulk("Al", cubic=True)),
        {"dft": {"smearing_width": 1.0}, "scf": {"eigensolver": "chebyshev", "tolerance": 1e-5}},
    )
    first, second = solve(atoms, **base), solve(atoms, **merged(base, options))
    assert second.free_energy == pytest.approx(first.free_energy, abs=1e-3)
    assert np.allclose(second.forces, first.forces, atol=2e-3)
    assert second.occupations[0, 0, -1] < 1e-4


def test_a_free_moment_finds_the_fixed_one():
    atoms = Atoms("H2", [[0, 0, 0], [3.2, 0, 0]], magmoms=[0.7, 0.7], cell=[6.5, 5, 5], pbc=True)
    free, fixed = (
        solve(atoms, dft={"smearing_width": 0.02}),
        solve(atoms, system={"magnetization": 2}, dft={"smearing": "none"}),
    )
    assert free.magnetization == pytest.approx(2, abs=1e-3)
    assert free.free_energy == pytest.approx(fixed.free_energy, abs=1e-3)


def test_exact_exchange_cancels_one_electrons_self_repulsion():
    engine = engine_for(Atoms("H"), system={"magnetization": 1}, dft={"xc": "pbe0", "smearing": "none"})
    exchange, density = converge(engine).energy_terms["exact_exchange"], engine.density.on_grid[0]
    hartree = engine.plan.grid.dot(density, engine.terms.tools.poisson(density)) / 2 * 27.211386
    assert exchange == pytest.approx(-hartree / 4, abs=2e-3)


def test_too_little_vacuum_for_the_density_is_reported():
    with pytest.warns(dcdft.DcdftWarning, match="reaches the wall"):
        solve(Atoms("Al"), system={"vacuum": 2.5, "charge": -1}, dft={"spacing": 0.28})


@pytest.mark.slow
@pytest.mark.parametrize("name", ["si8-gth", "si8", "h2o"])
def test_against_quantum_espresso(name):
    reference, tables = (
        json.loads((DATA / f"{name}.json").read_text()),
        {"dft": {"accuracy": "high", "smearing": "none"}},
    )
    if name != "si8-gth":
        tables["pseudopotentials"] = {
            "directory": str(outside_folder("DCDFT_PSEUDO_DOJO", "PseudoDojo's NC SR PBE table, as UPF or psp8"))
        }
    atoms = read(DATA / f"{name}.xyz")
    result = dcdft.ground_state(atoms, **tables)
    assert abs(result.free_energy - reference["free_energy"]) / len(atoms) < 3e-3
    assert abs(result.forces - reference["forces"]).max() < 0.015
