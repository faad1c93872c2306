"""How the error and cost of dividing a system depend on the buffer and on the domains' size."""

import time
from collections.abc import Callable, Sequence

import numpy as np

from dcdft.analysis.table import Table
from dcdft.base.arrays import Array, Shape, Tree
from dcdft.base.parallel.communicator import Communicator
from dcdft.base.units import BOHR
from dcdft.drivers.engine import Engine, solve
from dcdft.errors import InputError
from dcdft.io.inputs import settings_from_tables
from dcdft.io.structures import read_system
from dcdft.model.settings import Settings
from dcdft.plan.builder import make_plan
from dcdft.plan.choices import Plan
from dcdft.result import Result


class DivisionStudy:
    """Errors of the energy per atom and of the force components against conventional DFT on one grid, and wall time."""

    def __init__(self, settings: Settings, comm: Communicator, say: Callable[[str], None]) -> None:
        self._system, self._tables = read_system(settings.system), settings.model_dump(exclude_unset=True)
        self._first, self._comm, self._say = make_plan(settings, self._system), comm, say
        if len(self._first.partition) == 1:
            raise InputError("This input has a single domain, so there is no division to study. Set domains.counts.")

    def against_buffer(self, methods: Sequence[str], buffers: Sequence[float]) -> Table:
        """For buffers in Å."""
        return self._compare(methods, "buffer", np.array(buffers), [{"buffer": buffer} for buffer in buffers])

    def against_size(self, methods: Sequence[str], sizes: Sequence[float]) -> Table:
        """For cores of about so many Å along the divided axes; by default, from half to twice the input's."""
        grid, counts = self._first.grid, np.array(self._first.partition.counts)
        widths, cut = grid.plane_spacings * grid.shape * BOHR, counts > 1
        sizes = sizes or (widths / counts)[cut].mean() * np.array([0.5, 0.75, 1, 1.5, 2])
        rows: list[Shape] = sorted(
            {tuple(np.where(cut, np.maximum(np.round(widths / size), 2), 1).astype(int).tolist()) for size in sizes},
            reverse=True,
        )
        cores = np.array([(widths / row)[cut].mean() for row in rows])
        return self._compare(methods, "core", cores, [{"counts": row} for row in rows])

    def _plan(self, domains: Tree) -> Plan:
        tables, first = self._tables, self._first
        changes = {
            "dft": tables.get("dft", {}) | {"grid": first.grid.shape},
            "domains": tables.get("domains", {}) | {"counts": first.partition.counts} | domains,
        }
        return make_plan(settings_from_tables(tables | changes), self._system, first.pseudopotentials)

    def _timed(self, plan: Plan, name: str) -> tuple[Result, float]:
        start = time.perf_counter()
        result, seconds = solve(Engine(plan, self._comm), thorough=False), time.perf_counter() - start
        self._say(f"{name}: {result.iterations} iterations, {seconds:.1f} s")
        return result, seconds

    def _compare(self, methods: Sequence[str], name: str, lengths: Array, changes: list[Tree]) -> Table:
        plans = {method: [self._plan({"method": method} | change) for change in changes] for method in methods}
        exact, exact_seconds = self._timed(self._plan({"counts": (1, 1, 1)}), "conventional")
        columns, units, atoms = {name: lengths}, {name: "Å", "time_conventional": "s"}, len(self._system)
        for method, row in plans.items():
            runs = [self._timed(plan, f"{method}, {name} {x:.3g} Å") for plan, x in zip(row, lengths, strict=True)]
            for kind, unit, values in (
                ("energy", "meV/atom", [1e3 * (r.free_energy - exact.free_energy) / atoms for r, _ in runs]),
                ("force", "meV/Å rms", [1e3 * np.sqrt(np.mean((r.forces - exact.forces) ** 2)) for r, _ in runs]),
                ("time", "s", [seconds for _, seconds in runs]),
            ):
                columns[f"{kind}_{method}"], units[f"{kind}_{method}"] = np.array(values), unit
        return Table(columns, {"time_conventional": exact_seconds}, units)
