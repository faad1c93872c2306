"""The ways in which a cell may change, as orthonormal symmetric matrices (modes, 3, 3)."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from dcdft.base.arrays import Array
from dcdft.base.units import ATOMIC_TIME
from dcdft.errors import InputError
from dcdft.model.settings import MdSettings

_AXES = "xyz"


def strain_modes(freedom: str, axes: Sequence[str] | None) -> Array:
    """For a value of md.cell or relax.cell, within the axes that are named, or else all."""
    units = [unit for name, unit in zip(_AXES, np.eye(3), strict=True) if name in (_AXES if axes is None else axes)]
    modes = [np.diag(unit) for unit in units] if freedom != "fixed" else []
    if freedom == "volume" and modes:
        modes = [np.sum(modes, axis=0) / np.sqrt(len(modes))]
    elif freedom == "full":
        modes += [(np.outer(one, other) + np.outer(other, one)) / np.sqrt(2) for one, other in combinations(units, 2)]
    return np.reshape(modes, (-1, 3, 3))


def part_along(modes: Array, tensor: Array) -> Array:
    """The projection (3, 3) of a tensor on the modes."""
    return np.einsum("mij,m->ij", modes, np.einsum("mij,ij->m", modes, tensor))


def imposed_rate(md: MdSettings) -> Array:
    """L (3, 3) in atomic units, such that a point at r, as a row, is carried at the velocity r L."""
    return np.zeros((3, 3)) if md.strain_rate is None else np.transpose(md.strain_rate) * ATOMIC_TIME


def barostat_modes(md: MdSettings) -> Array:
    """By default, it has the axes and shears that md.strain_rate leaves alone."""
    if md.ensemble != "npt":
        return np.zeros((0, 3, 3))
    driven = imposed_rate(md) != 0
    stretched = [name for name, is_driven in zip(_AXES, driven.diagonal(), strict=True) if is_driven]
    axes: Sequence[str] = md.axes or [name for name in _AXES if name not in stretched]
    if not axes or set(axes) & set(stretched):
        raise InputError(
            f"md.strain_rate sets the length along {' and '.join(stretched)}, so the barostat cannot. Leave the "
            'barostat other axes, in md.axes, or set md.ensemble = "nvt".'
        )
    return np.array([mode for mode in strain_modes(md.cell, axes) if not mode[driven].any()])
