"""Energies along a trajectory, and their drift, in eV and fs."""

from collections.abc import Iterable

import numpy as np

from dcdft.analysis.table import Table
from dcdft.analysis.timing import comment_number
from dcdft.base.arrays import Array
from dcdft.base.units import AMU, ATOMIC_TIME, BOHR, HARTREE
from dcdft.errors import warn
from dcdft.io.structure_files.columns import frame_velocities
from dcdft.io.structure_files.frame import Frame


def drift(times: Array, energies: Array, atoms: int) -> dict[str, float]:
    """The slope of a straight line through the energies in meV/atom/ps, and the scatter about it in meV/atom."""
    if len(times) < 2:
        return {"drift": 0.0, "fluctuation": 0.0}
    per_atom = 1e3 * (energies - energies[0]) / atoms
    line = np.polyfit(times, per_atom, 1)
    return {"drift": 1e3 * float(line[0]), "fluctuation": float(np.std(per_atom - np.polyval(line, times)))}


def energy_history(frames: Iterable[Frame], timestep: float | None) -> Table:
    """Energies per frame, relative to the first. Without a `conserved_energy` key, that is the total energy."""
    rows = []
    for number, frame in enumerate(frames):
        time = number * timestep if timestep else comment_number(frame, "time", number, "Give --timestep.")
        key = "free_energy" if "free_energy" in frame.info else "energy"
        potential, velocities = comment_number(frame, key, number, "Use another file."), frame_velocities(frame)
        speeds = 0 * frame.masses if velocities is None else (velocities**2).sum(axis=1)
        kinetic = 0.5 * AMU * (ATOMIC_TIME / BOHR) ** 2 * HARTREE * float(frame.masses @ speeds)
        has_key = "conserved_energy" in frame.info
        if velocities is None and not has_key and not number:
            warn("The frames have no velocities, so the conserved energy and its drift lack the kinetic part.")
        conserved = comment_number(frame, "conserved_energy", number, "") if has_key else potential + kinetic
        rows.append((time, potential, kinetic, conserved))
    times, *energies = np.array(rows).T
    names = "potential", "kinetic", "conserved"
    summary = {f"first_{name}": values[0] for name, values in zip(names, energies, strict=True)}
    columns = {name: values - values[0] for name, values in zip(names, energies, strict=True)}
    units = dict.fromkeys([*names, *summary], "eV") | {"time": "fs", "drift": "meV/atom/ps", "fluctuation": "meV/atom"}
    return Table({"time": times} | columns, drift(times, energies[2], len(frame.symbols)) | summary, units)
