"""dcdft analyze, and its subcommands that read checkpoints."""

from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import Any

import click

from dcdft_cli.commands.analysis_options import AXIS, PATH, analysis_command
from dcdft_cli.commands.analyze_motion import OF_MOTION
from dcdft_cli.commands.analyze_structure import OF_STRUCTURE
from dcdft_cli.options import option

_broadening = option(
    "--broadening", click.FloatRange(1e-3, 10), "The standard deviation of each level's Gaussian, in eV.", 0.1
)
_cube = option("--cube", PATH, "Also write the whole field to this cube file, in atomic units.")


@click.group(commands=[*OF_STRUCTURE, *OF_MOTION])
def analyze() -> None:
    """Tables and plots from trajectories and checkpoints.

    A trajectory is an XYZ file, an XDATCAR, a LAMMPS dump or another file of structures, or - for standard input.
    An output folder stands for the trajectory or checkpoint in it. The table goes to standard output.
    """


def _analysis(function: Callable[..., Any]) -> Any:
    analyze.add_command(command := analysis_command(function))
    return command


def _of_checkpoint(function: Callable[..., Any]) -> Any:
    """Make a subcommand of a function that takes a SavedRun."""

    @click.argument("checkpoint", type=PATH)
    @wraps(function)
    def with_run(checkpoint: Path, **arguments: Any) -> Any:
        from dcdft.analysis.electronic import SavedRun

        return function(SavedRun.read(checkpoint), **arguments)

    return _analysis(with_run)


@_of_checkpoint
@_broadening
def dos(run: Any, broadening: float) -> Any:
    """Electronic density of states. For empty states, see dcdft lcfo."""
    return run.dos(broadening)


@_of_checkpoint
@option("--by", click.Choice(["element", "atom"]), "Whether the columns are by element or by atom.", default="element")
@click.option("--atoms", metavar="LIST", help="The atoms to include, counted from 1, as in 1,4-6. By default, all.")
@option(
    "--up-to",
    click.FloatRange(1, 50),
    "The highest level, in eV above the Fermi level. By default it is as for dcdft lcfo.",
)
@_broadening
def pdos(run: Any, by: str, atoms: str | None, up_to: float | None, broadening: float) -> Any:
    """Density of states projected on the shells of each element or atom, empty states included."""
    return run.projected_dos(by, atoms, up_to, broadening)


@_of_checkpoint
@click.option(
    "--path", help="The special points to pass, in ASE's names, such as GXWKGL. By default it is the usual path."
)
@option(
    "--points",
    click.IntRange(2, 10_000),
    "The number of k-points along the path. All special points are among them.",
    default=60,
)
@option("--count", click.IntRange(1), "The number of bands. By default, all occupied ones and about four more.")
def bands(run: Any, path: str | None, points: int, count: int | None) -> Any:
    """Band structure in the run's potential, along its undivided directions."""
    return run.bands(path, points, count)


def _field(run: Any, kind: str, axis: int | None, cube: Path | None) -> Any:
    from dcdft.io.cube import write_cube

    values, plan = run.field(kind), run.plan
    if cube:
        write_cube(
            cube, f"{kind}, atomic units", plan.system.symbols, run.positions, plan.origin, plan.grid.steps, values
        )
    return run.planar_average(kind, values, axis and axis - 1)


@_of_checkpoint
@click.option("--spin", is_flag=True, help="Take the up density minus the down density, in place of their sum.")
@AXIS
@_cube
def density(run: Any, spin: bool, axis: int | None, cube: Path | None) -> Any:
    """Valence density: its planar average, or a cube file."""
    return _field(run, "magnetization" if spin else "density", axis, cube)


@_of_checkpoint
@click.option("--electrostatic", is_flag=True, help="Leave out exchange and correlation, as for a work function.")
@AXIS
@_cube
def potential(run: Any, electrostatic: bool, axis: int | None, cube: Path | None) -> Any:
    """Local Kohn-Sham potential: its planar average, or a cube file."""
    return _field(run, "electrostatic" if electrostatic else "potential", axis, cube)


@_analysis
@click.argument("checkpoints", type=PATH, nargs=-1, required=True)
def gap(checkpoints: tuple[Path, ...]) -> Any:
    """The gap between one run's levels, or from the energies of runs of different charge.

    Two or three runs give the ionisation potential, the electron affinity, or both and their difference.
    """
    from dcdft.analysis.electronic import SavedRun, charged_gap

    runs = [SavedRun.read(path) for path in checkpoints]
    return runs[0].gap() if len(runs) == 1 else charged_gap(runs)
