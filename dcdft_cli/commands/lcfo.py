"""dcdft lcfo"""

from typing import Any

from dcdft_cli.options import Options, calculation


@calculation
def lcfo(**options: Any) -> None:
    """Eigenstates of the whole system, from a divide-and-conquer run.

    LCFO stands for linear combination of fragment orbitals. INPUT is a checkpoint or a TOML file. For a TOML file
    the ground state is found first, unless the output folder has it already. The command writes the levels
    (levels.txt), the total, layer-resolved and projected densities of states (dos.txt, ldos.txt and pdos.txt), their
    plots, and the cube files that lcfo.cubes names.
    """
    from dcdft_cli.runs.job import running
    from dcdft_cli.runs.lcfo import prepare_lcfo, run_lcfo

    with running("scf", Options(**options)) as job:
        prepare_lcfo(job)
        run_lcfo(job)
