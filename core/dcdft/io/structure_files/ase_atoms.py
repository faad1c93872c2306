"""ASE's Atoms as a frame."""

from numbers import Real
from typing import Any

import numpy as np

from dcdft.base.arrays import Array
from dcdft.io.structure_files.frame import Frame
from dcdft.model.constraints import blocking, blocking_of_flags

_COLUMNS = ("initial_magmoms", "initial_charges", "momenta")


def frame_from_atoms(atoms: Any) -> Frame:
    columns = {name: atoms.arrays[name] for name in _COLUMNS if name in atoms.arrays}
    cell = np.array(atoms.cell) if atoms.cell.rank else None
    periodic = tuple(map(bool, atoms.pbc))
    frame = Frame(atoms.get_chemical_symbols(), atoms.get_positions(), atoms.get_masses(), cell, periodic, columns)
    # ASE keeps these keys and this column when it reads a frame that dcdft wrote.
    stated = (atoms.info.get(key) for key in ("charge", "magnetization"))
    frame.charge, frame.magnetization = (float(value) if isinstance(value, Real) else None for value in stated)
    if atoms.constraints or "fixed_directions" in atoms.arrays:
        blocked = blocking(atoms.arrays.get("fixed_directions", np.zeros((len(atoms), 6))).reshape(-1, 2, 3))
        for constraint in atoms.constraints:
            if (matrix := _blocking_of(constraint, atoms)) is not None:
                blocked[constraint.index] += matrix
            else:
                frame.remark(f"its {type(constraint).__name__} constraint is not used. system.fixed holds whole atoms.")
        frame.set_constraints(blocked)
    return frame


def _blocking_of(constraint: Any, atoms: Any) -> Array | None:
    """Σ n nᵀ (3, 3) over the directions that it blocks; None if it is not of that kind."""
    match type(constraint).__name__:
        case "FixAtoms":
            return np.eye(3)
        case "FixCartesian":
            return blocking_of_flags(~np.asarray(constraint.mask, bool))
        case "FixScaled":
            return blocking_of_flags(~np.asarray(constraint.mask, bool), np.array(atoms.cell.complete()))
        case "FixedPlane":
            return blocking(constraint.dir[None])
        case "FixedLine":
            return np.eye(3) - blocking(constraint.dir[None])
    return None
