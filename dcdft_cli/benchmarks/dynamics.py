"""What a step of molecular dynamics costs."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dcdft.analysis.table import Table
from dcdft.plan.builder import planned_for_dynamics
from dcdft.plan.memory_check import require_memory
from dcdft_cli.benchmarks.cases import Case
from dcdft_cli.benchmarks.scaling import Say, exponent


def step_costs(case: Case, copies: Sequence[int], axes: Sequence[int], steps: int, say: Say) -> Table:
    """For so many copies of the cell. The first steps have little history to predict from, so they are not timed."""
    case, shortest_first = case.changed(md={"steps": steps}), np.argsort(case.atoms.cell.lengths()).tolist()
    cases = [case if count == 1 else case.repeated(count, axes or shortest_first) for count in copies]
    if "counts" not in case.tables.get("domains", {}):
        cases = [each.changed(domains={"counts": None}) for each in cases]
    for each in cases:
        require_memory(planned_for_dynamics(each.plan()))
    rows, timed = [], slice(steps - steps // 2 + 1, None)
    for each in cases:
        run = each.run(job="md")
        seconds, iterations = run.results["step_seconds"], run.results["scf_iterations"]
        say(f"{len(each.atoms)} atoms, {run.results['plan']['method']}: {run.seconds:.1f} s in all")
        memory = run.gigabytes()[0], run.results["plan"]["memory_per_rank"] / 1e9, run.gigabytes("starting_memory")[0]
        rows.append((np.median(seconds[timed]), np.mean(iterations[timed]), seconds[0], *memory))
    step, iterations, first, memory, estimate, starting = np.transpose(rows)
    atoms = np.array([len(each.atoms) for each in cases])
    columns = {
        "atoms": (atoms, ""),
        "step": (step, "s"),
        "iterations": (iterations, ""),
        "first_scf": (first, "s"),
        "memory": (memory, "GB"),
        "estimated_memory": (estimate, "GB"),
    }
    exponents = {"time_exponent": exponent(atoms, step), "memory_exponent": exponent(atoms, memory - starting)}
    return replace(Table.with_units(columns), summary=exponents if len(cases) > 1 else {})
