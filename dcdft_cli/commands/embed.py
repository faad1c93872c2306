"""dcdft embed"""

from typing import Any

from dcdft_cli.options import Options, calculation


@calculation
def embed(**options: Any) -> None:
    """A quantum region inside a classical metal, as [embed] in INPUT describes.

    embed.task chooses forces, relaxation or molecular dynamics. The figure regions.png shows the forces against
    the distance from the quantum region.
    """
    from dcdft_cli.runs.embed import run_embed
    from dcdft_cli.runs.job import running

    with running("embed", Options(**options)) as job:
        run_embed(job)
