"""The work of dcdft embed."""

from functools import partial

import numpy as np

from dcdft.errors import InputError
from dcdft.model.settings import EmbedSettings
from dcdft_cli.output.failures import together
from dcdft_cli.output.report import format_energies, format_forces
from dcdft_cli.runs.job import Job
from dcdft_cli.runs.md import run_md
from dcdft_cli.runs.moving import Moving
from dcdft_cli.runs.relax import run_relax


def run_embed(job: Job) -> None:
    with together(job.comm):
        embed = job.settings().embed
        if embed == EmbedSettings():
            raise InputError(
                f"{job.options.input}: has no quantum region. Add [embed] with a box, sphere, atoms or column."
            )
    if embed.task != "forces":
        job.command = embed.task
        (run_md if embed.task == "md" else run_relax)(job)
        return
    job.prepare()
    moving, whole = Moving(job, dict), job.plan.whole
    moving.resume(lambda _: None, lambda _: "")
    with moving.saving_on_failure(partial(moving.finish, {"converged": False}, ["SCF NOT CONVERGED"])):
        moving.surface(whole.positions, whole.cell)
        moving.finished(0, True, lambda _: "", has_frame=False)
    results = moving.results
    energies = format_energies(results["energy_terms"] | {"free energy": results["free_energy"]})
    moving.finish({"converged": True}, [energies, format_forces(whole.symbols, np.array(results["forces"]))])
