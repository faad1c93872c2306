"""The subcommands of dcdft analyze that follow a trajectory in time."""

from collections.abc import Callable
from typing import Any

import click

from dcdft_cli.commands.analysis_options import (
    BONDS,
    POSITIVE,
    TIMESTEP,
    analysis_command,
    elements_option,
    of_trajectory,
)
from dcdft_cli.options import option

_lags = option("--lags", click.IntRange(3), "The longest time lag to correlate over, in frames.", default=1000)
_unwrapped = click.option(
    "--unwrapped", is_flag=True, help="The coordinates are never wrapped into the cell, so every step is as written."
)


def _time_correlation(function: Callable[..., Any]) -> Any:
    return analysis_command(of_trajectory(TIMESTEP(_lags(_unwrapped(function)))))


@_time_correlation
def vacf(frames: Any, timestep: float | None, lags: int) -> Any:
    """Velocity autocorrelation."""
    from dcdft.analysis.motion import velocity_autocorrelation

    return velocity_autocorrelation(frames, timestep, lags)


@_time_correlation
def vdos(frames: Any, timestep: float | None, lags: int) -> Any:
    """Vibrational density of states."""
    from dcdft.analysis.motion import vibrational_dos

    return vibrational_dos(frames, timestep, lags)


@_time_correlation
def msd(frames: Any, timestep: float | None, lags: int) -> Any:
    """Mean-square displacement, and the diffusion constant with its error."""
    from dcdft.analysis.motion import mean_square_displacement

    return mean_square_displacement(frames, timestep, lags)


@analysis_command
@of_trajectory
@TIMESTEP
def energy(frames: Any, timestep: float | None) -> Any:
    """Energies against time, and the drift of the conserved one."""
    from dcdft.analysis.energy import energy_history

    return energy_history(frames, timestep)


@analysis_command
@of_trajectory
@TIMESTEP
@_lags
@option("--temperature", POSITIVE, "The temperature, in K. By default it is the mean of the frames' own.")
def ir(frames: Any, timestep: float | None, lags: int, temperature: float | None) -> Any:
    """Infrared spectrum, from the dipoles of a run with run.frame_charges."""
    from dcdft.analysis.infrared import infrared_spectrum

    return infrared_spectrum(frames, timestep, lags, temperature)


@analysis_command
@of_trajectory
@TIMESTEP
@BONDS
@option(
    "--lifetime",
    click.FloatRange(0, 1e6),
    "How long a bond must stay formed or broken, in fs, unless its length leaves no doubt.",
    default=20.0,
)
@elements_option("--only", "The elements to consider, as in H,O for the molecules on a metal. By default, all.")
def species(frames: Any, timestep: float | None, cutoffs: Any, lifetime: float, only: Any) -> Any:
    """The number of molecules of each formula, against time."""
    from dcdft.analysis.species import species_history

    return species_history(frames, timestep, cutoffs, lifetime, only)


OF_MOTION = vacf, vdos, msd, energy, ir, species
