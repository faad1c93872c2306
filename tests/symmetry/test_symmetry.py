"""Symmetry may save work, and must change nothing else."""

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, fcc111
from ase.constraints import FixAtoms

import dcdft
from dcdft.api import plan_for
from dcdft.base.units import HARTREE
from dcdft.drivers.extended_states import extended_states
from dcdft.drivers.restart import plan_record, saved_plan
from dcdft.symmetry.fields import FieldAverage
from dcdft.terms import registry
from dcdft.terms.sites import ProjectorSet
from dcdft.terms.term import Contribution, Term
from helpers import converge, engine_for, merged, run, run_json, soft, solve, write_input

TIGHT = {"scf": {"tolerance": 1e-5}}
NO_SYMMETRY = {"dft": {"symmetry": False}}


def mesh(*counts, **dft):
    return {"dft": {"kpoints": list(counts)} | dft}


def shifted(atoms):
    """Off the grid's points, so that the grid must follow."""
    atoms.translate([0.13, 0.07, 0.21])
    return atoms


def stretched_silicon():
    """With a threefold axis left, along which there are forces."""
    atoms = bulk("Si")
    atoms.positions[1] *= 1.05
    return atoms


def hydrogen_lattice(moments=(1, -1)):
    return Atoms("H2", [[0, 0, 0], [1.6, 1.6, 1.6]], cell=[3.2] * 3, pbc=True, magmoms=moments)


def reduction_of(atoms, **tables):
    return plan_for(atoms, soft(**tables)).reduction


def assert_same_results(first, second):
    assert first.free_energy == pytest.approx(second.free_energy, abs=1e-3)
    assert np.allclose(first.forces, second.forces, atol=5e-3)
    assert first.stress is None or np.allclose(first.stress, second.stress, atol=5e-4)
    assert first.eigenvalues.shape[:2] == second.eigenvalues.shape[:2]
    assert np.allclose(first.eigenvalues[..., :2], second.eigenvalues[..., :2], atol=5e-3)


@pytest.mark.parametrize(
    ("atoms", "tables", "count"),
    [
        (bulk("Si"), mesh(8, 8, 8), 29),
        (shifted(bulk("Si")), mesh(8, 8, 8), 29),
        (bulk("Si"), mesh(4, 4, 4, kpoint_shift=True), 10),
        (bulk("Al", cubic=True), mesh(4, 4, 4), 10),
        (bulk("Al", cubic=True), mesh(4, 4, 2), 12),
        (bulk("Si"), mesh(4, 4, 4, symmetry=False), 36),
    ],
)
@pytest.mark.filterwarnings("ignore:The mesh of k-points keeps only")
def test_the_irreducible_points_are_the_known_ones(atoms, tables, count):
    solved = reduction_of(atoms, **tables).solved
    assert len(solved) == count
    assert sum(channel.weight for channel in solved.values()) == pytest.approx(2)


def test_operations_that_the_grid_lacks_are_dropped():
    plans = [plan_for(bulk("Si"), soft(**mesh(3, 3, 3, grid=grid))) for grid in ([12] * 3, [10] * 3, [12, 12, 11])]
    assert [len(plan.reduction.operations) for plan in plans] == [48, 24, 2]


def test_dynamics_and_domains_use_no_symmetry():
    plan = plan_for(bulk("Al", cubic=True) * (3, 1, 1), soft(**mesh(1, 3, 3)))
    divided = plan_for(bulk("Al", cubic=True) * (3, 1, 1), soft(**mesh(1, 3, 3), domains={"counts": [3, 1, 1]}))
    assert [len(each.reduction.solved) for each in (plan, plan.for_dynamics(), divided)] == [3, 5, 5]


def test_moments_and_constraints_tell_atoms_apart():
    tables, held = mesh(3, 3, 3, grid=[10, 10, 10]), hydrogen_lattice((1, 1))
    held.set_constraint(FixAtoms([0]))
    cases = hydrogen_lattice((1, 1)), hydrogen_lattice((1, 0.5)), hydrogen_lattice((1, -1)), held
    alike, unlike, opposite, one_held = (reduction_of(atoms, **tables).operations for atoms in cases)
    assert [each.atom_maps[~each.flips, 1].min() for each in (alike, unlike, opposite, one_held)] == [0, 1, 1, 1]
    assert [each.flips.any() for each in (alike, unlike, opposite)] == [False, False, True]
    assert (opposite.atom_maps[opposite.flips] == [1, 0]).all()


@pytest.mark.parametrize("atoms", [bulk("Si"), shifted(bulk("Si")), shifted(bulk("Si", cubic=True))])
@pytest.mark.filterwarnings("ignore:A grid spacing of")
def test_the_average_of_one_atoms_density_is_that_of_all(atoms):
    plan = plan_for(atoms, soft(**mesh(3, 3, 3, grid=[12, 12, 12])))
    grid, ions = plan.grid, plan.ions_at(plan.system.positions)
    average = FieldAverage(plan.reduction.operations, grid, 1)
    one, every = ions.atomic_density(np.eye(len(atoms))[0] * len(atoms)), ions.atomic_density()
    assert abs(average(one[None]) - every).max() < 1e-6 * every.max()
    first, second = np.random.default_rng(0).standard_normal((2, 1, *grid.shape))
    assert np.vdot(first, average(second)) == pytest.approx(np.vdot(average(first), second))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("atoms", "tables"),
    [
        (shifted(stretched_silicon()), mesh(3, 3, 3, stress=True)),
        (bulk("Al"), mesh(4, 4, 4, kpoint_shift=True, stress=True, smearing="marzari-vanderbilt")),
        (shifted(bulk("Al", "hcp", a=2.86)), mesh(3, 3, 2, stress=True)),
        (hydrogen_lattice(), mesh(2, 2, 2, grid=[12, 12, 12], stress=True)),
        (fcc111("Al", (1, 1, 2), vacuum=5.0), mesh(3, 3, 1)),
    ],
    ids=["forces", "shifted mesh", "screw axis", "antiferromagnet", "slab"],
)
@pytest.mark.filterwarnings("ignore:The mesh of k-points keeps only", "ignore:The cell is too small")
def test_results_equal_those_without_symmetry(atoms, tables):
    engine = engine_for(atoms, **merged(tables, TIGHT))
    assert len(engine.solver.fragments) < len(engine.plan.channels)
    plain = engine_for(atoms, **merged(tables, TIGHT, NO_SYMMETRY))
    assert_same_results(converge(engine), converge(plain))
    assert abs(engine.density.on_grid - plain.density.on_grid).max() < 3e-3 * plain.density.on_grid.max()


class ShellPenalty(Term):
    """E = ½ k Σ Tr n² on each atom's free orbitals."""

    name = "penalty"

    @classmethod
    def projectors(cls, problem, species):
        return ProjectorSet(species.orbitals, electrons=species.pseudo.valence)

    def evaluate(self, density):
        return Contribution(0.01 * (density.on_sites**2).sum(), on_sites=0.02 * density.on_sites)


@pytest.mark.slow
def test_the_matrices_on_sites_are_averaged_too(monkeypatch):
    monkeypatch.setattr(registry, "TERMS", (*registry.TERMS, ShellPenalty))
    engines = [engine_for(stretched_silicon(), **merged(mesh(3, 3, 3), TIGHT, extra)) for extra in ({}, NO_SYMMETRY)]
    assert_same_results(*map(converge, engines))
    assert np.allclose(engines[0].density.on_sites, engines[1].density.on_sites, atol=1e-3)


@pytest.mark.slow
def test_the_calculator_follows_the_symmetry_as_it_falls_and_rises():
    tables, atoms = merged(mesh(3, 3, 3, grid=[12, 12, 12], stress=True), TIGHT), bulk("Si")
    atoms.calc = dcdft.Calculator(**soft(**tables))
    perfect = atoms.get_potential_energy()
    atoms.positions[1] += [0.05, 0.02, 0]
    atoms.get_forces()
    assert_same_results(atoms.calc.result, solve(atoms.copy(), **merged(tables, NO_SYMMETRY)))
    atoms.positions = bulk("Si").positions
    assert atoms.get_potential_energy() == pytest.approx(perfect, abs=1e-5)
    atoms.set_cell(atoms.cell * [1, 1, 0.98], scale_atoms=True)
    atoms.get_stress()
    assert_same_results(atoms.calc.result, solve(atoms.copy(), **merged(tables, NO_SYMMETRY)))


@pytest.mark.slow
def test_extended_states_cover_every_kpoint():
    engine = engine_for(bulk("Si"), **mesh(3, 3, 3), **TIGHT)
    result = converge(engine)
    levels = [states.levels[:4] for states in extended_states(engine)]
    assert np.allclose(np.array(levels) * HARTREE, result.eigenvalues[0, :, :4], atol=5e-3)


@pytest.mark.slow
def test_ranks_share_the_kpoints_and_restart_on_any_number():
    path = write_input(shifted(stretched_silicon()), **mesh(3, 3, 3, stress=True), **TIGHT)
    one = run_json("scf", path, "-o", "one")
    run("scf", path, "-o", "three", "--set", "scf.max_iterations=3", ranks=3, status=3)
    many = run_json("scf", path, "-o", "three", "--restart", ranks=2)
    assert many["iterations"] < one["iterations"]
    assert many["free_energy"] == pytest.approx(one["free_energy"], abs=2e-5)
    assert np.allclose(many["forces"], one["forces"], atol=1e-3)
    assert np.allclose(many["stress"], one["stress"], atol=5e-5)
    assert np.allclose(np.array(many["eigenvalues"])[..., :4], np.array(one["eigenvalues"])[..., :4], atol=2e-3)


def test_a_run_that_began_without_symmetry_keeps_its_kpoints():
    record = plan_record(plan_for(bulk("Si"), soft(**mesh(3, 3, 3))))
    del record["embedding"]
    assert len(saved_plan(record).reduction.solved) == 4
    del record["choices"]["may_use_symmetry"]
    assert len(saved_plan(record).reduction.solved) == 14
