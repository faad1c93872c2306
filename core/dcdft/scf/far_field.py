"""What a molecule or a slab looks like from the vacuum: its dipole, and the potential outside it.

Fields are this rank's block of the ions' grid, functions are collective, and all is in atomic units.
"""

import numpy as np

from dcdft.base.arrays import Array
from dcdft.base.units import BOHR, HARTREE
from dcdft.errors import warn
from dcdft.grids.grid import Grid
from dcdft.grids.profiles import planar_average
from dcdft.terms.ions import Ions

_NARROWEST_VACUUM = 8 / BOHR  # between the atoms of a periodic slab and those of its image
_SLOPE_RANGE = 0.5 / BOHR  # to each side of the vacuum's middle, over which its field is measured
_LARGEST_TILT = 0.1 / HARTREE  # across that vacuum, up to which it counts as having one level


def first_moment(grid: Grid, field: Array, origin: Array) -> Array:
    """∫ field r along the open axes, (3,), with the grid's first point at `origin`."""
    moment = np.zeros(3)
    for axis in np.flatnonzero(np.logical_not(grid.periodic)).tolist():
        direction = grid.steps[axis] / grid.spacings[axis]  # an open axis is perpendicular to the other two
        heights = origin @ direction + grid.spacings[axis] * np.arange(grid.shape[axis])
        moment += planar_average(grid, field, axis) @ heights * grid.volume / grid.shape[axis] * direction
    return moment


def dipole(ions: Ions, density: Array, origin: Array) -> Array | None:
    """Σ Z R - ∫ n r, (3,). Only its part along the open axes has a meaning, so the rest is zero; None if all repeat."""
    grid = ions.grid
    if all(grid.periodic):
        return None
    directions = (grid.steps / grid.spacings[:, None])[np.logical_not(grid.periodic)]
    return ions.valences @ (ions.positions + origin) @ directions.T @ directions - first_moment(grid, density, origin)


def vacuum_levels(ions: Ions, electrostatic: Array) -> Array | None:
    """The energy of an electron at rest below and above a neutral slab, (2,). None if the atoms are no slab.

    A slab has vacuum along just one axis: an open one, or a periodic one with a wide gap between the atoms.
    """
    grid = ions.grid
    gaps = {axis: _widest_gap(ions, axis) for axis in range(3) if grid.periodic[axis]}
    with_vacuum = [axis for axis in range(3) if axis not in gaps or gaps[axis][1] >= _NARROWEST_VACUUM]
    if len(with_vacuum) != 1:
        return None
    axis = with_vacuum[0]
    profile = planar_average(grid, electrostatic, axis)
    if not grid.periodic[axis]:
        return profile[[0, -1]]
    middle, width = gaps[axis]
    heights = grid.plane_spacings[axis] * np.arange(len(profile))
    period = grid.plane_spacings[axis] * len(profile)
    before, level, after = np.interp(middle + _SLOPE_RANGE * np.array([-1, 0, 1]), heights, profile, period=period)
    if abs(after - before) / (2 * _SLOPE_RANGE) * width > _LARGEST_TILT:
        warn(
            f"The slab's dipole puts a field in the vacuum along axis {axis + 1}, so no work function is given. "
            "Make that axis open with system.periodic, which gives one for each face."
        )
        return None
    return np.array([level, level])


def _widest_gap(ions: Ions, axis: int) -> tuple[float, float]:
    """The middle and the width of the thickest layer without atoms, across a periodic axis."""
    grid = ions.grid
    planes = np.sort(ions.positions @ grid.to_index[:, axis] % grid.shape[axis])
    widths = np.diff(planes, append=planes[0] + grid.shape[axis])
    widest, spacing = widths.argmax(), grid.plane_spacings[axis]
    return (planes[widest] + widths[widest] / 2) * spacing, widths[widest] * spacing
