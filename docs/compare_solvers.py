"""Times the eigensolvers and Poisson solvers on one input: python docs/compare_solvers.py INPUT"""

import sys
from functools import cache
from unittest.mock import patch

import numpy as np

from dcdft.api import plan_for
from dcdft.engine import Engine, solve
from dcdft.grids.multigrid import Multigrid
from dcdft.parallel.communicator import SERIAL
from dcdft.scf.hamiltonian import Hamiltonian


def timed(name, part, **tables):
    engine = Engine(plan_for(sys.argv[1], tables), SERIAL)
    solve(engine)
    print(f"{name:40} {engine.timer.seconds[part]:8.2f} s", flush=True)


def v_cycle(hamiltonian, residuals):
    fields = residuals.T.reshape(-1, *hamiltonian.box.grid.shape)
    return np.ascontiguousarray(cycle(hamiltonian)(fields).reshape(len(fields), -1).T)


cycle = cache(lambda hamiltonian: Multigrid(hamiltonian.box.grid, 2.0))
timed("Chebyshev filter", "orbitals", scf={"eigensolver": "chebyshev"})
timed("LOBPCG, inverse kinetic operator", "orbitals", scf={"eigensolver": "lobpcg"})
with patch.object(Hamiltonian, "precondition", v_cycle):
    timed("LOBPCG, multigrid V-cycle", "orbitals", scf={"eigensolver": "lobpcg"})
for poisson in "fft", "multigrid":
    timed(f"potentials, {poisson}", "potential", dft={"poisson": poisson})
