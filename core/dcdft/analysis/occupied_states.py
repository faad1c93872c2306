"""Fills the states of the whole system with its electrons."""

import numpy as np

from dcdft.base.arrays import Array
from dcdft.drivers.engine import Engine
from dcdft.drivers.extended_states import States
from dcdft.errors import warn


def fill_states(engine: Engine, channels: list[States]) -> tuple[Array, list[Array]]:
    """The Fermi level, or with a fixed moment that of each spin, and occupations from 0 to 1.

    By counting electrons if all states are there; otherwise to the SCF's Fermi levels.
    """
    assert engine.last is not None, "iterate first"
    plan, scf = engine.plan, engine.last.solution
    levels, occupier = [states.levels for states in channels], plan.occupier
    capacities = [np.full(len(states.levels), states.channel.weight) for states in channels]
    if all(states.complete for states in channels):
        if sum(map(np.sum, capacities)) >= plan.electrons:
            filling = occupier(levels, capacities, [states.channel.spin for states in channels])
            return np.array(filling.fermi_levels), filling.occupations
        warn("The basis holds fewer states than there are electrons. Raise lcfo.energy_cut, or widen the buffer.")
    fermi_levels = np.array(scf.fermi_levels if occupier.fixes_moment else [scf.fermi_level])
    by_spin = np.broadcast_to(fermi_levels, plan.spins)
    offsets = [states.levels - by_spin[states.channel.spin] for states in channels]
    return fermi_levels, [(x <= 1e-3) * 1.0 if occupier.smearing == "none" else occupier.smear(x)[0] for x in offsets]
