"""Times the eigensolvers and Poisson solvers on one input: python tools/compare_solvers.py INPUT"""

import sys

from dcdft.api import plan_for
from dcdft.base.parallel.communicator import SERIAL
from dcdft.drivers.engine import Engine, solve


def timed(name, part, **tables):
    engine = Engine(plan_for(sys.argv[1], tables), SERIAL)
    solve(engine)
    print(f"{name:40} {engine.timer.seconds[part]:8.2f} s", flush=True)


for eigensolver in "chebyshev", "cg":
    timed(f"orbitals, {eigensolver}", "orbitals", scf={"eigensolver": eigensolver})
for poisson in ("fft", "multigrid") if all(plan_for(sys.argv[1], {}).grid.periodic) else ("fft",):
    timed(f"potentials, {poisson}", "potential", dft={"poisson": poisson})
