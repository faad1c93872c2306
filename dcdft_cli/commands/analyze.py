"""dcdft analyze"""

import json
import warnings
from collections.abc import Callable, Iterator
from functools import wraps
from itertools import islice
from pathlib import Path
from typing import Any

import click

from dcdft_cli.options import JSON_TABLE

_POSITIVE = click.FloatRange(0, min_open=True, max=1e9)
_PATH = click.Path(allow_dash=True, path_type=Path)
_timestep = click.option(
    "--timestep", type=_POSITIVE, help="The time between the file's frames, in fs. By default it is read from them."
)
_lags = click.option(
    "--lags",
    type=click.IntRange(3),
    default=1000,
    show_default=True,
    help="The longest time lag to correlate over, in frames.",
)
_axis = click.option(
    "--axis",
    type=click.IntRange(1, 3),
    help="The cell vector to plot along. By default it is one that is not periodic, or else the longest.",
)
_cube = click.option("--cube", type=_PATH, help="Also write the whole field to this cube file, in atomic units.")


@click.group()
def analyze() -> None:
    """Tables and plots from trajectories and checkpoints.

    A trajectory is any extended XYZ file, or - for standard input. An output folder stands for the
    trajectory or checkpoint in it. The table goes to standard output.
    """


def _analysis(function: Callable[..., Any]) -> Any:
    """Make a subcommand of a function that returns a Table."""

    @analyze.command(function.__name__)
    @JSON_TABLE
    @click.option("--plot", type=_PATH, is_flag=False, flag_value=f"{function.__name__}.png", metavar="[FIGURE]",
                  help=f"Draw a figure (.png, .pdf or .svg). Default name: {function.__name__}.png.")  # fmt: skip
    @wraps(function)
    def command(as_json: bool, plot: Path | None, **arguments: Any) -> None:
        from dcdft_cli.output.failures import reporting_failures

        with reporting_failures() as (comm, _):
            if comm.rank:
                return
            if plot:
                from dcdft_cli.output import plots

                plots.check_figure_path(plot)
            table = function(**arguments)
            print(json.dumps(table.to_dict()) if as_json else table.to_text(), flush=True)
            if plot:
                plots.plot_table(table, plot)

    return command


def _of_trajectory(function: Callable[..., Any]) -> Any:
    """Give a function the chosen frames in place of a file name."""

    @click.argument("file", type=_PATH)
    @click.option("--start", type=click.IntRange(0), default=0, help="Skip this many frames at the start.")
    @click.option("--stop", type=click.IntRange(1), help="Stop before this frame, counted from 0.")
    @click.option("--every", type=click.IntRange(1), default=1, help="Use only one frame in this many.")
    @wraps(function)
    def with_frames(file: Path, start: int, stop: int | None, every: int, **arguments: Any) -> Any:
        from dcdft.errors import InputError

        file = file / "trajectory.xyz" if file.is_dir() else file
        if arguments.get("timestep"):
            arguments["timestep"] *= every
        try:
            return function(_frames(file, start, stop, every), **arguments)
        except InputError as error:
            raise error if str(error).startswith(str(file)) else InputError(f"{file}: {error}") from None

    return with_frames


def _frames(file: Path, start: int, stop: int | None, every: int) -> Iterator[Any]:
    from dcdft.errors import DcdftWarning, InputError
    from dcdft.io.structure_files.columns import check_velocities
    from dcdft.io.structure_files.xyz import read_frames

    symbols = None
    for number, frame in islice(enumerate(read_frames(file)), start, stop, every):
        if symbols is None and frame.types is not None:
            message = f"{file}: has atom types in place of elements, so type 1 goes by the name and mass of hydrogen."
            warnings.warn(message, DcdftWarning, stacklevel=2)
        if symbols is None:
            check_velocities(frame, str(file), "Results that use them would then be off by that factor.", refuse=False)
        symbols = symbols or frame.symbols
        if frame.symbols != symbols:
            raise InputError(f"frame {number} has other atoms than the frames before it. Use --start or --stop.")
        yield frame
    if symbols is None:
        raise InputError(f"has no frame from {start} on. Lower --start.")


@_analysis
@_of_trajectory
@click.option(
    "--r-max",
    type=click.FloatRange(0.5, 50),
    help="The largest distance, in Å. By default it is half the cell, and at most 10.",
)
@click.option(
    "--bin",
    "width",
    type=click.FloatRange(1e-4, 0.5),
    default=0.05,
    show_default=True,
    help="The width of a bin, in Å.",
)
def rdf(frames: Any, r_max: float | None, width: float) -> Any:
    """Pair distribution g(r), with partial distributions and coordination numbers."""
    from dcdft.analysis.structure import pair_distribution

    return pair_distribution(frames, r_max, width)


@_analysis
@_of_trajectory
@click.option(
    "--q-max", type=click.FloatRange(1, 50), default=10.0, show_default=True, help="The largest wave number, in 1/Å."
)
@click.option(
    "--bin",
    "width",
    type=click.FloatRange(1e-4, 1),
    default=0.05,
    show_default=True,
    help="The width of a bin, in 1/Å.",
)
def sq(frames: Any, q_max: float, width: float) -> Any:
    """Static structure factor S(q)."""
    from dcdft.analysis.structure import structure_factor

    return structure_factor(frames, q_max, width)


@_analysis
@_of_trajectory
@_timestep
@_lags
def vacf(frames: Any, timestep: float | None, lags: int) -> Any:
    """Velocity autocorrelation."""
    from dcdft.analysis.motion import velocity_autocorrelation

    return velocity_autocorrelation(frames, timestep, lags)


@_analysis
@_of_trajectory
@_timestep
@_lags
def vdos(frames: Any, timestep: float | None, lags: int) -> Any:
    """Vibrational density of states."""
    from dcdft.analysis.motion import vibrational_dos

    return vibrational_dos(frames, timestep, lags)


@_analysis
@_of_trajectory
@_timestep
@_lags
def msd(frames: Any, timestep: float | None, lags: int) -> Any:
    """Mean-square displacement, and the diffusion constant."""
    from dcdft.analysis.motion import mean_square_displacement

    return mean_square_displacement(frames, timestep, lags)


@_analysis
@_of_trajectory
@_timestep
def energy(frames: Any, timestep: float | None) -> Any:
    """Energies against time, and the drift of the conserved one."""
    from dcdft.analysis.energy import energy_history

    return energy_history(frames, timestep)


@_analysis
@click.argument("checkpoint", type=_PATH)
@click.option(
    "--broadening",
    type=click.FloatRange(1e-3, 10),
    default=0.1,
    show_default=True,
    help="The standard deviation of each level's Gaussian, in eV.",
)
def dos(checkpoint: Path, broadening: float) -> Any:
    """Electronic density of states. For empty states, see dcdft lcfo."""
    from dcdft.analysis.electronic import SavedRun

    return SavedRun.read(checkpoint).dos(broadening)


@_analysis
@click.argument("checkpoint", type=_PATH)
@click.option(
    "--by",
    type=click.Choice(["element", "atom"]),
    default="element",
    show_default=True,
    help="Whether the columns are by element or by atom.",
)
@click.option("--atoms", metavar="LIST", help="The atoms to include, counted from 1, as in 1,4-6. By default, all.")
@click.option(
    "--up-to",
    type=click.FloatRange(1, 50),
    help="The highest level, in eV above the Fermi level. By default it is as for dcdft lcfo.",
)
@click.option(
    "--broadening",
    type=click.FloatRange(1e-3, 10),
    default=0.1,
    show_default=True,
    help="The Gaussians' standard deviation, in eV.",
)
def pdos(checkpoint: Path, by: str, atoms: str | None, up_to: float | None, broadening: float) -> Any:
    """Density of states projected on the shells of each element or atom, empty states included."""
    from dcdft.analysis.electronic import SavedRun

    return SavedRun.read(checkpoint).projected_dos(by, atoms, up_to, broadening)


@_analysis
@click.argument("checkpoint", type=_PATH)
@click.option(
    "--path", help="The special points to pass, in ASE's names, such as GXWKGL. By default it is the usual path."
)
@click.option(
    "--points",
    type=click.IntRange(2, 10_000),
    default=60,
    show_default=True,
    help="The number of k-points along the path.",
)
@click.option(
    "--count", type=click.IntRange(1), help="The number of bands. By default it is the occupied ones and four more."
)
def bands(checkpoint: Path, path: str | None, points: int, count: int | None) -> Any:
    """Band structure in the run's potential, along its undivided directions."""
    from dcdft.analysis.electronic import SavedRun

    return SavedRun.read(checkpoint).bands(path, points, count)


def _field(checkpoint: Path, kind: str, axis: int | None, cube: Path | None) -> Any:
    from dcdft.analysis.electronic import SavedRun
    from dcdft.io.cube import write_cube

    run = SavedRun.read(checkpoint)
    values, plan = run.field(kind), run.plan
    if cube:
        write_cube(
            cube, f"{kind}, atomic units", plan.system.symbols, run.positions, plan.origin, plan.grid.steps, values
        )
    return run.planar_average(kind, values, axis and axis - 1)


@_analysis
@click.argument("checkpoint", type=_PATH)
@click.option("--spin", is_flag=True, help="Take the up density minus the down density, in place of their sum.")
@_axis
@_cube
def density(checkpoint: Path, spin: bool, axis: int | None, cube: Path | None) -> Any:
    """Valence density: its planar average, or a cube file."""
    return _field(checkpoint, "magnetization" if spin else "density", axis, cube)


@_analysis
@click.argument("checkpoint", type=_PATH)
@click.option("--electrostatic", is_flag=True, help="Leave out exchange and correlation, as for a work function.")
@_axis
@_cube
def potential(checkpoint: Path, electrostatic: bool, axis: int | None, cube: Path | None) -> Any:
    """Local Kohn-Sham potential: its planar average, or a cube file."""
    return _field(checkpoint, "electrostatic" if electrostatic else "potential", axis, cube)


@_analysis
@click.argument("checkpoints", type=_PATH, nargs=-1, required=True)
def gap(checkpoints: tuple[Path, ...]) -> Any:
    """Ionisation potential, electron affinity and gap, from runs of different charge."""
    from dcdft.analysis.electronic import SavedRun, charged_gap

    return charged_gap([SavedRun.read(path) for path in checkpoints])
