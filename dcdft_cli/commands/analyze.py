"""dcdft analyze"""

import re
from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import Any

import click

from dcdft_cli.options import JSON_TABLE, option

_POSITIVE = click.FloatRange(0, min_open=True, max=1e9)
_FRAME_NUMBER, _FRAME_COUNT = click.IntRange(0, 10**12), click.IntRange(1, 10**12)
_PATH = click.Path(allow_dash=True, path_type=Path)
_timestep = option(
    "--timestep", _POSITIVE, "The time between the file's frames, in fs. By default it is read from them."
)
_lags = option("--lags", click.IntRange(3), "The longest time lag to correlate over, in frames.", default=1000)
_unwrapped = click.option(
    "--unwrapped", is_flag=True, help="The coordinates are never wrapped into the cell, so every step is as written."
)
_axis = option(
    "--axis",
    click.IntRange(1, 3),
    "The cell vector to plot along. By default it is one that is not periodic, or else the longest.",
)
_broadening = option(
    "--broadening", click.FloatRange(1e-3, 10), "The standard deviation of each level's Gaussian, in eV.", 0.1
)
_cube = option("--cube", _PATH, "Also write the whole field to this cube file, in atomic units.")


@click.group()
def analyze() -> None:
    """Tables and plots from trajectories and checkpoints.

    A trajectory is an XYZ file, an XDATCAR, a LAMMPS dump or another file of structures, or - for standard input.
    An output folder stands for the trajectory or checkpoint in it. The table goes to standard output.
    """


class _Analysis(click.Command):
    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        """Join the numbers after --cell into one value, since click has no options of varying length."""
        joined: list[str] = []
        for word in args:
            if joined[-2:-1] == ["--cell"] and re.fullmatch(r"[-+]?[\d.]+(e[-+]?\d+)?,?", word, re.I):
                joined[-1] += f" {word}"
            else:
                joined.append(word)
        return super().parse_args(ctx, joined)


def _analysis(function: Callable[..., Any]) -> Any:
    """Make a subcommand of a function that returns a Table."""

    @analyze.command(function.__name__, cls=_Analysis)
    @JSON_TABLE
    @click.option("--plot", type=_PATH, is_flag=False, flag_value=f"{function.__name__}.png", metavar="[FIGURE]",
                  help=f"Draw a figure (.png, .pdf or .svg). Default name: {function.__name__}.png.")  # fmt: skip
    @wraps(function)
    def command(as_json: bool, plot: Path | None, **arguments: Any) -> None:
        from dcdft_cli.output.failures import reporting_failures
        from dcdft_cli.output.tables import show_table

        with reporting_failures() as (comm, _):
            if comm.rank == 0:
                show_table(lambda: function(**arguments), as_json, plot)

    return command


def _cell(_context: click.Context, _option: click.Parameter, text: str | None) -> Any:
    if text is None:
        return None
    from dcdft.io.trajectory_files.reading import cell_from_numbers

    try:
        return cell_from_numbers([float(word) for word in re.split(r",?\s+|,", text.strip())])
    except ValueError as error:
        raise click.BadParameter(f"{error}.") from None


def _of_trajectory(function: Callable[..., Any]) -> Any:
    """Give a function the chosen frames in place of a file name."""

    @click.argument("file", type=_PATH)
    @click.option("--start", type=_FRAME_NUMBER, default=0, help="Skip this many frames at the start.")
    @option("--stop", _FRAME_COUNT, "Stop before this frame, counted from 0.")
    @click.option("--every", type=_FRAME_COUNT, default=1, help="Use only one frame in this many.")
    @click.option("--cell", metavar="A B C", callback=_cell,
                  help="The periodic cell, in Å: three lengths, those and three angles, or three vectors.")  # fmt: skip
    @click.option("--species", metavar="LIST", default="", help="The element of each atom type, as in Si,O.")
    @option("--units", click.Choice(["metal", "real"]), "The units of a LAMMPS dump that states none.")
    @wraps(function)
    def with_frames(
        file: Path, start: int, stop: int | None, every: int, cell: Any, species: str, units: str | None,
        **arguments: Any,
    ) -> Any:  # fmt: skip
        from dcdft.analysis.frames import chosen_frames
        from dcdft.errors import InputError
        from dcdft.io.trajectory_files.reading import Additions, read_trajectory

        file = file / "trajectory.xyz" if file.is_dir() else file
        if arguments.get("timestep"):
            arguments["timestep"] *= every
        frames = read_trajectory(file, Additions(cell, tuple(species.replace(",", " ").split()), units))
        chosen = slice(start, stop, every)
        try:
            frames = chosen_frames(frames, str(file), chosen, function.__name__, arguments.pop("unwrapped", False))
            return function(frames, **arguments)
        except InputError as error:
            raise error if str(error).startswith(str(file)) else InputError(f"{file}: {error}") from None

    return with_frames


@_analysis
@_of_trajectory
@option(
    "--r-max", click.FloatRange(0.5, 50), "The largest distance, in Å. By default it is half the cell, and at most 10."
)
@option("--bin", click.FloatRange(1e-4, 0.5), "The width of a bin, in Å.", default=0.05, name="width")
def rdf(frames: Any, r_max: float | None, width: float) -> Any:
    """Pair distribution g(r), with partial distributions and coordination numbers."""
    from dcdft.analysis.structure import pair_distribution

    return pair_distribution(frames, r_max, width)


@_analysis
@_of_trajectory
@option("--q-max", click.FloatRange(1, 50), "The largest wave number, in 1/Å.", default=10.0)
@option("--bin", click.FloatRange(1e-4, 1), "The width of a bin, in 1/Å.", default=0.05, name="width")
def sq(frames: Any, q_max: float, width: float) -> Any:
    """Static structure factor S(q)."""
    from dcdft.analysis.structure import structure_factor

    return structure_factor(frames, q_max, width)


@_analysis
@_of_trajectory
@_timestep
@_lags
@_unwrapped
def vacf(frames: Any, timestep: float | None, lags: int) -> Any:
    """Velocity autocorrelation."""
    from dcdft.analysis.motion import velocity_autocorrelation

    return velocity_autocorrelation(frames, timestep, lags)


@_analysis
@_of_trajectory
@_timestep
@_lags
@_unwrapped
def vdos(frames: Any, timestep: float | None, lags: int) -> Any:
    """Vibrational density of states."""
    from dcdft.analysis.motion import vibrational_dos

    return vibrational_dos(frames, timestep, lags)


@_analysis
@_of_trajectory
@_timestep
@_lags
@_unwrapped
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
@_broadening
def dos(checkpoint: Path, broadening: float) -> Any:
    """Electronic density of states. For empty states, see dcdft lcfo."""
    from dcdft.analysis.electronic import SavedRun

    return SavedRun.read(checkpoint).dos(broadening)


@_analysis
@click.argument("checkpoint", type=_PATH)
@option("--by", click.Choice(["element", "atom"]), "Whether the columns are by element or by atom.", default="element")
@click.option("--atoms", metavar="LIST", help="The atoms to include, counted from 1, as in 1,4-6. By default, all.")
@option(
    "--up-to",
    click.FloatRange(1, 50),
    "The highest level, in eV above the Fermi level. By default it is as for dcdft lcfo.",
)
@_broadening
def pdos(checkpoint: Path, by: str, atoms: str | None, up_to: float | None, broadening: float) -> Any:
    """Density of states projected on the shells of each element or atom, empty states included."""
    from dcdft.analysis.electronic import SavedRun

    return SavedRun.read(checkpoint).projected_dos(by, atoms, up_to, broadening)


@_analysis
@click.argument("checkpoint", type=_PATH)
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
    """The gap between one run's levels, or from the energies of runs of different charge.

    Two or three runs give the ionisation potential, the electron affinity, or both and their difference.
    """
    from dcdft.analysis.electronic import SavedRun, charged_gap

    runs = [SavedRun.read(path) for path in checkpoints]
    return runs[0].gap() if len(runs) == 1 else charged_gap(runs)
