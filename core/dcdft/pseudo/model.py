"""A norm-conserving pseudopotential in Kleinman-Bylander form, whatever file it came from."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, replace
from pathlib import Path

import numpy as np
from scipy.interpolate import CubicSpline

from dcdft.base.arrays import Array, Tree
from dcdft.errors import InputError

# Every radial function lives on this mesh. It ends at 10 bohr, where pw.x ends its radial integrals too.
RADII = np.linspace(0, 10, 1001)
PSEUDO_DOJO = "take the 'NC SR' table from pseudo-dojo.org (UPF or psp8)"
WHERE_TO_GET = (
    f"dcdft needs scalar norm-conserving pseudopotentials: {PSEUDO_DOJO}, "
    'or name no file, and set pseudopotentials.library to "spms" or "gth".'
)
_NEGLIGIBLE = 1e-14  # of a projector or a coupling, in atomic units


class UnsupportedKind(ValueError):
    """A valid file of a kind that dcdft cannot use."""


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turns a parser's complaint into a message that names the file."""
    try:
        yield
    except UnsupportedKind as error:
        raise InputError(f"{path}: this file is {error}. {WHERE_TO_GET}") from error
    except (ValueError, KeyError, IndexError) as error:
        cause = error if isinstance(error, ValueError) else f"its header or a table is incomplete ({error})"
        raise InputError(f"{path}: damaged pseudopotential file: {cause}. Get a fresh copy of it.") from error


@dataclass(frozen=True, eq=False)
class Pseudopotential:
    """V = local(r) + Σ_ij Σ_m |β_i Y_lm⟩ coupling_ij ⟨β_j Y_lm|, in hartree and bohr, on RADII."""

    element: str
    valence: float
    functional: str  # as dft.xc spells it, or else as the file does; empty if it names none
    local: Array  # (radii,)
    momenta: Array  # (projectors,) l of each
    projectors: Array  # (projectors, radii) β(r), with no factor r
    coupling: Array  # (projectors, projectors)
    core_density: Array  # (radii,) for the nonlinear core correction; zero without one
    origin: str
    # The free atom's orbitals, if the file holds any. Read them through `orbitals.atomic_shells`.
    orbitals: Array | None = None  # (shells, radii) R(r), with no factor r
    orbital_shells: Array | None = None  # (shells, 3) n, which is 0 if the file does not say; l; electrons

    def without_idle_projectors(self) -> "Pseudopotential":
        """The same potential. Files of local ones often hold a projector or a coupling of zero, to fit their format."""
        nonzero = abs(self.projectors).max(axis=1) > _NEGLIGIBLE
        active = nonzero & (abs(self.coupling[:, nonzero]) > _NEGLIGIBLE).any(axis=1)
        coupling = self.coupling[np.ix_(active, active)]
        return replace(self, momenta=self.momenta[active], projectors=self.projectors[active], coupling=coupling)

    def resembles(self, other: "Pseudopotential") -> bool:
        """Equal but for rounding, which differs between machines for one that is generated."""
        first, second = self.without_idle_projectors(), other.without_idle_projectors()
        pairs = (
            (getattr(first, name), getattr(second, name))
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
