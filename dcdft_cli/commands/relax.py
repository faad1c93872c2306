"""dcdft relax"""

from typing import Any

from dcdft_cli.options import Options, calculation


@calculation
def relax(**options: Any) -> None:
    """Geometry optimisation, as [relax] in INPUT describes. The last structure goes to relaxed.xyz."""
    from dcdft_cli.runs.job import running
    from dcdft_cli.runs.relax import run_relax

    with running("relax", Options(**options)) as job:
        run_relax(job)
