"""dcdft scf, md, relax, neb, vibrations, label, lcfo and embed, which all take the same options."""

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


@calculation
def relax(**options: Any) -> None:
    """Geometry optimisation, as [relax] in INPUT describes. The last structure goes to relaxed.xyz."""
    from dcdft_cli.runs.job import running
    from dcdft_cli.runs.relax import run_relax

    with running("relax", Options(**options)) as job:
        run_relax(job)


@calculation
def neb(**options: Any) -> None:
    """The lowest path and its barrier, from system.structure to neb.final.

    It is found by a nudged elastic band with a climbing image, as [neb] in INPUT describes. Relax both ends first.
    The path goes to trajectory.xyz, its highest image to saddle.xyz, and a plot of its energy to path.png.
    """
    from dcdft_cli.runs.job import running
    from dcdft_cli.runs.neb import run_neb

    with running("neb", Options(**options)) as job:
        run_neb(job)


@calculation
def vibrations(**options: Any) -> None:
    """Harmonic frequencies, modes, zero-point energy and infrared intensities.

    The free atoms vibrate, or those that vibrations.atoms names. Relax the structure first. The modes go to
    modes.xyz and animation.xyz, and a plot to spectrum.png.
    """
    from dcdft_cli.runs.job import running
    from dcdft_cli.runs.vibrations import run_vibrations

    with running("vibrations", Options(**options)) as job:
        run_vibrations(job)


@calculation
def label(**options: Any) -> None:
    """Energy, forces and stress of every frame of a file.

    The frames may have any sizes and compositions, and are all discretised alike. They go to labelled.xyz, which
    MACE, dpdata and ASE read as it is. A frame that fails is listed and left out, and the exit status is then 3.
    """
    from dcdft_cli.runs.job import running
    from dcdft_cli.runs.label import run_label

    with running("label", Options(**options)) as job:
        run_label(job)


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


CALCULATIONS = scf, md, relax, neb, vibrations, label, lcfo, embed
