"""How the error and cost of dividing a system depend on the buffer."""

import time
from collections.abc import Callable, Sequence

import numpy as np

from dcdft.analysis.table import Table
from dcdft.arrays import Tree
from dcdft.engine import Engine, solve
from dcdft.errors import InputError
from dcdft.io.inputs import settings_from_tables
from dcdft.io.structures import read_system
from dcdft.parallel.communicator import Communicator
from dcdft.plan import Plan
from dcdft.planning import make_plan
from dcdft.result import Result
from dcdft.settings import Settings


def buffer_study(
    settings: Settings, methods: Sequence[str], buffers: Sequence[float], comm: Communicator, say: Callable[[str], None]
) -> Table:
    """Errors of the energy per atom and of the force components, and wall time, for buffers in Å."""
    system, tables = read_system(settings.system), settings.model_dump(exclude_unset=True)
    first = make_plan(settings, system)
    if len(first.partition) == 1:
        raise InputError("This input has a single domain, so there is no buffer to study. Set domains.counts.")
    tables["dft"] = tables.get("dft", {}) | {"grid": first.grid.shape}

    def plan_with(domains: Tree) -> Plan:
        domains = tables.get("domains", {}) | {"counts": first.partition.counts} | domains
        return make_plan(settings_from_tables(tables | {"domains": domains}), system, first.pseudopotentials)

    def timed(plan: Plan, name: str) -> tuple[Result, float]:
        start = time.perf_counter()
        result, seconds = solve(Engine(plan, comm), thorough=False), time.perf_counter() - start
        say(f"{name}: {result.iterations} iterations, {seconds:.1f} s")
        return result, seconds

    plans = {method: [plan_with({"method": method, "buffer": buffer}) for buffer in buffers] for method in methods}
    exact, exact_seconds = timed(plan_with({"counts": (1, 1, 1)}), "conventional")
    columns, units = {"buffer": np.array(buffers)}, {"buffer": "Å", "time_conventional": "s"}
    for method, row in plans.items():
        runs = [timed(plan, f"{method}, {buffer:g} Å") for plan, buffer in zip(row, buffers, strict=True)]
        for name, unit, values in (
            ("energy", "meV/atom", [1e3 * (r.free_energy - exact.free_energy) / len(system) for r, _ in runs]),
            ("force", "meV/Å rms", [1e3 * np.sqrt(np.mean((r.forces - exact.forces) ** 2)) for r, _ in runs]),
            ("time", "s", [seconds for _, seconds in runs]),
        ):
            columns[f"{name}_{method}"], units[f"{name}_{method}"] = np.array(values), unit
    return Table(columns, {"time_conventional": exact_seconds}, units)
