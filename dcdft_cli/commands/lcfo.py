"""dcdft lcfo"""

from typing import Any

from dcdft_cli.options import Options, calculation


@calculation
def lcfo(**options: Any) -> None:
    """Eigenstates of the whole system, from a DC run.

    INPUT is a checkpoint, or a TOML file; the SCF then runs first, unless the output folder has it already.
    Writes levels.txt, dos.txt, ldos.txt, their plots, and the cube files that lcfo.cubes names.
    """
    from dcdft_cli.runs.job import running
    from dcdft_cli.runs.lcfo import prepare_lcfo, run_lcfo

    with running("scf", Options(**options)) as job:
        prepare_lcfo(job)
        run_lcfo(job)
