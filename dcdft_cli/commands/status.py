"""dcdft status"""

import json
from pathlib import Path

import click

from dcdft_cli.options import JSON_REPORT


@click.command()
@click.argument("folder", type=click.Path(path_type=Path), metavar="DIR")
@JSON_REPORT
def status(folder: Path, as_json: bool) -> None:
    """How far a running, stopped or finished job has come.

    DIR is the job's output folder. For dynamics, this shows the step, the temperature, the drift of the conserved
    energy and the time left. It changes nothing in the folder.
    """
    from dcdft_cli.output.failures import reporting_failures
    from dcdft_cli.runs.status import format_status, read_status

    with reporting_failures() as (comm, _):
        if comm.rank == 0:
            found = read_status(folder)
            click.echo(json.dumps(found) if as_json else format_status(found))
