"""Time and memory against the number of atoms, and of ranks."""

import os
from collections.abc import Callable, Sequence

import numpy as np

from dcdft.analysis.table import Table
from dcdft.base.arrays import Array
from dcdft.base.parallel.threads import core_count
from dcdft.errors import warn
from dcdft_cli.benchmarks.cases import Case, Run

Say = Callable[[str], None]


def exponent(sizes: Array, values: Array) -> float:
    """Of the best power law through the values that were measured, over the last tenfold range that has two."""
    known = np.flatnonzero(np.isfinite(values))
    if len(known) < 2:
        return np.nan
    used = known[sizes[known] >= max(sizes[known][sizes[known] <= sizes[known[-1]] / 10], default=0)]
    return float(np.polyfit(np.log(sizes[used]), np.log(values[used]), 1)[0])


def crossover(sizes: Array, divided: Array, conventional: Array) -> float:
    """The size from which dividing is faster: between two measurements, or else beyond the nearest two."""
    known = np.isfinite(divided + conventional)
    logs, gains = np.log(sizes[known]), np.log(conventional / divided)[known]
    if len(logs) < 2:
        return np.nan
    first = min(np.flatnonzero(gains < 0).max(initial=0), len(logs) - 2)
    slope = (gains[first + 1] - gains[first]) / (logs[first + 1] - logs[first])
    return float(np.exp(min(logs[first] - gains[first] / slope, 40))) if slope > 0 else np.nan


def size_scaling(
    cases: list[Case], methods: Sequence[str], conventional_up_to: int, iterations: int | None, say: Say
) -> Table:
    """`cases` are in order of size."""
    sizes = np.array([len(case.atoms) for case in cases])
    undivided = {"counts": (1, 1, 1), "tiles": None, "method": None}
    rows = {"conventional": [c.changed(domains=undivided) for c in cases if len(c.atoms) <= conventional_up_to]}
    for method in methods:
        rows[method] = [
            c.changed(domains={"method": method} | ({} if method == "recombined" else {"tiles": None})) for c in cases
        ]
    for row in rows.values():
        for case in row:
            case.plan()
    columns, summary, units = {"atoms": sizes}, {}, {}
    for method, row in rows.items():
        values = np.full((4, len(sizes)), np.nan)
        for number, case in enumerate(row):
            run = case.run(iterations=iterations)
            say(f"{method}, {len(case.atoms)} atoms: {run.results['iterations']} iterations, {run.seconds:.1f} s")
            peak = run.gigabytes()[0]
            values[:, number] = (
                run.per_iteration("seconds")[0],
                run.scf_seconds,
                peak,
                peak - run.gigabytes("starting_memory")[0],
            )
        if row:
            for name, unit, column in zip(
                ("iteration", "scf", "memory"), ("s/iteration", "s", "GB"), values, strict=False
            ):
                columns[f"{name}_{method}"], units[f"{name}_{method}"] = column, unit
            summary[f"time_exponent_{method}"] = exponent(sizes, values[0])
            summary[f"memory_exponent_{method}"] = exponent(sizes, values[3])  # without Python and its libraries
        if method != "conventional" and rows["conventional"]:
            summary[f"crossover_{method}"] = crossover(sizes, values[1], columns["scf_conventional"])
            units[f"crossover_{method}"] = "atoms"
    return Table(columns, summary, units)


def rank_scaling(cases: dict[int, Case], launcher: list[str], iterations: int | None, say: Say) -> Table:
    """One case for each rank count: all alike for strong scaling. Each figure is that of the worst rank."""
    for case in cases.values():
        case.plan()
    if max(cases) > (cores := core_count()) and "SLURM_JOB_ID" not in os.environ:
        warn(f"This machine has {cores} cores. With more ranks, memory and traffic hold, but times do not.")
    runs: list[Run] = []
    for count, case in cases.items():
        runs.append(case.run([*launcher, str(count)] if count > 1 else [], 1, iterations))
        say(f"{count} ranks, {len(case.atoms)} atoms: {runs[-1].seconds:.1f} s")

    def worst(name: str) -> Array:
        return np.array([run.per_iteration(name).max() for run in runs])

    ranks, atoms = np.array(list(cases)), np.array([len(case.atoms) for case in cases.values()])
    whole, rates = np.array([run.seconds for run in runs]), atoms / worst("seconds") / ranks
    columns = {
        "ranks": (ranks, ""),
        "atoms": (atoms, ""),
        "process": (whole, "s"),
        "iteration": (worst("seconds"), "s/iteration"),
        "communication": (worst("communication_seconds"), "s/iteration"),
        "speedup": (atoms / atoms[0] * whole[0] / whole, "×"),
        "efficiency": (100 * rates / rates[0], "%"),
        "memory": (np.array([run.gigabytes().max() for run in runs]), "GB"),
        "sent": (worst("bytes_sent") / 1e6, "MB/iteration"),
        "messages": (worst("messages"), "1/iteration"),
    }
    return Table.with_units(columns)
