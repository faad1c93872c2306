"""Integrators and thermostats, on model surfaces whose statistics are known, and then on DFT."""

import numpy as np
import pytest
from ase.build import bulk
from ase.calculators.emt import EMT
from ase.io import read

from dcdft.base.units import BOHR, BOLTZMANN, FORCE, GIGAPASCAL, HARTREE, STRESS
from dcdft.drivers.born_oppenheimer import predictor_weights
from dcdft.drivers.dynamics.md import MolecularDynamics
from dcdft.io.structure_files.ase_atoms import frame_from_atoms
from dcdft.io.structures import system_from_frame
from dcdft.model.settings import MdSettings, SystemSettings
from dcdft.model.surface import Point
from helpers import call, call_json, chain, rattled, run_json, write_input


def system_of(atoms, **settings):
    return system_from_frame(frame_from_atoms(atoms), SystemSettings(**settings), "test")


def states(system, surface, **settings):
    dynamics = MolecularDynamics(system, MdSettings(**settings), surface)
    first = dynamics.first_state()
    return [first, *dynamics.run(first)]


def oscillators(system):
    """Anharmonic wells, one per atom."""
    stiffness = np.linspace(0.02, 0.08, system.positions.size).reshape(-1, 3)

    def surface(positions, cell):
        x = positions - system.positions
        r2 = (x**2).sum(axis=1, keepdims=True)
        return Point(positions, cell, (stiffness * x**2 / 2).sum() + 0.1 * (r2**2).sum(), -stiffness * x - 0.4 * r2 * x)

    return surface


@pytest.mark.slow
@pytest.mark.parametrize("thermostat", ["nose-hoover", "stochastic", "langevin"])
def test_thermostats_are_canonical_and_book_their_heat(thermostat):
    system = system_of(bulk("Al", cubic=True) * (2, 1, 1), fixed=[1])
    run = states(
        system,
        oscillators(system),
        ensemble="nvt",
        thermostat=thermostat,
        temperature=500,
        steps=20000,
        timestep=2,
        coupling_time=20,
    )
    temperatures = np.array([state.temperature for state in run[1000:]])
    assert temperatures.mean() == pytest.approx(500, 0.04)
    assert temperatures.std() / 500 == pytest.approx(np.sqrt(2 / 21), 0.12)
    assert np.ptp([state.conserved_energy for state in run]) < 0.1 * np.ptp([state.total_energy for state in run])
    assert (run[-1].point.positions[0] == system.positions[0]).all()


def test_periodic_rescaling_follows_a_ramp():
    system = system_of(bulk("Al", cubic=True))
    run = states(
        system,
        oscillators(system),
        ensemble="nvt",
        thermostat="rescale",
        temperature=100,
        final_temperature=500,
        steps=40,
        coupling_time=10,
    )
    assert [state.temperature for state in run[::10]] == pytest.approx([100, 200, 300, 400, 500])
    assert run[5].temperature != pytest.approx(150)


def test_verlet_error_is_second_order():
    system = system_of(bulk("Al", cubic=True))
    errors = [
        np.ptp([s.total_energy for s in states(system, oscillators(system), timestep=t, steps=200 // t)])
        for t in (1, 2)
    ]
    assert errors[1] / errors[0] == pytest.approx(4, 0.05)


@pytest.mark.slow
def test_barostat_gives_the_ideal_gas_volume():
    system = system_of(bulk("Al", cubic=True) * 2)
    ideal = lambda positions, cell: Point(positions, cell, 0.0, 0 * positions, np.zeros((3, 3)))  # noqa: E731
    run = states(
        system,
        ideal,
        ensemble="npt",
        thermostat="langevin",
        pressure=0.3,
        temperature=400,
        steps=30000,
        timestep=4,
        barostat_time=100,
    )
    expected = 33 * BOLTZMANN * 400 / (0.3 * GIGAPASCAL)
    assert np.mean([state.volume for state in run[1000:]]) == pytest.approx(expected, 0.02)


def test_npt_conserves_its_energy_in_a_solid():
    atoms = rattled(bulk("Al", cubic=True), 0.02)
    atoms.calc = EMT()

    def surface(positions, cell):
        atoms.cell, atoms.positions = cell * BOHR, positions * BOHR
        return Point(
            positions,
            cell,
            atoms.get_potential_energy() / HARTREE,
            atoms.get_forces() / FORCE,
            atoms.get_stress(voigt=False) / STRESS,
        )

    run = states(system_of(atoms.copy()), surface, ensemble="npt", pressure=2, steps=200, timestep=2, barostat_time=200)
    assert run[-1].volume != pytest.approx(run[0].volume, 0.005)
    assert np.ptp([state.conserved_energy for state in run]) < 0.02 * np.ptp([state.total_energy for state in run])


def test_velocities_come_from_the_structure_if_it_has_them():
    atoms = bulk("Al", cubic=True)
    atoms.set_velocities(np.random.default_rng(0).normal(0, 0.02, (4, 3)))
    system = system_of(atoms)
    assert states(system, oscillators(system), steps=0)[0].kinetic_energy * HARTREE == pytest.approx(
        atoms.get_kinetic_energy()
    )


@pytest.mark.parametrize("count", [2, 3, 4, 6])
def test_the_predictor_has_no_odd_error(count):
    weights, ages = np.array(predictor_weights(count)), np.arange(1.0, count + 1)
    assert weights.sum() == pytest.approx(1)
    assert [weights @ ages**power for power in range(1, 2 * count - 1, 2)] == pytest.approx([0] * (count - 1), abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("counts", [[1, 1, 1], [3, 1, 1]])
def test_dft_dynamics_conserves_energy_with_cheap_steps(counts):
    path = write_input(chain(3), domains={"counts": counts}, md={"steps": 40, "timestep": 0.5, "temperature": 1000})
    result = call_json("md", path)
    assert np.ptp(result["total_energies"]) < 0.005 * np.ptp(result["potential_energies"])
    assert np.mean(result["scf_iterations"][4:]) < 0.5 * result["scf_iterations"][0]
    frames = read("run.out/trajectory.xyz", ":")
    assert result["times"] == pytest.approx(0.5 * np.arange(41))
    assert [frame.get_total_energy() for frame in frames] == pytest.approx(result["total_energies"], abs=1e-5)
    assert np.allclose(frames[-1].get_forces(), result["forces"], atol=1e-7)


@pytest.mark.slow
def test_dft_at_constant_pressure_restarts_in_its_new_cell():
    md = {"ensemble": "npt", "steps": 12, "timestep": 0.5, "barostat_time": 40, "temperature": 1000}
    path = write_input(chain(2), domains={"counts": [2, 1, 1]}, md=md)
    whole = call_json("md", path, "-o", "whole")
    call("md", path, "--set", "md.steps=7")
    assert np.allclose(run_json("md", path, "--restart")["volumes"], whole["volumes"], rtol=1e-5)
    assert np.ptp(whole["volumes"]) > 0.005 * whole["volumes"][0]
    assert np.ptp(whole["conserved_energies"]) < 0.02 * np.ptp(whole["potential_energies"])


@pytest.mark.slow
@pytest.mark.parametrize("optimizer", ["lbfgs", "fire"])
def test_relax_restarts_along_the_same_path_and_keeps_fixed_atoms(optimizer):
    path = write_input(
        chain(1), system={"fixed": [1]}, relax={"optimizer": optimizer, "max_force": 0.1}, scf={"tolerance": 1e-5}
    )
    whole = call_json("relax", path, "-o", "whole")
    assert "--restart" in call("relax", path, "--set", "relax.steps=3", status=3).stderr
    resumed = run_json("relax", path, "--restart")
    assert resumed["energies"] == pytest.approx(whole["energies"], abs=1e-3)
    assert [frame.info["step"] for frame in read("run.out/trajectory.xyz", ":")] == list(range(whole["steps"] + 1))
    assert np.linalg.norm(resumed["forces"][1:], axis=1).max() < 0.1
    assert np.allclose(read("run.out/relaxed.xyz").positions[0], chain(1).positions[0])


@pytest.mark.slow
def test_a_cell_relaxes_to_the_outer_pressure():
    path = write_input(bulk("Si", a=5.0), dft={"kpoints": [2, 2, 2]}, relax={"cell": "volume", "pressure": "5 GPa"})
    result = call_json("relax", path)
    assert -np.trace(result["stress"]) / 3 / STRESS / GIGAPASCAL == pytest.approx(5, abs=0.1)
    assert result["steps"] > 1
