"""Run under mpiexec by test_spread_orbitals.py: the states after the same divided SCF, on one rank and on all."""

from pathlib import Path

import numpy as np

from dcdft.analysis.spectra import localisation
from dcdft.api import plan_for
from dcdft.base.parallel.communicator import SERIAL, world
from dcdft.drivers.engine import Engine
from dcdft.drivers.extended_states import extended_states
from dcdft.io.checkpoint import open_checkpoint, write_checkpoint
from helpers import chain, converge, soft

LEAN = {"counts": [4, 1, 1], "method": "lean", "buffer": 3.2}
TILED = {"counts": [4, 1, 1], "tiles": [4, 1, 1], "tile_buffer": 3.2}
WINDOW = {"solver": "iterative", "window": [-12, 1]}
CASES = {
    "lean": {"domains": LEAN},
    "lean, in a window": {"domains": LEAN, "lcfo": WINDOW},
    "more ranks than domains": {"domains": LEAN | {"counts": [2, 1, 1]}, "lcfo": WINDOW},
    "whole": {"domains": {"counts": [4, 1, 1]}},
    "tiles": {"domains": TILED},
    "tiles, in a window": {"domains": TILED, "lcfo": WINDOW},
}
LOWEST = 4  # one band of the chain, which a gap parts from the next
comm = world()


def outcome(plan, path, ranks):
    engine = Engine(plan, ranks)
    with open_checkpoint(path) as saved:
        engine.load(saved["electrons"])
    next(engine.iterations())
    states = extended_states(engine)[0]
    density = abs(states.orbitals(slice(0, LOWEST))) ** 2
    shares, ratios = (each[:LOWEST] for each in localisation(states.orbitals, 0, 4))
    assert np.allclose(shares, density.reshape(4, -1, LOWEST).sum(axis=1).T, atol=1e-5)
    assert np.allclose(ratios, 1 / (density**2).sum(axis=(0, 1, 2)) / density[..., 0].size, atol=1e-5)
    return states.levels[: 2 * LOWEST], density.sum(axis=-1)


plans = {name: plan_for(chain(4), soft(dft={"grid": [32, 8, 8]}, **tables)) for name, tables in CASES.items()}
paths = {name: Path(f"case{number}.h5") for number, name in enumerate(CASES)}
references = {}
for name in list(CASES)[comm.rank :: comm.size]:
    engine = Engine(plans[name], SERIAL)
    converge(engine)
    write_checkpoint(paths[name], engine.save(), SERIAL)
    references[name] = outcome(plans[name], paths[name], SERIAL)
comm.total(0)  # waits until all are written
for name in CASES:
    levels, density = outcome(plans[name], paths[name], comm)
    if name in references:
        expected_levels, expected_density = references[name]
        assert np.allclose(levels, expected_levels, rtol=0, atol=5e-5), (name, levels - expected_levels)
        assert abs(density - expected_density).sum() < 0.005 * LOWEST, (name, abs(density - expected_density).sum())
print("passed")
