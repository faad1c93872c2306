"""A norm-conserving pseudopotential in Kleinman-Bylander form, whatever file it came from."""

from dataclasses import asdict, dataclass

import numpy as np
from scipy.interpolate import CubicSpline

from dcdft.arrays import Array, Tree

# Every radial function lives on this mesh. It ends at 10 bohr, where pw.x ends its radial integrals too.
RADII = np.linspace(0, 10, 1001)
WHERE_TO_GET = (
    "dcdft needs scalar norm-conserving pseudopotentials: take the 'NC SR' table from pseudo-dojo.org "
    "(UPF or psp8), or leave out [pseudopotentials] to use the built-in GTH table."
)


class UnsupportedKind(ValueError):
    """A valid file of a kind that dcdft cannot use."""


@dataclass(frozen=True, eq=False)
class Pseudopotential:
    """V = local(r) + Σ_ij Σ_m |β_i Y_lm⟩ coupling_ij ⟨β_j Y_lm|, in hartree and bohr, on RADII."""

    element: str
    valence: float
    functional: str  # "lda", "pbe", or whatever else the file names; empty if it names none
    local: Array  # (radii,)
    momenta: Array  # (projectors,) l of each
    projectors: Array  # (projectors, radii) β(r), with no factor r
    coupling: Array  # (projectors, projectors)
    core_density: Array  # (radii,) for the nonlinear core correction; zero without one
    origin: str

    def resembles(self, other: "Pseudopotential") -> bool:
        """Equal but for rounding, which differs between machines for one that is generated."""
        pairs = (
            (getattr(self, name), getattr(other, name))
            for name in ("valence", "local", "projectors", "coupling", "core_density")
        )
        return all(np.shape(a) == np.shape(b) and np.allclose(a, b, rtol=0, atol=1e-5) for a, b in pairs)

    def to_tree(self) -> Tree:
        return asdict(self)


def resample(radii: Array, values: Array, power: int = 0, beyond: Array | float = 0.0) -> Array:
    """values / r^power on RADII, and `beyond` past the end of the file's mesh."""
    if len(values) < 8 or len(values) > len(radii) or (np.diff(radii) <= 0).any():
        raise ValueError("a radial function does not fit the mesh")
    # Very near the origin, dividing by r only magnifies the file's rounding.
    usable = np.flatnonzero(radii[: len(values)] > (1e-3 if power else -1))
    inner = radii[usable]
    spline = CubicSpline(inner, values[usable] / inner**power)
    inside = spline(np.clip(RADII, inner[0] if inner[0] < RADII[1] / 2 else 0, inner[-1]))
    return np.where(inner[-1] + 1e-9 >= RADII, inside, beyond)


def coulomb_tail(valence: float) -> Array:
    return -valence / np.maximum(RADII, RADII[1])
