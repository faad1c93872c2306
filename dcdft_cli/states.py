"""The work of dcdft lcfo: finds the states, and writes what describes them."""

import re
import warnings
from pathlib import Path

import numpy as np

from dcdft.analysis.spectra import broadened, density_of_states, localisation
from dcdft.analysis.table import Table
from dcdft.arrays import Array
from dcdft.engine import Engine
from dcdft.errors import DcdftWarning, InputError
from dcdft.extended_states import States, check_lcfo_settings, extended_states
from dcdft.grids.blocks import column_blocks
from dcdft.grids.grid import Grid
from dcdft.io.checkpoint import is_checkpoint, open_checkpoint, usable_checkpoint
from dcdft.io.cube import write_cube
from dcdft.io.files import write_text
from dcdft.io.inputs import read_settings
from dcdft.plan import Plan
from dcdft.restart import continued_plan, saved_plan, saved_settings
from dcdft.units import BOHR, HARTREE
from dcdft_cli.ground_state import finish_ground_state, save_ground_state, solve_ground_state
from dcdft_cli.job import Job
from dcdft_cli.plots import plot_layers, plot_table
from dcdft_cli.report import format_result, format_timings, table


def prepare_lcfo(job: Job) -> None:
    """The SCF's own checkpoint and results are kept and added to, so only earlier states need --overwrite."""
    options, from_checkpoint = job.options, is_checkpoint(job.options.input)
    if from_checkpoint and options.output is None:
        job.folder = options.input.parent / "lcfo"

    def read_plan() -> Plan:
        if (job.folder / "levels.txt").exists() and not (options.overwrite or options.restart or options.dry_run):
            raise InputError(
                f"{job.folder} holds states from an earlier run. Replace them with --overwrite, or use -o."
            )
        if from_checkpoint:
            plan = _plan_from_checkpoint(job, options.input)
            if job.checkpoint.exists() and not options.overwrite and not job.checkpoint.samefile(options.input):
                job.refuse_to_overwrite()
        else:
            plan = job.fresh_plan()
            try:
                plan = job.resumed(plan) if job.checkpoint.exists() else plan
            except InputError:
                if not options.overwrite:
                    raise
                job.resume_from = None
        check_lcfo_settings(plan)
        return plan

    job.prepare(read_plan)


def _plan_from_checkpoint(job: Job, path: Path) -> Plan:
    job.resume_from = usable_checkpoint(path)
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
    fermi_level, occupations = _fill(plan, channels, result.fermi_level / HARTREE)
    with engine.timer("analysis"):
        ratios = _write_spectra(job, plan.grid, channels, occupations, fermi_level)
        for states, filled in zip(channels, occupations, strict=True):
            _write_cubes(job, engine, states, filled, channels.index(states) if len(channels) > 1 else None)

    def by_spin(rows: list[Array]) -> list[list[list[float]]]:
        return [
            [r.tolist() for r, s in zip(rows, channels, strict=True) if s.channel.spin == spin]
            for spin in range(plan.spins)
        ]

    levels, full = np.concatenate([s.levels for s in channels]) * HARTREE, np.concatenate(occupations) > 0.5
    gap = float(levels[~full].min() - levels[full].max()) if full.any() and not full.all() else None
    found = {
        "eigenvalues": by_spin([states.levels * HARTREE for states in channels]),
        "occupations": by_spin([filled * 2 / plan.spins for filled in occupations]),
        "participation_ratios": by_spin(ratios),
        "fermi_level": fermi_level * HARTREE,
        "gap": gap,
        "all_occupied_states": all(states.complete for states in channels),
        "basis_size": max(states.basis_size for states in channels),
        "timings": job.timings(engine.timer.seconds),
    }
    rows = {
        "basis functions": f"{found['basis_size']}",
        "states": f"{len(levels)}" + ("" if found["all_occupied_states"] else " in the window"),
        "Fermi level (eV)": f"{fermi_level * HARTREE:.4f}",
        "gap (eV)": "" if gap is None else f"{gap:.4f}",
        "tables and plots": str(job.folder),
    }
    parts = format_result(result, plan.system.symbols), "Extended states\n" + table(rows)
    job.finish(result.to_dict() | found, "\n\n".join([*parts, format_timings(job.timings(engine.timer.seconds))]))


def _fill(plan: Plan, channels: list[States], scf_fermi_level: float) -> tuple[float, list[Array]]:
    """By counting electrons if all states are there; otherwise to the SCF's Fermi level."""
    levels, occupier = [states.levels for states in channels], plan.occupier
    capacities = [np.full(len(states.levels), states.channel.weight) for states in channels]
    if all(states.complete for states in channels):
        if sum(map(np.sum, capacities)) >= plan.electrons:
            filling = occupier(levels, capacities, [states.channel.spin for states in channels])
            return filling.fermi_level, filling.occupations
        message = "The basis holds fewer states than there are electrons. Raise lcfo.energy_cut, or widen the buffer."
        warnings.warn(message, DcdftWarning, stacklevel=2)
    offsets = [values - scf_fermi_level for values in levels]
    return scf_fermi_level, [
        (x <= 1e-3) * 1.0 if occupier.smearing == "none" else occupier.smear(x)[0] for x in offsets
    ]


def _write_spectra(
    job: Job, grid: Grid, channels: list[States], occupations: list[Array], fermi_level: float
) -> list[Array]:
    """levels.txt, and the total and layer-resolved DOS. Returns the participation ratios."""
    settings = job.plan.settings.lcfo
    heights = grid.plane_spacings * grid.shape * BOHR
    axis = settings.axis - 1 if settings.axis else int(heights.argmax())
    layers = settings.layers or max(1, round(heights[axis] / 2))
    levels = [(states.levels - fermi_level) * HARTREE for states in channels]
    dos = density_of_states(
        levels, [s.channel.weight for s in channels], [s.channel.spin for s in channels], settings.broadening
    )
    energies = dos.columns["energy"]
    ldos, ratios = np.zeros((len(energies), layers)), []
    for states, values in zip(channels, levels, strict=True):
        shares, ratio = np.zeros((len(values), layers)), np.zeros(len(values))
        for part in column_blocks(len(values), 32):
            shares[part], ratio[part] = localisation(states.orbitals(part), axis, layers)
        ldos += broadened(energies, values, states.channel.weight * shares, settings.broadening)
        ratios.append(ratio)
    if job.comm.rank == 0:
        positions = (np.arange(layers) + 0.5) * heights[axis] / layers
        listing = {
            "state": np.concatenate([np.arange(len(values)) + 1 for values in levels]),
            "channel": np.repeat(np.arange(len(channels)), list(map(len, levels))),
            "energy": np.concatenate(levels) + fermi_level * HARTREE,
            "occupation": np.concatenate(occupations) * 2 / job.plan.spins,
            "participation": np.concatenate(ratios),
        }
        by_layer = {f"at_{position:.3f}": column for position, column in zip(positions, ldos.T, strict=True)}
        tables = {
            "levels": Table(listing, units={"energy": "eV"}),
            "dos": dos,
            "ldos": Table({"energy": energies} | by_layer),
        }
        for name, content in tables.items():
            write_text(job.folder / f"{name}.txt", content.to_text() + "\n")
        if len(energies):
            plot_table(dos, job.folder / "dos.png")
            plot_layers(positions, energies, ldos, job.folder / "ldos.png")
    return ratios


def _write_cubes(job: Job, engine: Engine, states: States, occupations: Array, channel: int | None) -> None:
    plan, homo = engine.plan, int((occupations >= 0.499).sum()) - 1
    for name in plan.settings.lcfo.cubes:
        named = re.fullmatch(r"(homo|lumo)(.*)", name)
        index = homo + (named[1] == "lumo") + int(named[2] or 0) if named else int(name) - 1
        if not 0 <= index < len(states.levels):
            warnings.warn(
                f"lcfo.cubes: state {name} is not among those found. Widen lcfo.window.", DcdftWarning, stacklevel=2
            )
            continue
        orbital = states.orbitals(slice(index, index + 1))[..., 0] / np.sqrt(plan.grid.dv)
        if job.comm.rank == 0:
            path = job.folder / f"orbital_{name}{'' if channel is None else f'_channel_{channel}'}.cube"
            kind, values = ("modulus of ", abs(orbital)) if orbital.dtype.kind == "c" else ("", orbital)
            title = f"{kind}state {index + 1} at {states.levels[index] * HARTREE:.4f} eV, bohr^-3/2"
            write_cube(path, title, plan.system.symbols, engine.positions, plan.origin, plan.grid.steps, values)
