"""Whether a cell and its k-points sample the Brillouin zone well enough to mean anything."""

import warnings

import numpy as np

from dcdft.base.arrays import Shape
from dcdft.base.units import BOHR
from dcdft.errors import DcdftWarning
from dcdft.model.system import System

# n k-points along an axis stand for n cells. These are widths of that supercell.
_NARROWEST, _ADVISED = 8 / BOHR, 20 / BOHR
_VACUUM = 5 / BOHR  # bands are nearly flat across a gap this wide


def check_sampling(system: System, mesh: Shape) -> None:
    """Warn of periodic axes along which the atoms are bonded to images that are too near."""
    axes = np.flatnonzero(system.periodic)
    if not len(axes):
        return
    reciprocal = np.linalg.pinv(system.cell[axes])
    widths = 1 / np.linalg.norm(reciprocal, axis=0)
    fractions = np.sort(system.positions @ reciprocal % 1, axis=0)
    gaps = np.diff(fractions, axis=0, append=fractions[:1] + 1).max(axis=0) * widths
    counts, bonded = np.array(mesh), gaps < _VACUUM
    spans = np.where(bonded, widths * counts[axes], np.inf)
    if spans.min() >= _NARROWEST:
        return
    counts[axes] = np.maximum(counts[axes], np.ceil(_ADVISED / widths) * bonded)
    message = (
        f"The cell is too small for its k-points: with dft.kpoints = {list(mesh)}, the electrons repeat after "
        f"{spans.min() * BOHR:.1f} Å along axis {axes[spans.argmin()] + 1}, so energies, forces and gaps are far from "
        f"the crystal's. Set dft.kpoints = {counts.tolist()} or more, or use a larger cell."
    )
    warnings.warn(message, DcdftWarning, stacklevel=3)
