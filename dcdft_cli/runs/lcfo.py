"""The work of dcdft lcfo."""

from dataclasses import replace
from pathlib import Path

from dcdft.analysis.fermi_levels import named_fermi_levels
from dcdft.analysis.occupied_states import fill_states
from dcdft.analysis.projected_dos import check_projection_memory, wants_projected_dos
from dcdft.base.arrays import Array, Tree
from dcdft.base.units import HARTREE
from dcdft.drivers.extended_states import check_lcfo_settings, extended_states
from dcdft.drivers.restart import continued_plan, saved_plan, saved_settings
from dcdft.errors import InputError
from dcdft.io.checkpoint import is_checkpoint, open_checkpoint, usable_checkpoint
from dcdft.io.inputs import read_settings
from dcdft.plan.choices import Plan
from dcdft.result import band_gap, listed_fermi_levels
from dcdft_cli.output.report import format_result, table
from dcdft_cli.runs.ground_state import finish_ground_state, save_ground_state, solve_ground_state
from dcdft_cli.runs.job import Job
from dcdft_cli.runs.state_files import write_cubes, write_projected_dos, write_spectra


def prepare_lcfo(job: Job) -> None:
    """The SCF's own checkpoint and results are kept and added to, so only earlier states need --overwrite."""
    options, from_checkpoint = job.options, is_checkpoint(job.options.input)
    if from_checkpoint and options.output is None:
        job.output.path = options.input.parent / "lcfo"

    def read_plan() -> Plan:
        if job.output.states() and not (options.overwrite or options.restart or options.dry_run):
            raise InputError(
                f"{job.folder} holds states from an earlier run. Replace them with --overwrite, or use -o."
            )
        if from_checkpoint:
            plan = _plan_from_checkpoint(job, options.input)
            is_own = job.checkpoint.exists() and job.checkpoint.samefile(options.input)
            if options.restart and job.has_checkpoint and not is_own:
                plan, is_own = job.resumed(plan), True
        else:
            plan = job.fresh_plan()
            try:
                plan = job.resumed(plan) if job.has_checkpoint else plan
            except InputError:
                if not options.overwrite:
                    raise
                job.resume_from = None
            is_own = job.resume_from is not None
        if not (is_own or options.overwrite or options.dry_run):
            job.output.refuse_to_overwrite()
        check_lcfo_settings(plan)
        if wants_projected_dos(plan):
            check_projection_memory(plan)
        return replace(plan, for_levels=True)

    job.prepare(read_plan)


def _plan_from_checkpoint(job: Job, path: Path) -> Plan:
    job.resume_from = usable_checkpoint(path, job.comm)
    with open_checkpoint(job.resume_from, verify=False) as saved:
        if saved["command"] != "scf" and job.folder.resolve() == path.parent.resolve():
            raise InputError(f"{job.folder} holds the '{saved['command']}' run itself. Choose another folder with -o.")
        settings = read_settings(path, job.options.overrides, saved_settings(saved["plan"]).model_dump())
        return continued_plan(saved["plan"], saved_plan(saved["plan"], settings), str(path))


def run_lcfo(job: Job) -> None:
    engine, result = solve_ground_state(job)
    if not result.converged:
        finish_ground_state(job, engine, result)
    save_ground_state(job, engine, result)
    job.progress.say("Finding the states of the whole system")
    plan, channels = engine.plan, extended_states(engine)
    fermi_levels, occupations = fill_states(engine, channels)
    fermi_level = float(fermi_levels.max())
    job.require_folder()
    with engine.timer("analysis"):
        ratios = write_spectra(job, plan.grid, channels, occupations, fermi_level)
        for states, filled in zip(channels, occupations, strict=True):
            write_cubes(job, engine, states, filled, channels.index(states) if len(channels) > 1 else None)
    with engine.timer("projected DOS"):
        write_projected_dos(job, engine, channels)

    def by_spin(rows: list[Array], unit: float = 1.0) -> list[list[Array]]:
        pairs = list(zip(rows, channels, strict=True))
        return [[row * unit for row, states in pairs if states.channel.spin == spin] for spin in range(plan.spins)]

    levels, electrons = by_spin([states.levels for states in channels], HARTREE), by_spin(occupations, 2 / plan.spins)
    complete = all(states.complete for states in channels)
    gap = band_gap(levels, electrons, plan.occupier.fixes_moment, from_lowest=complete)
    by_state = {"eigenvalues": levels, "occupations": electrons, "participation_ratios": by_spin(ratios)}
    found: Tree = {name: [[row.tolist() for row in spin] for spin in values] for name, values in by_state.items()}
    found |= {
        "fermi_level": fermi_level * HARTREE,
        "gap": gap,
        "all_occupied_states": complete,
        "basis_size": max(states.basis_size for states in channels),
    }
    if plan.occupier.fixes_moment:
        found["fermi_levels"] = listed_fermi_levels(fermi_levels * HARTREE)
    of_spins = named_fermi_levels(plan, found.get("fermi_levels", []))
    rows = {
        "basis functions": f"{found['basis_size']}",
        "states": f"{sum(map(len, occupations))}" + ("" if complete else " in the window"),
        "Fermi level (eV)": f"{fermi_level * HARTREE:.4f}",
        **{f"Fermi level, {name.removeprefix('fermi_level_')} (eV)": f"{x:.4f}" for name, x in of_spins.items()},
        "gap (eV)": "" if gap is None else f"{gap:.4f}",
        "tables and plots": str(job.folder),
    }
    paragraphs = [format_result(result, plan.system.symbols), "Extended states\n" + table(rows)]
    job.finish(result.to_dict() | found, paragraphs, engine.timer.seconds)
