"""Run under mpiexec: the cell's dipole, with the spins, the grid's points or the domains shared out."""

import warnings

import numpy as np
from test_cell_dipole import bar_tables, polar_bar

from dcdft.api import plan_for
from dcdft.base.parallel.communicator import SERIAL, world
from dcdft.drivers.engine import Engine
from helpers import converge, soft

warnings.simplefilter("ignore")
for count, radical in (2, True), (3, False):
    dipoles = []
    for solver, comm in (None, SERIAL), (None, world()), ("whole", world()), ("localised", world()):
        engine = Engine(plan_for(polar_bar(count, radical), soft(**bar_tables(solver, count, radical))), comm)
        dipoles.append(engine.with_observables(converge(engine)).cell_dipole)
    assert np.allclose(dipoles, dipoles[0], atol=2e-3), dipoles
print("agreed")
