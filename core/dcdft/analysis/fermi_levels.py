"""The Fermi level of each spin in a run with a fixed magnetization, and the gap between a run's levels. In eV."""

from collections.abc import Sequence

import numpy as np

from dcdft.analysis.table import Table
from dcdft.base.arrays import Array
from dcdft.base.units import HARTREE
from dcdft.errors import warn
from dcdft.model.occupations import Channel
from dcdft.plan.choices import Plan
from dcdft.result import partly_filled

SPIN_SUFFIXES = {1: [""], 2: ["_up", "_down"]}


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
