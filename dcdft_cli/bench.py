"""dcdft bench"""

import json
from pathlib import Path

import click


@click.group()
def bench() -> None:
    """Measure speed and accuracy on this machine."""


@bench.command()
@click.argument("input", type=click.Path(path_type=Path))
@click.option("--set", "overrides", multiple=True, metavar="SECTION.KEY=VALUE", help="Override an input option.")
@click.option(
    "--buffer", "buffers", multiple=True, type=float, default=(2, 3, 4, 5), show_default=True, help="Å. Repeatable."
)
@click.option(
    "--method",
    "methods",
    multiple=True,
    type=click.Choice(["plain", "lean", "recombined"]),
    help="Repeatable. Default: all.",
)
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object instead of the table.")
@click.option("--plot", type=click.Path(path_type=Path), metavar="FIGURE", help="Draw a figure (.png, .pdf or .svg).")
def buffer(
    input: Path,
    overrides: tuple[str, ...],
    buffers: tuple[float, ...],
    methods: tuple[str, ...],
    as_json: bool,
    plot: Path | None,
) -> None:
    """Error and cost against buffer, for INPUT's domains, next to conventional DFT on the same grid."""
    from dcdft.analysis.buffers import buffer_study
    from dcdft.io.inputs import read_settings
    from dcdft_cli import plots
    from dcdft_cli.failures import reporting_failures
    from dcdft_cli.progress import Progress

    with reporting_failures() as (comm, _):
        if plot:
            plots.check_figure_path(plot)
        settings, say = read_settings(input, overrides), Progress(comm.rank == 0).say
        table = buffer_study(settings, methods or ("plain", "lean", "recombined"), sorted(buffers), comm, say)
        if comm.rank == 0:
            print(json.dumps(table.to_dict()) if as_json else table.to_text())
            if plot:
                plots.plot_table(table, plot, logarithmic=True)
