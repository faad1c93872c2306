"""The arguments that several commands take."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import click

_MOST_RANKS = 10**7

OVERRIDES: Any = click.option(
    "--set", "overrides", multiple=True, metavar="SECTION.KEY=VALUE",
    help="Override an input option. VALUE is TOML, or else a bare string. Repeatable.",
)  # fmt: skip
JSON_TABLE = click.option("--json", "as_json", is_flag=True, help="Print one JSON object instead of the table.")
JSON_REPORT = click.option("--json", "as_json", is_flag=True, help="Print one JSON object instead of the text report.")
OVERWRITE_FILE = click.option("--overwrite", is_flag=True, help="Replace the output file.")


def option(flag: str, kind: Any, help: str, default: Any = None, name: str = "", **more: Any) -> Any:
    """One that takes a value of some kind, and shows any default. `name` is the parameter's, if not the flag's."""
    if default is not None:
        more |= {"default": default, "show_default": True}
    return click.option(*filter(None, (flag, name)), type=kind, help=help, **more)


@dataclass(frozen=True)
class Options:
    input: Path
    output: Path | None
    overrides: tuple[str, ...]
    as_json: bool
    restart: bool
    overwrite: bool
    dry_run: bool
    ranks: int | None = None


def calculation(command: Callable[..., None]) -> Any:
    """Make a click command of a function that takes the fields of Options as keywords."""
    decorators: list[Any] = [
        click.command(),
        click.argument("input", type=click.Path(allow_dash=True, path_type=Path)),
        click.option("-o", "--output", type=click.Path(path_type=Path), metavar="DIR",
                     help="Folder for the results. Default: INPUT's name with .out, in the current folder."),
        OVERRIDES,
        JSON_REPORT,
        click.option("--restart", is_flag=True, help="Continue from the checkpoint in the output folder."),
        click.option("--overwrite", is_flag=True, help="Replace an earlier run's results in the output folder."),
        click.option("--dry-run", is_flag=True, help="Check the input; show grid, domains, bands and memory; stop."),
        click.option("--ranks", type=click.IntRange(1, _MOST_RANKS), metavar="N",
                     help="With --dry-run: plan for N ranks, without starting them."),
    ]  # fmt: skip
    for decorate in reversed(decorators):
        command = decorate(command)
    return command
