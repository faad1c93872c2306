"""Cheap surfaces with exact forces and stress, and dynamics on them."""

import os

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from ase.neighborlist import neighbor_list

from dcdft.base.units import BOHR, HARTREE
from dcdft.drivers.dynamics.md import MolecularDynamics
from dcdft.drivers.dynamics.steering import Steering
from dcdft.io.inputs import settings_from_tables
from dcdft.io.structure_files.ase_atoms import frame_from_atoms
from dcdft.io.structures import system_from_frame
from dcdft.model.surface import Point
from helpers import rattled

needs_plumed = pytest.mark.skipif(not os.environ.get("PLUMED_KERNEL"), reason="set PLUMED_KERNEL to PLUMED's kernel")


def set_up(atoms, **tables):
    settings = settings_from_tables(tables)
    system = system_from_frame(frame_from_atoms(atoms), settings.system, "test")
    return system, settings, Steering(system, settings)


def trajectory(atoms, surface_of, biases=(), **tables):
    system, settings, steering = set_up(atoms, **tables)
    steering.biases += biases
    dynamics = MolecularDynamics(system, settings.md, steering.around(surface_of(system)), steering.rigid)
    return [first := dynamics.first_state(), *dynamics.run(first)]


def crystal():
    return rattled(bulk("Al", a=4.05, cubic=True) * 2, 0.05)


def springs(system, reach=3.3):
    """Springs of 1.5 eV/Å² and 2.85 Å between the atoms that start as neighbours."""
    atoms = Atoms(system.symbols, system.positions * BOHR, cell=system.cell * BOHR, pbc=system.periodic)
    first, second, shifts = neighbor_list("ijS", atoms, reach)
    stiffness = 1.5 / 2 * BOHR**2 / HARTREE  # each pair is listed twice

    def surface(positions, cell):
        vectors = positions[second] - positions[first] + shifts @ cell
        lengths = np.linalg.norm(vectors, axis=1)
        stretches = lengths - 2.85 / BOHR
        pulls, forces = (stiffness * stretches / lengths)[:, None] * vectors, np.zeros_like(positions)
        np.add.at(forces, first, 2 * pulls)
        stress = vectors.T @ pulls / abs(np.linalg.det(cell))
        return Point(positions, cell, stiffness * stretches @ stretches / 2, forces, stress)

    return surface


def ideal_gas(system):
    return lambda positions, cell: Point(positions, cell, 0.0, 0 * positions, np.zeros((3, 3)))


def spread(states, quantity="conserved_energy"):
    return np.ptp([getattr(state, quantity) for state in states]) * HARTREE


def assert_derivatives(surface, positions, cell):
    """The forces and the stress, against differences along one random displacement and one random strain."""
    random, point, step = np.random.default_rng(0), surface(positions, cell), 1e-5
    move, strain = random.standard_normal(positions.shape), random.standard_normal((3, 3))
    ahead, behind = (surface(positions + size * move, cell).energy for size in (step, -step))
    assert (behind - ahead) / (2 * step) == pytest.approx((point.forces * move).sum(), 1e-5)
    maps = [np.eye(3) + size * strain for size in (step, -step)]
    ahead, behind = (surface(positions @ each, cell @ each).energy for each in maps)
    assert (ahead - behind) / (2 * step) == pytest.approx(point.volume * (point.stress * strain).sum(), 1e-5)
    assert abs(point.forces).max() > 1e-4
