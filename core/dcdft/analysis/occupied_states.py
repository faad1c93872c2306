"""Fills the states of the whole system with its electrons."""

import warnings

import numpy as np

from dcdft.base.arrays import Array
from dcdft.drivers.extended_states import States
from dcdft.errors import DcdftWarning
from dcdft.plan.choices import Plan


def fill_states(plan: Plan, channels: list[States], scf_fermi_level: float) -> tuple[float, list[Array]]:
    """The Fermi level, and occupations from 0 to 1.

    By counting electrons if all states are there; otherwise to the SCF's Fermi level.
    """
    levels, occupier = [states.levels for states in channels], plan.occupier
    capacities = [np.full(len(states.levels), states.channel.weight) for states in channels]
    if all(states.complete for states in channels):
        if sum(map(np.sum, capacities)) >= plan.electrons:
            filling = occupier(levels, capacities, [states.channel.spin for states in channels])
            return filling.fermi_level, filling.occupations
        message = "The basis holds fewer states than there are electrons. Raise lcfo.energy_cut, or widen the buffer."
        warnings.warn(message, DcdftWarning, stacklevel=2)
    offsets = [values - scf_fermi_level for values in levels]
    return scf_fermi_level, [
        (x <= 1e-3) * 1.0 if occupier.smearing == "none" else occupier.smear(x)[0] for x in offsets
    ]
