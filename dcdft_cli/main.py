"""The entry point. Commands import the heavy packages only when they run, so --help is quick."""

import os

import click

from dcdft import __version__
from dcdft_cli.commands.analyze import analyze
from dcdft_cli.commands.bench import bench
from dcdft_cli.commands.calculations import CALCULATIONS
from dcdft_cli.commands.fit import fit
from dcdft_cli.commands.init import init
from dcdft_cli.commands.pseudo import pseudo
from dcdft_cli.commands.serve import serve
from dcdft_cli.commands.status import status
from dcdft_cli.runs.collector import pause_collector

# dcdft runs its own threads, with single-threaded BLAS inside them. Idle BLAS threads should not spin.
os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(__version__, prog_name="dcdft")
def main() -> None:
    """Divide-and-conquer density functional theory on real-space grids.

    Every calculation also runs under mpiexec. Exit status: 0 done, 1 failed, 2 bad input,
    3 not converged, 128+N stopped by signal N.

    For completion in bash, add eval "$(_DCDFT_COMPLETE=bash_source dcdft)" to ~/.bashrc; likewise for zsh and fish.
    """
    if click.get_current_context().invoked_subcommand in [each.name for each in CALCULATIONS]:
        pause_collector()  # until the job starts


for command in init, *CALCULATIONS, serve, status, fit, analyze, pseudo, bench:
    main.add_command(command)
