"""Runs one SCF for a command, with progress, checkpoints and signals."""

import json
import math
from dataclasses import fields

from dcdft.base.arrays import Tree
from dcdft.base.timing import Cost
from dcdft.base.units import HARTREE
from dcdft.drivers.engine import Engine, not_converged
from dcdft.drivers.restart import load_electrons
from dcdft.errors import ConvergenceError
from dcdft.io.checkpoint import open_checkpoint
from dcdft.result import Result
from dcdft.scf.loop import Iteration
from dcdft_cli.output.failures import Shared
from dcdft_cli.output.report import format_result
from dcdft_cli.runs.interrupts import describe_signal
from dcdft_cli.runs.job import Job


def show_iteration(job: Job, step: Iteration) -> None:
    tolerance = job.plan.tolerance
    line = (
        f"scf {step.number:3d}  energy {step.free_energy * HARTREE:17.6f} eV  "
        f"residual {step.residual:8.2e}  {job.elapsed:7.1f} s"
    )
    job.progress.step(line, f"SCF to {tolerance:g}", math.log(step.residual + 1e-99) / math.log(min(tolerance, 0.5)))


def solve_ground_state(job: Job) -> tuple[Engine, Result]:
    engine = Engine(job.plan, job.comm)
    if job.resume_from:
        with open_checkpoint(job.resume_from, verify=False) as saved:
            load_electrons(engine, saved)
    job.interrupts.catch()
    for step in engine.iterations():
        show_iteration(job, step)
        signal, checkpoint_due = job.poll()
        if (signal or checkpoint_due) and not step.converged:
            job.save(engine.save())
            if signal:
                _report(job, engine, engine.result(thorough=False), {"stopped_by": describe_signal(signal)})
                job.stop(signal)
    return engine, engine.result()


def _report(job: Job, engine: Engine, result: Result, more: Tree) -> None:
    costs = {field.name: [getattr(cost, field.name) for cost in engine.costs] for field in fields(Cost)}
    report = format_result(result, job.plan.system.symbols)
    job.finish(result.to_dict() | {"resources": job.resources(costs)} | more, [report], engine.timer.seconds)


def save_ground_state(job: Job, engine: Engine, result: Result) -> None:
    with engine.timer("checkpoint"):
        job.save(engine.save(), {"results": json.dumps(result.to_dict())})


def finish_ground_state(job: Job, engine: Engine, result: Result) -> None:
    """Write the checkpoint and the results, converged or not."""
    failure = None
    try:
        save_ground_state(job, engine, result)
    except Shared as shared:  # the results are worth having even if the disk has no room for the orbitals
        failure = shared
    _report(job, engine, result, {})
    if failure:
        raise failure
    if not result.converged:
        raise Shared from ConvergenceError(not_converged(job.plan, result.residual))
