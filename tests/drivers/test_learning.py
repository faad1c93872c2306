"""The learned force field, with ASE's effective-medium theory in place of DFT."""

from itertools import chain

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from ase.calculators.emt import EMT

from dcdft.base.parallel.communicator import Communicator
from dcdft.base.units import BOHR, FORCE, HARTREE, STRESS
from dcdft.drivers.dynamics.md import MolecularDynamics
from dcdft.drivers.learning import descriptors
from dcdft.drivers.learning.descriptors import Descriptors, Geometry
from dcdft.drivers.learning.force_field import ForceField
from dcdft.drivers.learning.learner import Learner
from dcdft.io.structure_files.ase_atoms import frame_from_atoms
from dcdft.io.structures import system_from_atoms
from dcdft.model.settings import MdSettings, SystemSettings
from dcdft.model.surface import Point
from helpers import rms

pytest.importorskip("featomic", reason="needs the learn extra")
ALLOY = Descriptors(("Al", "Cu"), 4.0)


def alloy(seed=1, amplitude=0.15, periodic=True):
    atoms = bulk("Al", a=3.9) * (2, 2, 2)
    atoms.symbols[[0, 3, 5]], atoms.pbc = "Cu", periodic
    atoms.rattle(amplitude, seed)
    return atoms


def geometry(atoms):
    return Geometry(atoms.get_chemical_symbols(), atoms.positions, atoms.cell.array, tuple(atoms.pbc))


def values(atoms, kinds=ALLOY):
    return kinds.evaluate(geometry(atoms), np.random.default_rng(0).standard_normal((len(kinds), 2)))


def taught(model, atoms):
    atoms.calc = EMT()
    virial = -atoms.get_stress(voigt=False) * atoms.get_volume()
    return model.taught(geometry(atoms), atoms.get_potential_energy() - 50 * len(atoms), atoms.get_forces(), virial)


@pytest.mark.parametrize("periodic", [True, (True, False, True), False])
def test_forces_and_virial_are_the_derivatives_of_the_energy(periodic):
    atoms, generator, step = alloy(periodic=periodic), np.random.default_rng(2), 1e-5
    moves, strain = generator.standard_normal((8, 3)), generator.standard_normal((3, 3))

    def energies(by_moves, by_strain):
        changed = atoms.copy()
        changed.positions += by_moves * moves
        changed.set_cell(atoms.cell @ (np.eye(3) + by_strain * strain), scale_atoms=True)
        return values(changed).energies

    found = values(atoms)
    assert (energies(-step, 0) - energies(step, 0)) / (2 * step) == pytest.approx(np.tensordot(moves, found.forces))
    assert (energies(0, -step) - energies(0, step)) / (2 * step) == pytest.approx(np.tensordot(strain, found.virials))


def test_the_energy_is_invariant_and_extensive(monkeypatch):
    atoms = alloy()
    moved = atoms[::-1]
    moved.rotate(40, (1, 2, 3), rotate_cell=True)
    moved.positions[2] += 7 * moved.cell[0]
    moved.translate([1, 20, 3])
    assert values(moved).energies == pytest.approx(values(atoms).energies)
    monkeypatch.setattr(descriptors, "_NUMBERS_AT_ONCE", 300_000)  # five atoms
    doubled = values(atoms * (2, 1, 1))
    assert doubled.energies == pytest.approx(2 * values(atoms).energies)
    assert np.allclose(doubled.forces[8:], values(atoms).forces)


def test_the_shares_of_the_ranks_add_up():
    weights, shares = np.random.default_rng(0).standard_normal((len(ALLOY), 2)), []
    for rank in range(3):
        alone = Communicator()  # whose sums leave out the other ranks
        alone.rank, alone.size = rank, 3
        shares.append(ALLOY.evaluate(geometry(alloy()), weights, alone))
    for name in "energies", "forces", "virials":
        assert np.allclose(sum(getattr(each, name) for each in shares), getattr(values(alloy()), name))


def test_atoms_beyond_the_cutoff_do_not_meet():
    def pair(distance):
        return values(Atoms("AlCu", [[0, 0, 0], [distance, 0, 0]]))

    apart = values(Atoms("Al")).energies + values(Atoms("Cu")).energies
    assert pair(9.0).energies == pytest.approx(apart)
    assert pair(3.9999).energies == pytest.approx(apart, abs=1e-6)
    assert abs(pair(3.9999).forces).max() < 1e-3 < abs(pair(3.0).forces).max()


def test_a_fit_predicts_new_frames_and_knows_what_it_has_not_seen():
    model = ForceField.untrained(ALLOY)
    for seed in range(10):
        model = taught(model, alloy(seed))
    new = alloy(99)
    new.calc, found = EMT(), model.predict(geometry(new))
    assert rms(found.forces - new.get_forces()) < 0.05 * rms(new.get_forces())
    assert found.energy == pytest.approx(new.get_potential_energy() - 400, abs=0.03)
    assert np.allclose(-found.virial / new.get_volume(), new.get_stress(voigt=False), atol=3e-3)
    assert model.predict(geometry(alloy(99, 0.4))).spreads.max() > 4 * found.spreads.max()


def test_a_perfect_crystal_teaches_no_certainty():
    crystal = bulk("Al", cubic=True)
    model = taught(ForceField.untrained(Descriptors(("Al",), 5.0)), crystal)
    crystal.rattle(0.1)
    assert model.predict(geometry(crystal)).spreads.min() > 0.01


class Emt:
    def __init__(self, atoms, scale=1.0):
        self.atoms, self.scale, self.follows = atoms.copy(), scale, []
        self.atoms.calc = EMT()

    def __call__(self, positions, cell, follows):
        atoms, scale = self.atoms, self.scale
        atoms.cell, atoms.positions = cell * BOHR, positions * BOHR
        self.follows.append(follows)
        energy, stress = atoms.get_potential_energy() / HARTREE, atoms.get_stress(voigt=False) / STRESS
        return Point(positions, cell, scale * energy, scale * atoms.get_forces() / FORCE, scale * stress)


def learning(interval=100, **md):
    """The learner, its teacher, and the states of a run of eight atoms of aluminium."""
    atoms = bulk("Al") * (2, 2, 2)
    system, teacher = system_from_atoms(frame_from_atoms(atoms), SystemSettings()), Emt(atoms)
    learner = Learner(system, teacher, ForceField.untrained(Descriptors(("Al",), 5.0)), 0.1, interval)
    learner.gives_stress = True
    dynamics = MolecularDynamics(system, MdSettings(timestep=4, thermostat="langevin", **md), learner)
    first = dynamics.first_state()
    return learner, teacher, chain([first], dynamics.run(first))


@pytest.mark.slow
def test_heating_calls_the_teacher_again():
    stages = [{"time": 480}, {"time": 100, "temperature": 4000}]
    learner, teacher, states = learning(ensemble="nvt", temperature=100, schedule=stages, steps=180)
    lessons = {state.step: learner.lesson for state in states if learner.lesson}
    cold, hot = ([each for step, each in lessons.items() if first < step <= first + 60] for first in (60, 120))
    assert len(cold) <= 2 and len(hot) >= len(cold) + 3 and len(lessons) < 45
    assert rms([each.error for each in hot]) < 0.15 * rms([each.force for each in hot])
    assert teacher.follows[1:] == (np.diff(list(lessons)) == 1).tolist()


def test_the_conserved_energy_leaves_out_the_jumps_at_constant_pressure():
    learner, teacher, states = learning(20, ensemble="npt", temperature=900, barostat_time=200, steps=70)
    states, asked = zip(*((state, learner.lesson is not None) for state in states), strict=True)
    assert np.diff(np.flatnonzero(asked)).max() <= 20 and sum(asked) < 25
    assert np.ptp([state.volume for state in states]) > 0.01 * states[0].volume
    assert np.ptp([state.conserved_energy for state in states]) < 0.03 * np.ptp([s.point.energy for s in states])


def test_a_check_that_surprises_brings_on_more_and_its_jump_is_work():
    learner, teacher, states = learning(10, temperature=600, steps=40)
    point = list(states)[-1].point
    teacher.scale = 3.0  # which no uncertainty can foresee
    points = [learner(point.positions, point.cell)]
    while len(points) < 2 or not learner.lesson:
        points.append(learner(point.positions, point.cell))
    assert abs(points[-1].energy - point.energy) > 0.1 / HARTREE
    assert points[-1].energy - points[0].energy == pytest.approx(sum(each.work for each in points[1:]))
    learner(point.positions, point.cell)
    assert learner.lesson is not None


def test_atoms_that_are_closer_than_any_seen_go_to_the_teacher():
    learner, _, states = learning(temperature=600, steps=10)
    point = list(states)[-1].point
    positions = point.positions.copy()
    positions[1] += 0.4 * (positions[0] - positions[1])
    learner(positions, point.cell)
    assert learner.lesson.reason == "close"
