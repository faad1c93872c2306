"""dcdft analyze defect."""

from pathlib import Path
from typing import Any

import click

from dcdft_cli.commands.analysis_options import PATH, POSITIVE, analysis_command, numbers_option, read_numbers
from dcdft_cli.options import option


def _tensor(_context: click.Context, _option: click.Parameter, text: str) -> Any:
    from dcdft.analysis.point_charge import dielectric_tensor

    return read_numbers(text, dielectric_tensor)


@analysis_command
@click.argument("perfect", type=PATH)
@click.argument("defective", type=PATH)
@click.option("--dielectric", metavar="NUMBERS", required=True, callback=_tensor,
              help="The dielectric tensor: one number, its diagonal, xx yy zz yz xz xy, or all nine. Give the static "
                   "one if the atoms have relaxed, and the electronic one if not.")  # fmt: skip
@numbers_option(
    "--chemical-potential",
    "chemical_potentials",
    "O=-432.1",
    (-100_000, 100_000),
    "The energy of an atom that the defect adds or removes, in eV, for the formation energy.",
)
@click.option("--site", type=float, nargs=3, metavar="X Y Z",
              help="Where the defect is, in Å. By default, amid the empty sites and the atoms on none.")  # fmt: skip
@option(
    "--radius",
    POSITIVE,
    "The distance from the defect beyond which atoms are sampled, in Å. By default, half of that to its nearest image.",
)
def defect(perfect: Path, defective: Path, **arguments: Any) -> Any:
    """Kumagai and Oba's correction for a charged defect, and its formation energy.

    PERFECT is a run of the neutral crystal, in the same cell as DEFECTIVE or in one of which that is a supercell.
    """
    from dcdft.analysis.defects import defect_correction
    from dcdft.analysis.electronic import SavedRun

    return defect_correction(SavedRun.read(perfect), SavedRun.read(defective), **arguments)
