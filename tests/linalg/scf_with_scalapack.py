"""Run under mpiexec by test_spread_subspace.py."""

from unittest.mock import patch

from dcdft.api import plan_for
from dcdft.base.parallel.communicator import SERIAL, world
from dcdft.drivers.engine import Engine
from dcdft.linalg import scalapack, spread_eigenstates
from helpers import converge, silicon, soft
from same_state import assert_same_state

BANDS = 260  # enough for the library to take a mesh of 2 × 2 ranks
comm, solve, outcomes = world(), scalapack.lowest_eigenstates, []


def recorded(*arguments):
    outcomes.append(solve(*arguments))
    return outcomes[-1]


atoms = silicon((2, 1, 1))
plan = plan_for(atoms, soft(domains={"counts": [1, 1, 1]}, dft={"bands": BANDS}))
with (
    patch.object(spread_eigenstates, "_SCALAPACK_ROWS", BANDS),
    patch.object(scalapack, "lowest_eigenstates", recorded),
):
    shared = converge(Engine(plan, comm))
assert len(outcomes) >= shared.iterations and all(outcomes), "the library was passed over, or failed"
if comm.rank == 0:
    assert_same_state(vars(shared), vars(converge(Engine(plan, SERIAL))), plan)
print("passed")
