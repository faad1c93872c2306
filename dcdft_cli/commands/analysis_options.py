"""What the subcommands of dcdft analyze share: their output, and their way to choose frames and bonds."""

import re
from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import Any

import click

from dcdft_cli.options import JSON_TABLE, option

PATH = click.Path(allow_dash=True, path_type=Path)
POSITIVE = click.FloatRange(0, min_open=True, max=1e9)
TIMESTEP = option("--timestep", POSITIVE, "The time between the file's frames, in fs. By default it is read from them.")
AXIS = option(
    "--axis",
    click.IntRange(1, 3),
    "The cell vector to plot along. By default it is one that is not periodic, or else the longest.",
)
_FRAME_NUMBER, _FRAME_COUNT = click.IntRange(0, 10**12), click.IntRange(1, 10**12)
_LONGEST_BOND = 10  # Å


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


def analysis_command(function: Callable[..., Any]) -> Any:
    """Make a subcommand of a function that returns a Table."""

    @click.command(function.__name__, cls=_Analysis)
    @JSON_TABLE
    @click.option("--plot", type=PATH, is_flag=False, flag_value=f"{function.__name__}.png", metavar="[FIGURE]",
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


def of_trajectory(function: Callable[..., Any]) -> Any:
    """Give a function the chosen frames in place of a file name."""

    @click.argument("file", type=PATH)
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

        if arguments.get("timestep"):
            arguments["timestep"] *= every
        if file.is_dir() and not (file / "trajectory.xyz").exists() and (file / "checkpoint.h5").exists():
            from dcdft.analysis.electronic import SavedRun

            frames = iter([SavedRun.read(file).frame()])
        else:
            file = file / "trajectory.xyz" if file.is_dir() else file
            frames = read_trajectory(file, Additions(cell, tuple(species.replace(",", " ").split()), units))
        chosen = slice(start, stop, every)
        try:
            frames = chosen_frames(frames, str(file), chosen, function.__name__, arguments.pop("unwrapped", False))
            return function(frames, **arguments)
        except InputError as error:
            raise error if str(error).startswith(str(file)) else InputError(f"{file}: {error}") from None

    return with_frames


def _element(word: str) -> str:
    from dcdft.model.elements import parse_element

    try:
        return parse_element(word.strip())[0]
    except ValueError as error:
        raise click.BadParameter(f"{error}. Give a symbol such as Si.") from None


def elements_option(flag: str, help: str) -> Any:
    """One whose value is a tuple of symbols."""

    def parse(_context: click.Context, _option: click.Parameter, text: str) -> tuple[str, ...]:
        return tuple(dict.fromkeys(map(_element, text.replace(",", " ").split())))

    return click.option(flag, metavar="LIST", default="", callback=parse, help=help)


def numbers_option(flag: str, name: str, example: str, limits: tuple[float, float], help: str) -> Any:
    """One that may be repeated, to give numbers by element or by pair, as in the example. Its value is a dict."""
    form = re.sub("[A-Za-z]+", "([A-Za-z]+)", example.split("=")[0]) + r"=([-+]?(?:\d+\.?\d*|\.\d+))"

    def parse(_context: click.Context, _option: click.Parameter, texts: tuple[str, ...]) -> dict[Any, float]:
        numbers = {}
        for text in texts:
            if not (match := re.fullmatch(form, text)) or not limits[0] <= float(match.groups()[-1]) <= limits[1]:
                raise click.BadParameter(
                    f"write '{text}' like {example}, with a number from {limits[0]} to {limits[1]}."
                )
            *words, number = match.groups()
            numbers[tuple(map(_element, words)) if len(words) > 1 else _element(words[0])] = float(number)
        return numbers

    return click.option(flag, name, multiple=True, metavar=example, callback=parse, help=f"{help} Repeatable.")


BONDS = numbers_option(
    "--bond",
    "cutoffs",
    "Si-O=2.0",
    (0, _LONGEST_BOND),
    "The longest bond between two elements, in Å; 0 allows none. By default it follows from their covalent radii.",
)
