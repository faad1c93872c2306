"""One call for one ground state."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from dcdft.base.parallel.communicator import Communicator, world
from dcdft.base.parallel.lockstep import in_lockstep
from dcdft.drivers.agreement import agreed_system, require_same_potentials
from dcdft.drivers.engine import Engine, solve
from dcdft.drivers.planning import plan_from_input
from dcdft.errors import InputError
from dcdft.io.inputs import read_settings, settings_from_tables
from dcdft.model.settings import LISTS
from dcdft.plan.builder import make_plan
from dcdft.plan.choices import Plan
from dcdft.plan.library_advice import gth_note, log_once
from dcdft.plan.memory_check import require_memory
from dcdft.result import Result


def plan_for(source: Any, tables: dict[str, Any]) -> Plan:
    if isinstance(source, str | os.PathLike):
        given = read_settings(Path(source)).model_dump(exclude_unset=True)
        both = {name: given[name] | tables[name] for name in given.keys() & tables.keys() - LISTS.keys()}
        return plan_from_input(settings_from_tables(given | tables | both))
    return plan_from_input(settings_from_tables(tables), source)


def check_before_start(plan: Plan, comm: Communicator) -> None:
    """Refuses a script's plan if its ranks have different potentials, or too little memory."""
    require_same_potentials(comm, plan)
    if comm.rank == 0:
        log_once(gth_note(plan))
    with in_lockstep(comm, exchanges=False):
        require_memory(plan, comm.size)


def start_engine(plan: Plan, comm: Communicator | None = None) -> Engine:
    """On the given ranks, or else on all."""
    comm = comm or world()
    check_before_start(plan, comm)
    return Engine(plan, comm)


def ground_state(source: Any, /, **tables: dict[str, Any]) -> Result:
    """Run one SCF. `source` is an input file, a structure file or ASE Atoms; keywords add to the input's tables.

    Raises InputError before any heavy work, and ConvergenceError in place of an unconverged result.
    Under mpiexec, all ranks must call it with the same arguments.
    """
    comm = world()
    comm.expect_calls()
    with in_lockstep(comm, exchanges=False):
        plan = plan_for(source, tables)
        if plan.embedding:
            raise InputError("An input with [embed] runs through `dcdft embed`.")
    with in_lockstep(comm):
        own, system = plan.system, agreed_system(comm, plan.system, plan.settings)
        if not all(np.array_equal(getattr(own, name), getattr(system, name)) for name in ("positions", "cell")):
            plan = make_plan(plan.settings, system, plan.pseudopotentials)
        return solve(start_engine(plan, comm))
