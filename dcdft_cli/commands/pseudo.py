"""dcdft pseudo"""

from pathlib import Path
from typing import Any

import click

from dcdft_cli.options import JSON_REPORT, OVERWRITE_FILE, option

_RADIUS = click.FloatRange(0.3, 6)
_xc = option("--xc", click.Choice(["pbe", "lda"], False), "The exchange-correlation functional.", default="pbe")
_plot = option("--plot", click.Path(path_type=Path), "Plot the radial functions in this file.", metavar="FIGURE")


@click.group()
def pseudo() -> None:
    """Make and inspect pseudopotentials."""


@pseudo.command()
@click.argument("element")
@click.option(
    "-o",
    "--output",
    type=click.Path(dir_okay=False, path_type=Path),
    metavar="FILE",
    help="The file to write. By default it is ELEMENT.XC-tm.upf.",
)
@_xc
@click.option("--core", metavar="SHELLS", help='The shells of the frozen core, such as "[Ar] 3d10".')
@click.option(
    "--valence",
    metavar="SHELLS",
    help='The valence shells, such as "4s2 4p1", with at most one for each angular momentum.',
)
@option(
    "--radius",
    _RADIUS,
    "A channel's cutoff radius, in bohr. Repeat it for s, p, d and f in turn.",
    name="radii",
    multiple=True,
)
@option("--local", click.Choice(list("spdf"), False), "The channel that serves as the local potential.")
@option("--core-radius", click.FloatRange(0, 6), "The radius of the partial core correction, in bohr; 0 turns it off.")
@option(
    "--scattering-energy",
    click.FloatRange(-2, 2),
    "The energy of channels with no valence shell, in hartree. The default is the highest valence level.",
)
@click.option(
    "--relativistic/--no-relativistic",
    default=True,
    show_default=True,
    help="Whether the all-electron atom is scalar-relativistic.",
)
@OVERWRITE_FILE
@JSON_REPORT
@_plot
def generate(**options: Any) -> None:
    """Make a Troullier-Martins pseudopotential, test it, and write it as UPF.

    H, C, N, O, Al, Si, P, Ga, Se, Rb, Cd and In have recipes, which the options change. Other elements
    need --core, --valence and --radius. A potential with a ghost state is refused.
    """
    from dcdft_cli.output.failures import reporting_failures
    from dcdft_cli.runs.pseudo import run_generate

    with reporting_failures() as (comm, _):
        if comm.rank == 0:
            run_generate(**options)


@pseudo.command()
@click.argument("source")
@click.option("--element", help="The element to show, from a file that holds several.")
@option(
    "--library",
    click.Choice(["gth", "troullier-martins", "spms"], False),
    "The library to look in, if SOURCE is an element.",
    default="gth",
)
@_xc
@JSON_REPORT
@_plot
def show(**options: Any) -> None:
    """Describe a pseudopotential, and the grid spacing that it needs.

    SOURCE is a UPF, psp8, recpot or CP2K file, or an element of a library.
    """
    from dcdft_cli.output.failures import reporting_failures
    from dcdft_cli.runs.pseudo import run_show

    with reporting_failures() as (comm, _):
        if comm.rank == 0:
            run_show(**options)
