"""dcdft init"""

import sys
from pathlib import Path

import click

from dcdft_cli.options import OVERRIDES, OVERWRITE_FILE, option


@click.command()
@click.argument("structure", type=click.Path(dir_okay=False, path_type=Path))
@click.option("-o", "--output", type=click.Path(dir_okay=False, path_type=Path), metavar="FILE",
              help="The file to write. "
                   "The default is STRUCTURE's name with .toml, in the current folder.")  # fmt: skip
@option("--task", click.Choice(["scf", "md", "relax", "lcfo"]), "The command that the input is for.", default="scf")
@OVERRIDES
@OVERWRITE_FILE
def init(structure: Path, output: Path | None, task: str, overrides: tuple[str, ...], overwrite: bool) -> None:
    """Write a commented input file for a structure.

    It lists every option that applies, with its default, and what dcdft would choose for this structure.
    The input takes the soft SPMS pseudopotentials, if they can serve and you choose no others.
    """
    from dcdft.drivers.planning import plan_from_input
    from dcdft.errors import InputError
    from dcdft.io.files import check_new_file, write_text
    from dcdft.io.inputs import read_settings
    from dcdft.io.structures import read_frame, system_from_file
    from dcdft.plan.library_advice import preferring_spms
    from dcdft_cli.output.failures import reporting_failures
    from dcdft_cli.output.template import command_line, commented_input, with_automatic_kpoints

    with reporting_failures() as (comm, _):
        output = output or Path(Path(structure.name.removesuffix(".gz")).stem + ".toml")
        if structure.suffix.lower() == ".toml" or not structure.is_file():
            raise InputError(f"{structure}: not a structure file on disk. Give an XYZ, CIF, POSCAR or pw.x file.")
        if output.suffix.lower() != ".toml":
            raise InputError(f"{output}: an input's name must end in .toml. Choose another with -o.")
        if comm.rank == 0:
            check_new_file(output, overwrite)
            settings = read_settings(structure, overrides)
            frame = read_frame(settings.system)
            settings, obstacle = preferring_spms(settings, system_from_file(frame, settings.system).elements)
            automatic = with_automatic_kpoints(settings)
            write_text(output, commented_input(plan_from_input(automatic), task, output, automatic))
            for remark in frame.remarks:
                if remark.key == "dft.kpoints" and automatic is not settings:
                    print(f'note: The input has dft.kpoints = "auto". {remark.text}', file=sys.stderr, flush=True)
            if obstacle:
                print(f"note: The input takes the built-in GTH potentials. {obstacle}", file=sys.stderr, flush=True)
            print(f"Wrote {click.format_filename(output)}. Next: {command_line(task, str(output))}")
