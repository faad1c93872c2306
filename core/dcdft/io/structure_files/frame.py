"""What a structure file says about one configuration, whatever its format. Lengths are in Å."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dcdft.base.arrays import Array
from dcdft.base.units import AMU, ATOMIC_TIME, BOHR, HARTREE
from dcdft.errors import InputError
from dcdft.model.constraints import split_constraints

# ASE measures time in Å √(amu/eV).
ASE_TIME = ATOMIC_TIME * np.sqrt(AMU * HARTREE) / BOHR  # fs
# In eV. A smearing up to this width is a numerical aid, and a wider one may stand for a temperature.
WIDEST_USUAL_SMEARING = 0.3


class Remark(NamedTuple):
    """Something in a file that is not used, or that had to be guessed. It becomes a warning unless `key` is set."""

    text: str
    key: str = ""


@dataclass(eq=False)
class Frame:
    symbols: list[str]
    positions: Array  # (atoms, 3)
    masses: Array  # (atoms,) amu
    cell: Array | None = None  # (3, 3)
    periodic: tuple[bool, ...] | None = None
    columns: dict[str, Array] = field(default_factory=dict)  # (atoms,) or (atoms, width), named as in extended XYZ
    info: dict[str, str] = field(default_factory=dict)  # the comment's key=value pairs, keys in lower case
    charge: float | None = None
    magnetization: float | None = None  # N_up - N_down, if the file fixes it
    types: Array | None = None  # (atoms,) from 1, if the file names no elements; `symbols` are then placeholders
    named_types: Array | None = None  # (atoms,) from 1, if the file numbers its types and gives their elements too
    length_unit: float | None = None  # Å; the unit that the file states, from which the lengths were converted
    cell_has_own_unit: bool = False  # so that system.units does not apply to it
    remarks: list[Remark] = field(default_factory=list)
    unused: list[Remark] = field(default_factory=list)  # the names of what is neither read nor known to be harmless

    def remark(self, text: str, key: str = "") -> None:
        self.remarks.append(Remark(text, key))

    def doubt_elements(self, doubt: str) -> None:
        if doubt:
            self.remark(f"{doubt} If the element is wrong, set system.species.", "system.species")

    def leave_out(self, name: str, key: str = "") -> None:
        self.unused.append(Remark(name, key))

    def leave_out_unknown(self, names: Iterable[str], known: str, form: str) -> None:
        """Those that do not match the pattern `known`, each put into `form`."""
        for name in names:
            if not re.fullmatch(known, name, re.I):
                self.leave_out(form.format(name))

    def set_velocities(self, velocities: Array) -> None:
        """In Å/fs. Programs write zeros where they have none."""
        if velocities.any():
            self.columns["momenta"] = velocities * self.masses[:, None] * ASE_TIME

    def set_constraints(self, blocked: Array) -> None:
        """From each atom's Σ n nᵀ (atoms, 3, 3), as in dcdft.model.constraints."""
        self.columns["move_mask"], directions = split_constraints(blocked)
        if directions is not None:
            self.columns["fixed_directions"] = directions.reshape(-1, 6)


def line_error(path: Path, line: int, cause: str) -> InputError:
    return InputError(f"{path}, line {line}: {cause}{'' if cause.endswith('?') else '.'}")


def cell_from_parameters(parameters: Array) -> Array:
    """From a, b, c and α, β, γ in degrees, with a along x and b in the xy plane. Raises ValueError."""
    from ase.geometry import cellpar_to_cell

    lengths, angles = parameters[:3], parameters[3:]
    if min(parameters) <= 0 or angles.sum() >= 360 or 2 * angles.max() >= angles.sum():
        raise ValueError(f"no cell has the lengths {lengths.tolist()} and the angles {angles.tolist()}")
    return cellpar_to_cell(parameters)
