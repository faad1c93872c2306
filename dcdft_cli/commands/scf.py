"""dcdft scf"""

from typing import Any

from dcdft_cli.options import Options, calculation


@calculation
def scf(**options: Any) -> None:
    """Ground state: energy, forces and density.

    INPUT is a TOML file, or a structure file (- for standard input) to run with the defaults.
    """
    from dcdft_cli.runs.ground_state import finish_ground_state, solve_ground_state
    from dcdft_cli.runs.job import running

    with running("scf", Options(**options)) as job:
        job.prepare()
        finish_ground_state(job, *solve_ground_state(job))
