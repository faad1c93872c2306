"""The forces of a time step, whose recombined basis has not caught up with the atoms."""

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk

from dcdft.api import plan_for
from dcdft.base.parallel.communicator import SERIAL
from dcdft.drivers.engine import Engine
from dcdft.methods.recombined.basis.enrichment import Resize
from dcdft.methods.recombined.basis.schedule import Pace, Phase, Schedule
from dcdft.methods.recombined.localised.solve import LocalisedSolve
from dcdft.methods.recombined.solver import RecombinedSolver
from dcdft.scf.loop import DensitySolver
from helpers import converge, merged, needs_spms, rattled, rms


def two_molecules(symbols):
    bent = np.array([[1.4, 1.2, 1.5], [2.2, 1.8, 1.5], [0.7, 1.8, 1.7]])
    return rattled(Atoms(symbols, [*bent, *bent + [3.2, 0, 0]], cell=[6.4, 3.1, 3.1], pbc=True), 0.04)


RADICAL = {"system": {"magnetization": 1}, "dft": {"smearing": "none"}}
METAL = {"dft": {"kpoints": [1, 1, 1], "kpoint_shift": [False, True, False], "smearing_width": 0.3}}
CASES = {
    "water": (two_molecules("OH2OH2"), {"domains": {"solver": "localised"}}),
    "radical": (two_molecules("OH2NH2"), RADICAL | {"domains": {"solver": "localised"}}),
    "skewed oxide of a metal with semicore shells": (rattled(bulk("TiO", "rocksalt", a=4.2) * (2, 1, 1)), METAL),
}


@needs_spms
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The cell is too small")
@pytest.mark.parametrize("case", CASES)
def test_the_residuals_make_up_for_most_of_the_lag(case, monkeypatch):
    atoms, more = CASES[case]
    tables = {"pseudopotentials": {"library": "spms"}, "dft": {"accuracy": "low"}, "domains": {"counts": [2, 1, 1]}}
    engine = Engine(plan_for(atoms, merged(tables, {"scf": {"tolerance": 3e-5}}, more)).for_dynamics(), SERIAL)
    converge(engine)
    engine.move(engine.positions + np.random.default_rng(0).normal(0, 0.02, (len(atoms), 3)), engine.plan.system.cell)

    def after(steps):
        engine.solver._schedule = Schedule(Phase.THAWED, from_scratch=False, thawed_until=steps)
        corrected = converge(engine).forces
        with monkeypatch.context() as patch:
            patch.setattr(RecombinedSolver, "forces", DensitySolver.forces)
            return corrected, engine.result(thorough=False).forces

    corrected, plain = after(2)
    last_corrected, stationary = after(16)
    lag = rms(plain - stationary)
    assert lag > 0.02
    assert rms(corrected - stationary) < 0.4 * lag
    assert rms(last_corrected - stationary) < 0.05 * lag


def follow(pace, grows):
    """What each step of enrichment may do in a time step that probes for growth, and the phase after them."""
    schedule, resizes = Schedule.for_time_step(0, pace, haste=1), []
    while schedule.phase is Phase.FOLLOWING:
        resizes.append(schedule.resize)
        schedule.advance(settled=True, keeps_up=True, has_grown=grows and resizes[-1] is Resize.GROW)
    return resizes, schedule.phase


@pytest.mark.parametrize("pace", [Pace(), LocalisedSolve.pace, LocalisedSolve.pace.when_far_behind])
def test_a_predicted_basis_may_grow_once_and_is_then_refined(pace):
    resizes, phase = follow(pace, grows=False)
    assert resizes.count(Resize.GROW) == 1 and phase is Phase.FIXED
    assert follow(pace, grows=True)[1] is Phase.REFINING
