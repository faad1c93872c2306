"""Constraints, restraints, walls, barostats and strain, on model surfaces whose answers are known."""

from functools import cache

import numpy as np
import pytest
from ase import Atoms
from ase.build import molecule
from model_surfaces import assert_derivatives, crystal, ideal_gas, set_up, spread, springs, trajectory
from scipy.linalg import expm

from dcdft.base.units import ATOMIC_TIME, BOHR, BOLTZMANN, GIGAPASCAL, HARTREE
from dcdft.drivers.dynamics.relax import Relaxation

RIGID = [{"distance": [1, 2]}, {"distance": [2, 3], "value": 2.95}, {"angle": [1, 2, 3]}, {"distance": [1, 14]}]
SOFT = [{"distance": [1, 14], "value": 2.8, "stiffness": 2}, {"angle": [1, 2, 3], "value": 62, "stiffness": 0.003}]
WALLS = [
    {"sphere": {"centre": [0, 0, 0], "radius": 2.7}, "stiffness": 1, "atoms": [[1, 4], 14]},
    {"plane": {"point": [1, 2, 7], "normal": [0, 1, 2]}, "stiffness": 1},
]
NPT = {"ensemble": "npt", "barostat_time": 300, "pressure": 1}
SHEAR = [[0, 3e-4, 0], [0, 0, 0], [0, 0, 1e-4]]
CASES = {
    "constraints": {"constraints": RIGID},
    "restraints": {"constraints": SOFT},
    "walls": {"walls": WALLS},
    "a fixed atom": {"constraints": RIGID, "system": {"fixed": [2]}},
    "langevin": {"constraints": RIGID, "md": {"ensemble": "nvt", "thermostat": "langevin"}},
    "some atoms": {"constraints": RIGID[:3], "md": {"ensemble": "nvt", "thermostat_atoms": [[1, 4]]}},
    "volume": {"md": NPT},
    "lengths": {"md": NPT | {"cell": "lengths", "axes": "xz"}},
    "full": {"md": NPT | {"cell": "full"}},
    "stretch": {"md": {"strain_rate": [0, 0, "0.2 /ps"]}},
    "shear": {"md": {"strain_rate": SHEAR}},
    "all": {"constraints": RIGID + SOFT[1:], "walls": WALLS, "md": NPT | {"cell": "full", "strain_rate": SHEAR}},
}


@cache
def plain_error():
    return spread(run("plain"))


def run(case, timestep=2.0, time=160):
    tables = CASES.get(case, {})
    md = {"timestep": timestep, "steps": round(time / timestep), "temperature": 600} | tables.get("md", {})
    return trajectory(crystal(), springs, **tables | {"md": md})


@pytest.mark.parametrize("case", CASES)
def test_the_energy_is_conserved_as_well_as_without(case):
    assert spread(run(case)) < 2.5 * plain_error()


@pytest.mark.parametrize("case", ["constraints", "shear", "all"])
def test_what_is_left_is_of_second_order_in_the_time_step(case, monkeypatch):
    monkeypatch.setattr("dcdft.drivers.dynamics.md.MolecularDynamics._thermostat_piston", lambda _, rate, kt: rate)
    assert spread(run(case, 2, 100)) / spread(run(case, 1, 100)) == pytest.approx(4, 0.1)


@pytest.mark.parametrize("tables", [{"constraints": SOFT}, {"walls": WALLS[:1]}, {"walls": WALLS[1:]}])
def test_a_bias_has_the_forces_and_stress_of_its_energy(tables):
    system, _, steering = set_up(crystal(), **tables)
    strain = np.array([[1.05, 0.1, 0], [0, 1.03, 0.05], [0.02, 0, 1.06]])
    assert_derivatives(steering.around(ideal_gas(system)), system.positions @ strain, system.cell @ strain)


def test_biases_have_the_stated_energies():
    atoms = Atoms("H3", [[9.5, 0, 0], [0.5, 0, 0], [0.5, 2, 0]], cell=[10] * 3, pbc=True)
    entries = [{"distance": [1, 2], "value": 1.5, "stiffness": 4}, {"angle": [1, 2, 3], "value": 100, "stiffness": 0.1}]
    system, _, steering = set_up(atoms, constraints=entries, walls=[{"sphere": {"centre": [0.5, 0, 0], "radius": 1.5}}])
    point = steering.around(ideal_gas(system))(system.positions, system.cell)
    assert point.energy * HARTREE == pytest.approx(4 * 0.5**2 / 2 + 0.1 * 10**2 / 2 + 10 * 0.5**2 / 2)
    assert np.ravel(steering.readings(point, None)) == pytest.approx([1, 90, 2, 1])


def test_constraints_hold_while_the_cell_changes():
    first, *_, last = run("all", time=60)
    start, end = (Atoms("Al32", s.point.positions * BOHR, cell=s.point.cell * BOHR, pbc=True) for s in (first, last))
    assert end.get_distance(1, 2, mic=True) == pytest.approx(2.95, abs=1e-9)
    assert end.get_distance(0, 13, mic=True) == pytest.approx(crystal().get_distance(0, 13, mic=True), abs=1e-9)
    assert end.get_angle(0, 1, 2) == pytest.approx(start.get_angle(0, 1, 2), abs=1e-7)
    assert abs(end.cell - start.cell).max() > 0.05


def test_a_rotor_is_held_by_the_centripetal_force():
    (*_, last) = trajectory(molecule("CO", vacuum=3), ideal_gas, constraints=[{"distance": [1, 2]}], md={"steps": 5})
    assert last.kinetic_energy == pytest.approx(BOLTZMANN * 300)  # two degrees of freedom
    length = np.linalg.norm(np.diff(last.point.positions, axis=0))
    assert last.holding_forces == pytest.approx([-2 * last.kinetic_energy / length], 1e-6)


def rigid_water(count):
    atoms = sum((molecule("H2O") for _ in range(count - 1)), molecule("H2O"))
    atoms.positions += np.repeat(4.0 * np.arange(count), 3)[:, None] * [1, 0, 0]
    atoms.cell, atoms.pbc = [4.0 * count, 4, 4], True
    return atoms, [
        entry
        for o in range(1, 3 * count, 3)
        for entry in ({"distance": [o, o + 1]}, {"distance": [o, o + 2]}, {"angle": [o + 1, o, o + 2]})
    ]


@pytest.mark.slow
def test_rigid_molecules_have_the_temperature_and_pressure_of_an_ideal_gas():
    atoms, entries = rigid_water(60)
    md = {"ensemble": "nvt", "thermostat": "langevin", "coupling_time": 8, "timestep": 2, "steps": 400}
    states = trajectory(atoms, ideal_gas, constraints=entries, md=md)
    assert np.mean([state.kinetic_energy for state in states]) == pytest.approx(60 * 3 * BOLTZMANN * 300, 0.03)
    assert np.mean([state.temperature for state in states]) == pytest.approx(300, 0.03)
    # Rotation adds nothing to the pressure, as the constraints' virial takes it away again.
    last, masses = states[-1], atoms.get_masses()[:3] / atoms.get_masses()[:3].sum()
    centres = masses @ last.velocities.reshape(60, 3, 3)
    total = set_up(atoms)[0].masses[:3].sum()
    assert last.pressure == pytest.approx(total * (centres**2).sum() / (3 * last.volume), 1e-5)


def test_a_thermostat_on_some_atoms_leaves_the_others_alone():
    md = {"ensemble": "nvt", "thermostat": "rescale", "coupling_time": 1, "thermostat_atoms": [[1, 3]], "steps": 2}
    first, _, last = trajectory(crystal(), ideal_gas, md=md | {"final_temperature": 900}, constraints=RIGID[:1])
    assert np.array_equal(last.velocities[3:], first.velocities[3:])
    assert set_up(crystal())[0].masses[0] * (last.velocities[:3] ** 2).sum() == pytest.approx(8 * BOLTZMANN * 900)


@pytest.mark.parametrize(
    ("md", "free"),
    [
        ({"cell": "lengths", "axes": ["z"]}, [[0, 0, 0], [0, 0, 0], [0, 0, 1]]),
        ({"cell": "volume", "axes": "xy"}, [[1, 0, 0], [0, 1, 0], [0, 0, 0]]),
        ({"cell": "full", "axes": "xy"}, [[1, 1, 0], [1, 1, 0], [0, 0, 0]]),
        ({"cell": "full"}, np.ones((3, 3))),
    ],
)
def test_only_the_chosen_parts_of_the_cell_change(md, free):
    first, *_, last = trajectory(crystal(), springs, md=NPT | md | {"steps": 5})
    assert np.array_equal(last.point.cell != first.point.cell, free)
    atoms = crystal()
    atoms.set_cell(atoms.cell @ np.array([[1.02, 0.02, 0.01], [0.02, 0.97, 0.02], [0.01, 0.02, 1.03]]), True)
    system, settings, _ = set_up(atoms, relax=md | {"pressure": 1, "max_stress": 0.01, "max_force": 0.01})
    relaxation = Relaxation(system, settings.relax, springs(system))
    point = list(relaxation.run())[-1]
    assert relaxation.converged
    assert np.array_equal(abs(np.linalg.solve(system.cell, point.cell) - np.eye(3)) > 1e-10, free)
    excess = (point.stress / GIGAPASCAL + np.eye(3))[np.array(free, bool)]
    assert abs(excess.mean() if md["cell"] == "volume" else excess).max() < 0.01


@pytest.mark.slow
def test_a_whole_cell_feels_the_outer_pressure_along_every_axis():
    md = NPT | {"cell": "full", "pressure": 3, "timestep": 4, "steps": 2000, "thermostat": "langevin"}
    states = trajectory(crystal(), springs, md=md)[300:]
    mean = np.mean([state.pressure_tensor for state in states], axis=0) / GIGAPASCAL
    assert mean == pytest.approx(3 * np.eye(3), abs=0.1)
    piston = np.mean([state.piston_energy - 3 * GIGAPASCAL * state.volume for state in states])
    assert piston == pytest.approx(6 / 2 * BOLTZMANN * 300, 0.25)


def test_a_strain_rate_sets_the_cell_and_its_work_is_that_of_the_stress():
    states = run("shear")
    assert states[-1].point.cell == pytest.approx(states[0].point.cell @ expm(160 * np.transpose(SHEAR)))
    assert states[-1].point.cell[1, 0] == pytest.approx(160 * 3e-4 * 8.1 / BOHR)  # x grows with y
    powers = [-state.volume * (state.pressure_tensor * SHEAR).sum() * ATOMIC_TIME for state in states]
    work = np.trapezoid(powers, [state.time for state in states])
    assert states[-1].total_energy - states[0].total_energy == pytest.approx(work, 0.01)


@pytest.mark.parametrize(
    ("entry", "relax"),
    [
        ({"distance": [1, 2], "value": 3.2}, {}),
        ({"distance": [1, 14], "value": 3.2}, {"cell": "full", "max_stress": 1e-3}),
        ({"angle": [1, 2, 3], "value": 70}, {}),
        ({"distance": [1, 2], "value": 3.2, "stiffness": 3}, {"optimizer": "fire"}),
    ],
)
def test_a_relaxed_constraint_has_the_slope_of_the_energy_as_its_force(entry, relax):
    def relaxed(value):
        tables = {"constraints": [entry | {"value": value}], "relax": relax | {"max_force": 1e-4, "steps": 400}}
        system, settings, steering = set_up(crystal(), **tables)
        relaxation = Relaxation(system, settings.relax, steering.around(springs(system)), steering.rigid)
        point = list(relaxation.run())[-1]
        assert relaxation.converged
        return point.energy * HARTREE, *steering.readings(point, steering.rigid and steering.rigid.balanced(point)[1])

    step = 0.005 * entry["value"]
    (low, _, below), (high, value, above) = relaxed(entry["value"] - step), relaxed(entry["value"] + step)
    assert (below + above) / 2 == pytest.approx([(high - low) / (2 * step)], 2e-3)
    assert ("stiffness" in entry) != (value == pytest.approx([entry["value"] + step], abs=1e-8))
