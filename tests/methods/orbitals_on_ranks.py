"""Run under mpiexec by test_spread_orbitals.py. All cases share one start, as that takes longer than they do."""

from pathlib import Path
from unittest.mock import patch

import numpy as np

from dcdft.api import plan_for
from dcdft.base.parallel.communicator import SERIAL, world
from dcdft.drivers.engine import Engine
from dcdft.drivers.extended_states import extended_states
from dcdft.io.checkpoint import open_checkpoint, write_checkpoint
from dcdft.linalg import subspace
from dcdft.methods.recombined.basis.functions import Basis
from helpers import chain, converge, silicon, skewed, soft

WHOLE, DIVIDED = {"counts": [1, 1, 1]}, {"counts": [3, 1, 1]}
CASES = {
    "cg": (chain(2), {"domains": WHOLE, "scf": {"eigensolver": "cg"}, "dft": {"bands": 60}}),
    "chebyshev": (chain(1), {"domains": WHOLE, "scf": {"eigensolver": "chebyshev"}, "dft": {"bands": 20}}),
    "k-points": (skewed(), {"domains": WHOLE, "dft": {"kpoints": [3, 1, 1]}}),
    "exact exchange": (chain(1), {"domains": WHOLE, "dft": {"xc": "pbe0", "stress": False}}),
    # Rounding can decide whether a domain sheds a function, so no one function may matter.
    "recombined": (chain(3), {"domains": DIVIDED | {"basis_error": 2e-5}}),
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


def levels_after_fixed_steps(ranks):
    """As along a trajectory. The upper blocks of bands need the other ranks' help, and the lowest does not."""
    engine = Engine(plan_for(silicon((2, 1, 1)), soft(**CASES["cg"][1])), ranks)
    next(engine.iterations())
    bands = engine.solver.fragments[0].bands
    bands.improve(engine.solver.ions, 1e-5, fixed_steps=2)
    return bands.levels[bands.occupations > 0.5]


def held_rows(engine):
    solver = engine.solver
    return len(solver.parts[0].vectors if engine.plan.method == "recombined" else solver.fragments[0].bands.vectors)


def predicted_residual(engine, positions):
    """Of the first iteration from extrapolated orbitals, which shows any fault in their history."""
    engine.move(positions, engine.plan.system.cell)
    engine.solver.predict([3.0, -3.0, 1.0])
    step = next(engine.iterations())
    return step.free_energy, step.residual


def three_steps(plan, ranks, velocities):
    engine = Engine(plan, ranks)
    for step in range(3):
        engine.move(plan.system.positions + step * velocities, plan.system.cell)
        next(engine.iterations())
        if step == 1 and plan.method != "recombined":  # so that the past has to be turned into more bands
            assert engine.solver.fragments[0].bands.grow()
            next(engine.iterations())
        engine.solver.remember(3)
    return engine


def restarted(engine, ranks):
    path = Path("spread.h5")
    write_checkpoint(path, engine.save(), engine.comm)
    loaded = Engine(engine.plan, ranks)
    with open_checkpoint(path) as saved:
        loaded.load(saved["electrons"])
    return loaded


def with_shared_band_matrices():
    """As for thousands of bands."""
    return patch.multiple(subspace, PRODUCT_PANEL=8, _SHARED_FROM=8)


def check_history_and_checkpoint(**tables):
    plan = plan_for(chain(3), soft(**tables)).for_dynamics()
    velocities = 0.02 * np.random.default_rng(0).standard_normal(plan.system.positions.shape)
    positions, engine = plan.system.positions + 3 * velocities, three_steps(plan, comm, velocities)
    loaded = restarted(engine, comm.split((0, 0, 1)))  # on two ranks, and on one
    assert comm.total(held_rows(engine)) == comm.broadcast(held_rows(loaded), 2)
    found = [predicted_residual(loaded, positions)]
    with with_shared_band_matrices():
        shared = three_steps(plan, comm, velocities)
        engines = restarted(engine, comm), restarted(shared, SERIAL), shared
        found += [predicted_residual(each, positions) for each in engines]
    expected = predicted_residual(engine, positions)
    assert np.allclose(found, expected, rtol=0, atol=2e-5), (tables, found, expected)


check_against_one_rank()
assert np.allclose(levels_after_fixed_steps(comm), levels_after_fixed_steps(SERIAL), rtol=0, atol=LIMITS["level"])
check_history_and_checkpoint(domains=WHOLE)
check_history_and_checkpoint(domains=WHOLE, scf={"eigensolver": "cg"})
# In single precision, rounding shapes a new basis's empty functions, and through them the number of bands.
check_history_and_checkpoint(domains=DIVIDED, dft={"precision": "double"})
print("passed")
