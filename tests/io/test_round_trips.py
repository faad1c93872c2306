"""What a system has beside its positions must act in dynamics, and survive frames, ASE and checkpoints."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from ase.build import bulk
from ase.calculators.emt import EMT
from ase.constraints import FixAtoms, FixCartesian, FixedLine, FixedPlane, FixScaled
from ase.io import read as ase_read
from hypothesis import given
from hypothesis import strategies as st

from dcdft import DcdftWarning, InputError
from dcdft.api import plan_for
from dcdft.base.parallel.communicator import SERIAL
from dcdft.base.units import BOHR, FORCE, HARTREE, STRESS
from dcdft.drivers.dynamics.md import MolecularDynamics
from dcdft.drivers.dynamics.relax import Relaxation
from dcdft.drivers.restart import continued_plan, plan_record
from dcdft.io.checkpoint import open_checkpoint, write_checkpoint
from dcdft.io.structure_files.ase_atoms import frame_from_atoms
from dcdft.io.structures import system_from_atoms
from dcdft.io.trajectory import format_point
from dcdft.model.settings import MdSettings, RelaxSettings, SystemSettings
from dcdft.model.surface import Point
from helpers import molecule, rattled, run_json, soft
from structure_samples import plan_noting, read, read_noting, sample


def system_of(atoms):
    return system_from_atoms(frame_from_atoms(atoms), SystemSettings())


def skewed_metal():
    """The first atom is fixed, the second moves along the third vector, and the third along the first two."""
    atoms = rattled(bulk("Al", a=4.1) * (3, 1, 1))
    atoms.set_cell(atoms.cell @ [[1, 0.04, 0], [0, 1, 0], [0, 0, 1]], scale_atoms=True)
    atoms.constraints = [FixAtoms([0]), FixScaled([1], [True, True, False]), FixScaled([2], [False, False, True])]
    return atoms


HELD = np.array([[1, 1, 1], [1, 1, 0], [0, 0, 1]], bool)


def emt(positions, cell):
    atoms = bulk("Al") * (3, 1, 1)
    atoms.positions, atoms.cell, atoms.calc = positions * BOHR, cell * BOHR, EMT()
    energy, stress = atoms.get_potential_energy() / HARTREE, atoms.get_stress(voigt=False) / STRESS
    return Point(positions, cell, energy, atoms.get_forces() / FORCE, stress)


def assert_moved_only_where_free(system, point):
    shifts = abs(point.positions @ np.linalg.inv(point.cell) - system.positions @ np.linalg.inv(system.cell))
    assert shifts[HELD].max() < 1e-10 and shifts[~HELD].min() > 1e-5


@pytest.mark.parametrize("settings", [{}, {"ensemble": "nvt", "thermostat": "langevin"}, {"ensemble": "npt"}])
def test_md_keeps_to_constraints_along_cell_vectors(settings):
    system = system_of(skewed_metal())
    dynamics = MolecularDynamics(system, MdSettings(steps=20, **settings), emt)
    states = [first := dynamics.first_state(), *dynamics.run(first)]
    assert (dynamics.bath.degrees, first.temperature) == (3, pytest.approx(300))
    assert_moved_only_where_free(system, states[-1].point)
    assert np.ptp([s.conserved_energy for s in states]) < 0.01 * np.ptp([s.kinetic_energy for s in states])


@pytest.mark.parametrize("cell", ["fixed", "full"])
def test_relaxation_keeps_to_constraints_along_cell_vectors(cell):
    system = system_of(skewed_metal())
    relaxation = Relaxation(system, RelaxSettings(cell=cell, max_force=1e-3, steps=60), emt)
    last = list(relaxation.run())[-1]
    assert relaxation.converged
    assert_moved_only_where_free(system, last)
    along_vectors = last.forces @ (last.cell / np.linalg.norm(last.cell, axis=1)[:, None]).T * FORCE
    assert abs(along_vectors[~HELD]).max() < 1e-3 < abs(along_vectors[HELD]).max()


@given(st.integers(0, 999), st.tuples(*[st.booleans()] * 3))
def test_constraints_allow_the_moves_that_ase_allows(seed, mask):
    random, atoms = np.random.default_rng(seed), bulk("Al") * (4, 1, 1)
    line, normal = random.normal(size=(2, 3))
    atoms.constraints = [FixScaled([0], mask), FixCartesian([1], mask), FixedLine([2], line), FixedPlane([3], normal)]
    system, start = system_of(atoms), atoms.get_positions()
    atoms.set_positions(start + random.normal(size=(4, 3)))
    assert np.allclose(system.free_part(atoms.positions - start), atoms.positions - start)
    assert system.degrees_of_freedom == 12 - sum(each.get_removed_dof(atoms) for each in atoms.constraints)


def assert_same_system(found, expected):
    assert (found.charge, found.magnetization) == (expected.charge, expected.magnetization)
    assert np.allclose([found.masses, found.moments], [expected.masses, expected.moments])
    for direction in np.eye(3):
        push = np.tile(direction, (len(found), 1))
        assert np.allclose(found.free_part(push), expected.free_part(push), atol=1e-7)


def test_a_frame_holds_the_whole_system_also_through_ase():
    system = replace(system_of(skewed_metal()), charge=-1.0, magnetization=0.0, moments=np.array([1.0, -1, 0]))
    system = replace(system, masses=system.masses * [1, 1.1, 1], velocities=np.full((3, 3), 1e-4))
    text = format_point(system, emt(system.positions, system.cell), system.velocities, {})
    assert_same_system(read("frame.xyz", text), system)
    atoms = ase_read("frame.xyz")
    assert_same_system(system_of(atoms), system)
    atoms.set_velocities(2 * atoms.get_velocities())
    atoms.write("faster.xyz", columns=["symbols", "move_mask", *(name for name in atoms.arrays if name != "numbers")])
    faster, warned = read_noting("faster.xyz", Path("faster.xyz").read_text())
    assert_same_system(faster, system)
    assert faster.velocities[1] == pytest.approx([2e-4] * 3, rel=1e-5) and "momenta are used" in warned


@pytest.mark.filterwarnings("ignore:The number of electrons")
def test_initial_charges_of_atoms_set_the_charge():
    atoms = molecule()
    atoms.set_initial_charges([1, 0, 0])
    assert plan_for(atoms, soft()).electrons == 5
    assert plan_for(atoms, soft(system={"charge": 0})).electrons == 6


def restarted(old, new, earlier=False):
    """Through a checkpoint, which an `earlier` dcdft wrote without the readers' version."""
    record = plan_record(old)
    if earlier:
        del record["system"]["reader_version"]
    write_checkpoint(Path("c.h5"), [("/", {"plan": record})], SERIAL)
    with open_checkpoint(Path("c.h5")) as saved:
        return continued_plan(saved["plan"], new, "c.h5")


def test_a_checkpoint_keeps_constraints_and_the_files_charge():
    for name, change in ("flags-skewed.vasp", ("F F T", "F T F")), ("charged.in", ("tot_charge=1", "tot_charge=-1")):
        plan = plan_noting(name)[0]
        assert_same_system(restarted(plan, plan).system, plan.system)
        with pytest.raises(InputError, match="fixed atoms have changed|system.charge was 1"):
            restarted(plan, plan_noting(name, sample(name).replace(*change))[0])


@pytest.mark.filterwarnings("ignore:.*an earlier dcdft began this run")
def test_a_run_begun_with_the_earlier_readers_goes_on_as_it_began():
    text = sample("charged.in")
    begun = plan_noting(
        "s.in", text.replace(", tot_charge=1, nspin=2, tot_magnetization=1", "").replace("28.086", "0")
    )[0]
    now = plan_noting("s.in", text)[0]
    with pytest.warns(DcdftWarning, match="masses, charge, magnetization"):
        continued = restarted(begun, now, earlier=True)
    for plan in continued, restarted(continued, now):
        assert (plan.occupier.electrons, plan.settings.system.charge) == ((8,), 0)
        assert_same_system(plan.system, begun.system)
    with pytest.raises(InputError, match="system.charge was 0"):
        restarted(begun, plan_noting("s.in", text, system={"charge": 1})[0], earlier=True)
    wrapped = replace(begun, system=replace(begun.system, positions=begun.system.positions + begun.system.cell[0]))
    assert np.array_equal(restarted(wrapped, now, earlier=True).system.positions, wrapped.system.positions)
    with pytest.raises(InputError, match="misread"):
        restarted(begun, plan_noting("origin-2.cif")[0], earlier=True)


@pytest.mark.slow
def test_relaxed_structure_and_trajectory_can_be_run_on():
    text = (
        '2\nLattice="3 0 0 1 3 0 0 0 3" charge=1 Properties=species:S:1:pos:R:3:magmoms:R:1:fixed_directions:R:6\n'
        "D 0 0 0 1 1 1 0 0 0 0\nH 0.8 0.2 0 0 0 0 0 0 0 0\n"
    )
    plan = plan_noting("s.xyz", text, system={"fixed": [2]})[0]
    options = [f"--set=pseudopotentials.H={soft()['pseudopotentials']['H']}", "--set=system.fixed=[2]"]
    results = run_json("relax", "s.xyz", *options, "--set=relax.steps=1", "--set=dft.accuracy=low", status=3)
    x, y, _ = results["positions"][0]
    assert x == pytest.approx(-y, abs=1e-9) and abs(x) > 1e-3
    for name in "relaxed.xyz", "trajectory.xyz":
        assert_same_system(read(name, Path("s.out", name).read_text(), frame=-1, units="angstrom"), plan.system)
