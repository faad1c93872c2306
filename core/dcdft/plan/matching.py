"""Whether the discretisation of another run suits this one."""

import numpy as np

from dcdft.base.units import BOHR
from dcdft.errors import InputError, warn
from dcdft.grids.grid import Grid
from dcdft.model.settings import EmbedSettings, Settings
from dcdft.plan.accuracy import SKEWED_ORDER, Accuracy
from dcdft.plan.discretisation import Discretisation, fingerprint
from dcdft.pseudo.model import Pseudopotential

_ROUNDING = 1.001  # of a spacing
_NOTABLY_COARSER = 1.02


def check_match(like: Discretisation, settings: Settings, grid: Grid) -> None:
    """Refuses keys that contradict it."""
    dft, spacing = settings.dft, float(grid.spacings.max())
    if settings.embed != EmbedSettings():
        raise InputError("dft.match does not work with [embed]. Give both runs the same dft.spacing and dft.order.")
    contradictions = {
        "order": (dft.order not in (None, like.order), f"order {like.order}"),
        "grid": (spacing > _ROUNDING * like.filter_spacing, f"steps of at most {like.filter_spacing * BOHR:.3f} Å"),
        "spacing": (spacing * BOHR > _ROUNDING * (dft.spacing or np.inf), f"a spacing of {spacing * BOHR:.3f} Å"),
    }
    for key, (contradicts, wanted) in contradictions.items():
        if contradicts:
            raise InputError(f"dft.{key} contradicts dft.match, which asks for {wanted}. Take one of them out.")


def matched_order(like: Discretisation, settings: Settings, grid: Grid) -> int:
    """A skewed cell needs the highest order, so it keeps a lower one only if that was chosen for such a cell."""
    if grid.orthogonal or like.order == SKEWED_ORDER or settings.dft.order or settings.dft.method == "orbital-free":
        return like.order
    if not Grid(like.steps, grid.shape, grid.periodic).orthogonal:
        return like.order
    warn(
        f"dft.match: this cell is skewed and needs finite differences of order {SKEWED_ORDER}, but the other run had "
        f"order {like.order}, so their errors do not cancel. Give that run dft.order = {SKEWED_ORDER}."
    )
    return SKEWED_ORDER


def warn_of_mismatch(
    like: Discretisation, accuracy: Accuracy, pseudos: dict[str, Pseudopotential], xc: str, spacing: float
) -> None:
    """Of another theory, and of elements for which `spacing` is too coarse, unless the user chose it for them."""
    differences = [f"the functional {like.xc.upper()}"] * (like.xc != xc)
    for element, pseudo in pseudos.items():
        theirs, ours = like.potentials.get(element), fingerprint(pseudo)
        if theirs and not (len(theirs) == len(ours) and np.allclose(theirs, ours, rtol=1e-3)):
            differences.append(f"another pseudopotential for {element}")
    if differences:
        warn(f"dft.match: the other run had {' and '.join(differences)}, so the two energies cannot be subtracted.")
    needs = {
        element: accuracy.spacing([pseudo])
        for element, pseudo in pseudos.items()
        if not (like.has_given_spacing and element in like.potentials)
    }
    if needs and spacing > _NOTABLY_COARSER * min(needs.values()):
        element = min(needs, key=needs.__getitem__)
        warn(
            f"dft.match gives a spacing of {spacing * BOHR:.3f} Å, but {element} needs {needs[element] * BOHR:.3f} Å "
            "here to meet dft.accuracy. Run this system without dft.match, and match the other one to it."
        )
