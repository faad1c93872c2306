"""Run under mpiexec: checks the communicator's exchanges, and D3 as the ranks share it."""

import time
from importlib.util import find_spec

import numpy as np

from dcdft.base.parallel.communicator import world
from dcdft.terms.dispersion import dispersion

comm, rng = world(), np.random.default_rng(0)

# Deliveries follow one another with no other message between them, while some ranks lag.
for turn in range(200):
    sends = rng.random((comm.size, comm.size)) < rng.random()
    time.sleep(1e-3 * (rng.integers(4 * comm.size) == comm.rank))
    received = comm.deliver({int(rank): (turn, comm.rank, rank) for rank in np.flatnonzero(sends[comm.rank])})
    assert list(received.items()) == [(rank, (turn, rank, comm.rank)) for rank in np.flatnonzero(sends[:, comm.rank])]

assert comm.gather_all(None) == [None] * comm.size
assert comm.gather_all([] if comm.rank == 1 else None) == [None, []] + [None] * (comm.size - 2)
for length in 3, 3_000_000:  # on the last rank alone, so that the others must learn which way it travels
    parts = comm.gather_all(np.full(length if comm.rank == comm.size - 1 else 1, comm.rank))
    assert [part.sum() for part in parts] == [*range(comm.size - 1), length * (comm.size - 1)]
    assert all(part.flags.writeable for part in parts)

if find_spec("dftd3"):
    positions = 3.0 * np.argwhere(np.ones((2, 2, 2)))[:7] + rng.uniform(-0.4, 0.4, (7, 3))
    for kind in "d3-bj", "d3-zero":
        model = kind, "pbe", tuple("CHHOCNH"), positions, 7.0 * np.eye(3), (True,) * 3
        (energy, forces), (whole_energy, whole) = dispersion(*model, comm), dispersion(*model)
        assert abs(energy - whole_energy) < 1e-12
        assert abs(forces.on_atoms - whole.on_atoms).max() < 1e-12 and abs(forces.virial - whole.virial).max() < 1e-12
print("agreed", flush=True)
