"""The tables, plots and cube files that describe extended states."""

import re

import numpy as np

from dcdft.analysis.projected_dos import ProjectedDos, wants_projected_dos
from dcdft.analysis.spectra import broadened, density_of_states, localisation
from dcdft.analysis.table import Table
from dcdft.base.arrays import Array
from dcdft.base.units import BOHR, HARTREE
from dcdft.drivers.engine import Engine
from dcdft.drivers.extended_states import States
from dcdft.errors import warn
from dcdft.grids.grid import Grid
from dcdft.io.cube import write_cube
from dcdft.io.files import write_text
from dcdft_cli.output.plots import plot_layers, plot_table
from dcdft_cli.runs.job import Job


def write_spectra(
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
        shares, ratio = localisation(states.orbitals, axis, layers)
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


def write_projected_dos(job: Job, engine: Engine, channels: list[States]) -> None:
    """pdos.txt by element, its plot, and pdos_atoms.txt by atom; if they are wanted."""
    settings = job.plan.settings.lcfo
    by_element, by_atom, figure = (job.folder / name for name in ("pdos.txt", "pdos_atoms.txt", "pdos.png"))
    for path in (by_element, by_atom, figure) if job.comm.rank == 0 else ():
        path.unlink(missing_ok=True)  # those of an earlier run would not belong to these states
    if not wants_projected_dos(job.plan):
        if settings.projected_dos is None:
            job.progress.say("note: a system this large gets a projected DOS only with lcfo.projected_dos = true.")
        return
    found = ProjectedDos.of(engine, channels, settings.broadening)
    if job.comm.rank == 0:
        write_text(by_element, found.by_element().to_text() + "\n")
        write_text(by_atom, found.by_atom().to_text() + "\n")
        if len(found.energies):
            plot_table(found.by_element(), figure)


def write_cubes(job: Job, engine: Engine, states: States, occupations: Array, channel: int | None) -> None:
    plan, homo = engine.plan, int((occupations >= 0.499).sum()) - 1
    for name in plan.settings.lcfo.cubes:
        named = re.fullmatch(r"(homo|lumo)(.*)", name)
        index = homo + (named[1] == "lumo") + int(named[2] or 0) if named else int(name) - 1
        if not 0 <= index < len(states.levels):
            warn(f"lcfo.cubes: state {name} is not among those found. Widen lcfo.window.")
            continue
        orbital = states.orbitals(slice(index, index + 1))[..., 0] / np.sqrt(plan.grid.dv)
        if job.comm.rank == 0:
            path = job.folder / f"orbital_{name}{'' if channel is None else f'_channel_{channel}'}.cube"
            kind, values = ("modulus of ", abs(orbital)) if orbital.dtype.kind == "c" else ("", orbital)
            title = f"{kind}state {index + 1} at {states.levels[index] * HARTREE:.4f} eV, bohr^-3/2"
            write_cube(path, title, plan.system.symbols, engine.positions, plan.origin, plan.grid.steps, values)
