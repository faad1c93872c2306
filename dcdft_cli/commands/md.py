"""dcdft md"""

from typing import Any

from dcdft_cli.options import Options, calculation


@calculation
def md(**options: Any) -> None:
    """Molecular dynamics, as [md] in INPUT describes.

    SIGTERM, SIGUSR1, Ctrl-C and run.wall_time each write a checkpoint and stop.
    --restart then continues the trajectory, on any number of ranks.
    """
    from dcdft_cli.runs.job import running
    from dcdft_cli.runs.md import run_md

    with running("md", Options(**options)) as job:
        run_md(job)
