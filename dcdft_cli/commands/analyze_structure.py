"""The subcommands of dcdft analyze that average a structure over frames."""

from typing import Any

import click

from dcdft_cli.commands.analysis_options import (
    AXIS,
    BONDS,
    analysis_command,
    elements_option,
    numbers_option,
    of_trajectory,
)
from dcdft_cli.options import option

_formers = elements_option("--formers", "The network's formers. By default, any of B, Al, Si, P, Ge and As.")
_bridges = elements_option("--bridges", "The elements that join them. By default, any of O, S and Se.")


@analysis_command
@of_trajectory
@option(
    "--r-max", click.FloatRange(0.5, 50), "The largest distance, in Å. By default it is half the cell, and at most 10."
)
@option("--bin", click.FloatRange(1e-4, 0.5), "The width of a bin, in Å.", default=0.05, name="width")
def rdf(frames: Any, r_max: float | None, width: float) -> Any:
    """Pair distribution g(r), with partial distributions and coordination numbers."""
    from dcdft.analysis.structure import pair_distribution

    return pair_distribution(frames, r_max, width)


@analysis_command
@of_trajectory
@option("--q-max", click.FloatRange(1, 50), "The largest wave number, in 1/Å.", default=10.0)
@option("--bin", click.FloatRange(1e-4, 1), "The width of a bin, in 1/Å.", default=0.05, name="width")
@option(
    "--r-max", click.FloatRange(3, 50), "Sum only pairs within this distance, in Å, which is quicker in a large system."
)
@numbers_option("--length", "lengths", "Li=-2.22", (-50, 50), "An element's neutron scattering length, in fm.")
def sq(frames: Any, q_max: float, width: float, r_max: float | None, lengths: Any) -> Any:
    """Static structure factor S(q), with its partials, and as neutrons and X-rays see it."""
    from dcdft.analysis.scattering import structure_factor

    return structure_factor(frames, q_max, width, r_max, lengths)


@analysis_command
@of_trajectory
@BONDS
def coordination(frames: Any, cutoffs: Any) -> Any:
    """Distribution of the number of neighbours, for each pair of elements."""
    from dcdft.analysis import neighbourhoods

    return neighbourhoods.coordination(frames, cutoffs)


@analysis_command
@of_trajectory
@BONDS
@option("--bin", click.FloatRange(0.01, 30), "The width of a bin, in degrees.", default=2.0, name="width")
def angles(frames: Any, cutoffs: Any, width: float) -> Any:
    """Distribution of bond angles, for each triple of elements."""
    from dcdft.analysis.neighbourhoods import bond_angles

    return bond_angles(frames, cutoffs, width)


@analysis_command
@of_trajectory
@BONDS
@_formers
@_bridges
@option(
    "--largest",
    click.IntRange(3, 30),
    "The largest ring to look for. By default it has 12 formers, or 8 atoms if there is no network.",
)
def rings(frames: Any, cutoffs: Any, formers: Any, bridges: Any, largest: int | None) -> Any:
    """Primitive rings, by their size.

    In a network such as silica, the size counts the formers. Without one, all bonds and all atoms count.
    """
    from dcdft.analysis.network import ring_statistics

    return ring_statistics(frames, cutoffs, formers, bridges, largest)


@analysis_command
@of_trajectory
@BONDS
@_formers
@_bridges
def qn(frames: Any, cutoffs: Any, formers: Any, bridges: Any) -> Any:
    """Qⁿ units: the share of a network's formers that have n bridges to others."""
    from dcdft.analysis.network import qn_units

    return qn_units(frames, cutoffs, formers, bridges)


@analysis_command
@of_trajectory
@AXIS
@option("--bin", click.FloatRange(1e-3, 100), "The thickness of a layer, in Å.", default=0.2, name="width")
def profile(frames: Any, axis: int | None, width: float) -> Any:
    """Density of each element, and of its charge, along an axis. For the charges, run with run.frame_charges."""
    from dcdft.analysis.profiles import density_profile

    return density_profile(frames, axis and axis - 1, width)


OF_STRUCTURE = rdf, sq, coordination, angles, rings, qn, profile
