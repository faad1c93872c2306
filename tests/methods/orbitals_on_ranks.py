"""Run under mpiexec by test_spread_orbitals.py. All cases share one start, as that takes longer than they do."""

from pathlib import Path
from unittest.mock import patch

import numpy as np

from dcdft.api import plan_for
from dcdft.base.parallel.communicator import SERIAL, world
from dcdft.drivers.engine import Engine
from dcdft.drivers.extended_states import extended_states
from dcdft.io.checkpoint import open_checkpoint, write_checkpoint
from dcdft.methods.recombined.basis import Basis
from helpers import chain, converge, skewed, soft

WHOLE, DIVIDED = {"counts": [1, 1, 1]}, {"counts": [3, 1, 1]}
CASES = {
    "cg": (chain(2), {"domains": WHOLE, "scf": {"eigensolver": "cg"}, "dft": {"bands": 60}}),
    "lobpcg": (chain(1), {"domains": WHOLE, "scf": {"eigensolver": "lobpcg"}, "dft": {"bands": 20}}),
    "k-points": (skewed(), {"domains": WHOLE, "dft": {"kpoints": [3, 1, 1]}}),
    "exact exchange": (chain(1), {"domains": WHOLE, "dft": {"xc": "pbe0", "stress": False}}),
    "recombined": (chain(3), {"domains": DIVIDED}),
}
LIMITS = {"energy": 2e-4, "forces": 1e-3, "stress": 2e-5, "level": 2e-5, "orbital": 1e-4}
comm = world()


def outcome(name, ranks):
    atoms, tables = CASES[name]
    tables = tables | {"dft": {"stress": True} | tables.get("dft", {})}
    engine = Engine(plan_for(atoms, soft(**tables)), ranks)
    result = converge(engine)
    found = {"energy": result.free_energy, "forces": result.forces}
    if result.stress is not None:
        found["stress"] = result.stress
    if name == "k-points":  # whose orbitals then move from their teams to all ranks
        states = extended_states(engine)[-1]
        found |= {"level": states.levels[0], "orbital": abs(states.orbitals(slice(0, 1)))}
    return found


def check_against_one_rank():
    references = {name: outcome(name, SERIAL) for name in list(CASES)[comm.rank :: comm.size]}
    for name in CASES:
        # So small a basis would have its projectors within the blocks of H, as it does in the reference.
        with patch.object(Basis, "projectors_add_many_blocks", return_value=True):
            found = outcome(name, comm)
        for key, expected in references.get(name, {}).items():
            assert np.allclose(found[key], expected, rtol=0, atol=LIMITS[key]), (name, key, found[key] - expected)


def held_rows(engine):
    solver = engine.solver
    return len(solver.parts[0].vectors if engine.plan.method == "recombined" else solver.fragments[0].bands.vectors)


def predicted_residual(engine, positions):
    """Of the first iteration from extrapolated orbitals, which shows any fault in their history."""
    engine.move(positions, engine.plan.system.cell)
    engine.solver.predict([3.0, -3.0, 1.0])
    step = next(engine.iterations())
    return step.free_energy, step.residual


def check_history_and_checkpoint(domains):
    plan, path = plan_for(chain(3), soft(domains=domains)).for_dynamics(), Path("spread.h5")
    engine, start = Engine(plan, comm), plan.system.positions
    velocities = 0.02 * np.random.default_rng(0).standard_normal(start.shape)
    for step in range(3):
        engine.move(start + step * velocities, plan.system.cell)
        next(engine.iterations())
        engine.solver.remember(3)
    write_checkpoint(path, engine.save(), comm)
    # On two ranks, and on one.
    loaded = Engine(plan, comm.split((0, 0, 1)))
    with open_checkpoint(path) as saved:
        loaded.load(saved["electrons"])
    assert comm.total(held_rows(engine)) == comm.broadcast(held_rows(loaded), 2)
    found, expected = (predicted_residual(each, start + 3 * velocities) for each in (engine, loaded))
    assert np.allclose(found, expected, rtol=0, atol=2e-5), (domains, found, expected)


check_against_one_rank()
check_history_and_checkpoint(WHOLE)
check_history_and_checkpoint(DIVIDED)
print("passed")
