"""Prediction for geometries that another program chooses."""

import numpy as np
import pytest
from ase import units
from ase.md.verlet import VelocityVerlet

import dcdft
from dcdft.api import plan_for
from dcdft.base.parallel.communicator import SERIAL
from dcdft.base.units import FORCE, HARTREE
from dcdft.drivers.follower import Follower
from dcdft.drivers.time_steps import TimeSteps
from helpers import chain, soft

CELL = 10 * np.eye(3)
START, FIRST, SECOND = np.random.default_rng(0).normal(size=(3, 4, 3))


def vibration(step, phase_per_step=0.3):
    return START + 0.1 * FIRST * np.sin(phase_per_step * step) + 0.1 * SECOND * np.cos(0.4 * phase_per_step * step)


def followed(geometries):
    """For each: the past steps that predict it, and whether it looks like dynamics."""
    steps = TimeSteps(CELL, may_strain=True)
    return np.array([(steps.add(*geometry), steps.look_like_dynamics) for geometry in geometries]).T


@pytest.mark.parametrize("phase_per_step", [0.03, 0.3, 0.6])
def test_time_steps_are_recognised(phase_per_step):
    usable, dynamics = followed((vibration(n, phase_per_step), CELL) for n in range(60))
    assert usable[:5].tolist() == [0, 1, 2, 3, 4]
    assert usable[6:].min() >= 6 and dynamics[12:].all()


def test_a_single_vibration_stays_recognised_where_it_turns_round():
    assert followed((START + 0.1 * FIRST * np.sin(0.2 * n), CELL) for n in range(60))[1][4:].all()


def test_a_jump_ends_the_history():
    usable, _ = followed((vibration(n) + 0.3 * FIRST * (n >= 10), CELL) for n in range(14))
    assert usable[9:].tolist() == [8, 1, 1, 2, 3]


def displacements():
    for atom, axis, size in np.ndindex(4, 3, 4):
        positions = START.copy()
        positions[atom, axis] += 0.01 * (-2, -1, 1, 2)[size]
        yield positions, CELL


OTHER_SEQUENCES = {
    "finite differences": displacements(),
    "a scan": ((START + 0.05 * n * FIRST, CELL) for n in range(12)),
    "an equation of state": ((START * v ** (1 / 3), CELL * v ** (1 / 3)) for v in np.linspace(0.9, 1.1, 9)),
    "rattled copies": ((START + noise, CELL) for noise in np.random.default_rng(1).normal(0, 0.01, (30, 4, 3))),
    "an optimiser in a valley": ((START + 0.1 * 0.8**n * FIRST, CELL) for n in range(20)),
    "two beads in turn": ((vibration(n // 2) + 0.1 * FIRST * (n % 2), CELL) for n in range(30)),
}


@pytest.mark.parametrize("name", OTHER_SEQUENCES)
def test_other_sequences_are_not_taken_for_dynamics(name):
    assert not followed(OTHER_SEQUENCES[name])[1].any()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The cell is too small", "ignore:The highest levels are partly filled")
def test_wrapping_repeats_and_jumps_leave_the_results_right():
    atoms = chain(1)
    plan = plan_for(atoms, soft()).for_dynamics()
    follower, cell = Follower(plan, SERIAL), plan.system.cell
    for step in range(6):
        positions = plan.system.positions + vibration(step)[:3] - START[:3]
        positions[step % 3] += cell[0]
        first = follower(positions, cell)
        assert follower(positions, cell) is first
    assert follower.predicted_from >= 4
    point = follower(positions + 0.3 * FIRST[:3], cell)
    assert follower.predicted_from == 1
    atoms.positions = point.positions * units.Bohr
    expected = dcdft.ground_state(atoms, **soft(scf={"tolerance": 1e-6}))
    assert point.energy * HARTREE == pytest.approx(expected.free_energy, abs=1e-4)
    assert point.forces * FORCE == pytest.approx(expected.forces, abs=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("counts", [[1, 1, 1], [2, 1, 1]])
@pytest.mark.filterwarnings("ignore:The cell is too small", "ignore:The highest levels are partly filled")
def test_ases_md_gets_the_prediction(counts):
    dft = {"stress": True, "grid": [18, 9, 9]}
    atoms, tables = chain(2), soft(domains={"counts": counts}, dft=dft)
    atoms.calc = dcdft.Calculator(**tables)
    atoms.set_velocities(np.random.default_rng(2).normal(0, 0.25, (6, 3)) / np.sqrt(atoms.get_masses())[:, None])
    iterations, energies = [], []
    for _ in VelocityVerlet(atoms, 0.5 * units.fs).irun(14):
        iterations.append(atoms.calc.result.iterations)
        energies.append(atoms.get_total_energy())
    assert np.mean(iterations[-5:]) < 0.75 * np.mean(iterations[1:4])
    assert np.ptp(energies[4:]) < 1e-3
    assert atoms.calc.result.charges is None  # until they are asked for
    expected = dcdft.ground_state(atoms, **soft(scf={"tolerance": 1e-6}, dft=dft))
    assert atoms.get_forces() == pytest.approx(expected.forces, abs=2e-3)
    assert atoms.get_charges() == pytest.approx(expected.charges, abs=1e-3)
    assert atoms.get_stress(voigt=False) == pytest.approx(expected.stress, abs=1e-4)
    assert atoms.calc.result.iterations == 0
