"""A frame of a LAMMPS dump as part of a trajectory: with its time, and with unwrapped coordinates if it has them."""

import numpy as np

from dcdft.base.text import parse_number
from dcdft.io.structure_files.frame import Frame
from dcdft.io.structure_files.lammps import Dump, name_atoms, vectors_in
from dcdft.model.elements import parse_element

_TIME_UNITS = {"metal": 1000.0, "real": 1.0}  # fs; both styles have lengths in Å
_COORDINATES = "{}u", "{}su", "{}", "{}s"  # u is for unwrapped, and s for fractions of the cell


def trajectory_frame(dump: Dump, units: str | None) -> Frame:
    """`units` is LAMMPS's style, for a file that does not state it. Without one, `metal` is assumed, with a remark."""
    columns, units = dump.columns, dump.units or units
    if units and units not in _TIME_UNITS:
        raise ValueError(f"the units are '{units}', but only metal and real are read")
    time_unit = _TIME_UNITS[units or "metal"]
    form = next((form for form in _COORDINATES if form.format("x") in columns), "{}")
    positions = vectors_in(columns, form) @ dump.cell if "s" in form else vectors_in(columns, form) - dump.corner
    frame = Frame([], positions, np.ones(0), dump.cell, dump.periodic, info={"step": dump.values.get("timestep", "")})
    name_atoms(frame, columns)
    if frame.remarks and not {"element", "typelabel"} & columns.keys():  # the masses leave a doubt
        frame.types = frame.named_types
    if frame.types is not None:  # each type needs a name of its own, for the partial results
        symbols, masses = zip(*(parse_element(str(kind)) for kind in range(1, frame.types.max() + 1)), strict=True)
        frame.symbols = np.array(symbols)[frame.types - 1].tolist()
        frame.masses = frame.masses if "mass" in columns else np.array(masses)[frame.types - 1]
    if "u" in form:
        frame.info["unwrapped"] = "T"
    elif {"ix", "iy", "iz"} <= columns.keys():
        frame.positions, frame.info["unwrapped"] = positions + vectors_in(columns, "i{}") @ dump.cell, "T"
    if {"vx", "vy", "vz"} <= columns.keys():
        frame.columns["velocities"] = vectors_in(columns, "v{}") / time_unit
    if "time" in dump.values:
        frame.info["time"] = str(parse_number(dump.values["time"]) * time_unit)
    if "id" not in columns:
        frame.remark("has no id column. Unless the dump was sorted, atoms change places between frames.", "time")
    if not units and ("time" in frame.info or "velocities" in frame.columns):
        frame.remark("states no units, so times are read in ps. Give --units metal, or --units real.", "time")
    return frame
