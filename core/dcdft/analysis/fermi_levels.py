"""How the states of the whole system are filled: their Fermi levels, and their gap. Tables are in eV."""

from collections.abc import Sequence

import numpy as np

from dcdft.analysis.table import Table
from dcdft.base.arrays import Array
from dcdft.base.units import HARTREE
from dcdft.drivers.engine import Engine
from dcdft.drivers.extended_states import States
from dcdft.errors import warn
from dcdft.model.occupations import Channel
from dcdft.plan.choices import Plan
from dcdft.result import partly_filled

SPIN_SUFFIXES = {1: [""], 2: ["_up", "_down"]}


def fill_states(engine: Engine, channels: list[States]) -> tuple[Array, list[Array]]:
    """The Fermi level in hartree, or with a fixed moment that of each spin, and occupations from 0 to 1.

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


def named_fermi_levels(plan: Plan, levels: Sequence[float | None]) -> dict[str, float]:
    """`fermi_level_up` and `fermi_level_down`, if they are separate. A spin with no electrons has none."""
    if not plan.occupier.fixes_moment:
        return {}
    found = zip(SPIN_SUFFIXES[2], levels, plan.occupier.electrons, strict=True)
    return {f"fermi_level{suffix}": level for suffix, level, electrons in found if level is not None and electrons > 0}


def fermi_levels_of(plan: Plan, channels: Sequence[Channel], levels: Sequence[Array]) -> dict[str, float]:
    """`named_fermi_levels`, by filling each channel's levels, which are in hartree."""
    capacities = [np.full(len(values), channel.weight) for channel, values in zip(channels, levels, strict=True)]
    filling = plan.occupier(list(levels), capacities, [channel.spin for channel in channels])
    return named_fermi_levels(plan, [level * HARTREE for level in filling.fermi_levels])


def level_gap(plan: Plan, levels: Array, occupations: Array, fermi_levels: dict[str, float]) -> Table:
    """The Kohn-Sham gap and its edges, and with spin those of each spin, on the run's k-points."""
    summary, full = dict(fermi_levels), occupations * plan.spins / 2 > 0.5
    if partly_filled(occupations, plan.occupier.fixes_moment):
        warn("A level is partly filled, as in a metal or in an open shell without spin, so there is no gap.")
        return Table({}, summary, dict.fromkeys(summary, "eV"))
    parts: dict[str, slice | int] = {"": slice(None)} | ({"_up": 0, "_down": 1} if plan.spins == 2 else {})
    for suffix, spins in parts.items():
        filled, empty = levels[spins][full[spins]], levels[spins][~full[spins]]
        if filled.size and empty.size and empty.min() > filled.max():
            summary |= {f"highest_occupied{suffix}": filled.max(), f"lowest_empty{suffix}": empty.min()}
            summary[f"gap{suffix}"] = empty.min() - filled.max()
    if "gap" not in summary:
        cause = "The run has no empty levels" if full.all() else "An empty level lies below a full one"
        warn(f"{cause}, so no overall gap is given.")
    return Table({}, summary, dict.fromkeys(summary, "eV"))
