"""dcdft fit"""

from pathlib import Path

import click

from dcdft_cli.options import OVERRIDES, OVERWRITE_FILE, option


@click.command()
@click.argument("element")
@click.argument("output", type=click.Path(dir_okay=False, path_type=Path))
@OVERRIDES
@option(
    "--repeat",
    click.IntRange(2, 6),
    "The number of cubic cells along each edge of the crystals that are fitted to.",
    default=3,
)
@OVERWRITE_FILE
def fit(element: str, output: Path, overrides: tuple[str, ...], repeat: int, overwrite: bool) -> None:
    """Fit an embedded-atom potential to the forces of a quantum method.

    ELEMENT must form a face-centred or body-centred cubic crystal. The potential is written to OUTPUT in LAMMPS's
    eam/alloy format. The method is orbital-free DFT, unless --set changes keys of [dft] or [pseudopotentials].
    """
    from ase.data import atomic_masses, atomic_numbers

    from dcdft.drivers.embedding.crystal import Host, host_state
    from dcdft.drivers.embedding.fitting import fit_eam
    from dcdft.io.eam import format_eam
    from dcdft.io.files import check_new_file, write_text
    from dcdft.io.inputs import read_settings
    from dcdft.model.elements import element_symbol
    from dcdft.pseudo.library import pseudopotentials_for
    from dcdft_cli.output.failures import reporting_failures
    from dcdft_cli.output.progress import Progress

    with reporting_failures() as (comm, _):
        symbol = element_symbol(element)
        check_new_file(output, overwrite)
        host_state(symbol)
        settings = read_settings(Path(symbol), ["dft.method=orbital-free", *overrides])
        pseudo, dft = pseudopotentials_for([symbol], settings)[symbol], settings.dft
        found = fit_eam(Host(pseudo, settings, comm), repeat, Progress(comm.rank == 0).say)
        comments = [
            f"{symbol}, force-matched by dcdft fit to {dft.method} DFT"
            + f" ({dft.kinetic})" * (dft.method == "orbital-free"),
            f"Pseudopotential: {Path(pseudo.origin).name}. Valid for the warm, strained crystal and its vacancy.",
            f"Force error on held-back configurations: {found.force_error:.4f} eV/A rms, of {found.force_size:.4f}.",
        ]
        if comm.rank == 0:
            mass = atomic_masses[number := atomic_numbers[symbol]]
            write_text(output, format_eam(found.tables, comments, number, mass, found.lattice_constant))
            print("\n".join(comments))
