"""dcdft serve"""

from typing import Any

import click

from dcdft_cli.options import Options, calculation, option

_DEFAULT_NAME = "dcdft"


@calculation
@click.option("--unix", "name", metavar="NAME",
              help=f"The driver's Unix socket, /tmp/ipi_NAME, or a whole path. Default: {_DEFAULT_NAME}.")  # fmt: skip
@option("--port", click.IntRange(1, 65535), "The driver's TCP port, in place of a Unix socket.")
@click.option("--host", help="The driver's machine, with --port. Default: localhost.")
@option(
    "--wait",
    click.FloatRange(0),
    "How long to wait for the driver to start listening.",
    default=60.0,
    metavar="SECONDS",
)
def serve(name: str | None, port: int | None, host: str | None, wait: float, **options: Any) -> None:
    """Forces for i-PI, ASE or another driver, over the i-PI protocol.

    INPUT gives the elements, in the driver's order, and the settings. The driver gives the positions and the cell,
    and keeps the trajectory. This command ends when the driver does.
    """
    if name is not None and port is not None:
        raise click.UsageError("--unix and --port name two different sockets. Give one of them.")
    if host is not None and port is None:
        raise click.UsageError("--host needs the driver's --port too.")

    from dcdft.io.ipi_socket import Address
    from dcdft_cli.runs.job import running
    from dcdft_cli.runs.serve import run_serve

    with running("serve", Options(**options)) as job:
        run_serve(job, Address(name or _DEFAULT_NAME, host or "localhost", port), wait)
