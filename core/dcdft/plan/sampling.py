"""How many k-points a cell needs, and whether it has enough to mean anything.

n k-points along an axis stand for n cells, so a mesh is judged by the widths of that supercell.
"""

import warnings

import numpy as np
from ase.data import atomic_numbers, covalent_radii
from ase.geometry import minkowski_reduce

from dcdft.base.arrays import Array, Shape
from dcdft.base.units import BOHR
from dcdft.errors import DcdftWarning
from dcdft.model.neighbours import neighbour_pairs
from dcdft.model.settings import EmbedSettings, Settings
from dcdft.model.system import System

_NARROWEST, _ADVISED = 8 / BOHR, 20 / BOHR
_VACUUM = 5 / BOHR  # bands are nearly flat across a gap this wide
# The supercell's width in Å, by accuracy. The farther the density matrix reaches, the wider it must be.
_MOLECULAR_WIDTHS = {"low": 6, "normal": 8, "high": 12}
_COVALENT_WIDTHS = {"low": 12, "normal": 16, "high": 24}
_METALLIC_WIDTHS = {"low": 20, "normal": 30, "high": 44}
_LONGEST_BOND = 1.3  # over the sum of the covalent radii
_ANIONS = {"N", "O", "F", "S", "Cl", "Se", "Br", "Te", "I"}
_NON_METALS = _ANIONS | {"H", "He", "B", "C", "Ne", "Si", "P", "Ar", "Ge", "As", "Kr", "Xe", "Rn"}


def _bonded_widths(system: System) -> Array:
    """The cell's width across each axis; infinite if it is open, or if vacuum parts the atoms from their images."""
    axes, result = np.flatnonzero(system.periodic), np.full(3, np.inf)
    if len(axes):
        reciprocal = np.linalg.pinv(system.cell[axes])
        widths = 1 / np.linalg.norm(reciprocal, axis=0)
        fractions = np.sort(system.positions @ reciprocal % 1, axis=0)
        gaps = np.diff(fractions, axis=0, append=fractions[:1] + 1).max(axis=0) * widths
        result[axes] = np.where(gaps < _VACUUM, widths, np.inf)
    return result


def is_molecular(system: System) -> bool:
    """Whether no chain of bonds leads from an atom to one of its own images."""
    radii = covalent_radii[[atomic_numbers[symbol] for symbol in system.symbols]] * _LONGEST_BOND / BOHR
    first, second, vectors = neighbour_pairs(system.positions, system.cell, system.periodic, 2 * radii.max())
    bonds: list[list[tuple[int, Array]]] = [[] for _ in radii]
    for pair in np.flatnonzero(np.linalg.norm(vectors, axis=1) < radii[first] + radii[second]):
        bonds[first[pair]].append((second[pair], vectors[pair]))
    places: dict[int, Array] = {}  # of the atoms, as their molecules are put together bond by bond
    for root in range(len(system)):
        pending = [] if root in places else [(root, np.zeros(3))]
        while pending:
            atom, place = pending.pop()
            if atom not in places:
                places[atom] = place
                pending += [(other, place + vector) for other, vector in bonds[atom]]
            elif np.linalg.norm(place - places[atom]) > radii.min():
                return False
    return True


def is_alloy(system: System) -> bool:
    """Whether it has more metal atoms than anions, and so is likely to be a metal if it is extended."""
    metals = sum(symbol not in _NON_METALS for symbol in system.symbols)
    return metals > sum(symbol in _ANIONS for symbol in system.symbols)


def is_extended(system: System) -> bool:
    """Whether it fills some periodic axis, with no vacuum."""
    return bool(np.isfinite(_bonded_widths(system)).any())


def _wanted_widths(system: System) -> dict[str, int]:
    """A guess at the kind of solid. A metal is an alloy, or has an odd number of electrons."""
    if is_alloy(system):
        return _METALLIC_WIDTHS
    if is_molecular(system):
        return _MOLECULAR_WIDTHS
    electrons = sum(atomic_numbers[symbol] for symbol in system.symbols) - system.charge
    return _METALLIC_WIDTHS if electrons % 2 else _COVALENT_WIDTHS


def automatic_mesh(settings: Settings, system: System, is_hybrid: bool) -> Shape:
    """What dft.kpoints = "auto" stands for. It is Γ alone along divided axes, and for methods that take no more."""
    dft, domains, widths = settings.dft, settings.domains, _bonded_widths(system)
    takes_kpoints = dft.method == "kohn-sham" and not is_hybrid and settings.embed == EmbedSettings()
    if not takes_kpoints or widths.min() >= _METALLIC_WIDTHS[dft.accuracy] / BOHR:
        return 1, 1, 1
    wanted = _wanted_widths(system)[dft.accuracy] / BOHR
    # Rounded first, so that axes which symmetry makes alike get the same count.
    counts = np.maximum(np.ceil(np.round(wanted / widths, 3)), 1).astype(int)
    divided = np.greater(domains.counts or (1, 1, 1), 1)
    if domains.asks_to_divide and not domains.counts:  # a method that is named must have an axis to divide
        divided = counts == counts.min()
    return tuple(np.where(divided, 1, counts).tolist())


def with_mesh(settings: Settings, system: System, is_hybrid: bool) -> Settings:
    """With numbers in place of dft.kpoints = "auto". A checkpoint so keeps its mesh."""
    if settings.dft.kpoints != "auto":
        return settings
    dft = settings.dft.model_copy(update={"kpoints": automatic_mesh(settings, system, is_hybrid)})
    return settings.model_copy(update={"dft": dft})


def check_sampling(system: System, mesh: Shape) -> None:
    """Warn of periodic axes along which the atoms are bonded to images that are too near."""
    widths = _bonded_widths(system)
    spans, bonded = widths * mesh, np.isfinite(widths)
    if spans.min() >= _NARROWEST:
        return
    # Vectors that are more skewed than need be make a wide cell look narrow.
    plainest = minkowski_reduce(system.cell * np.reshape(mesh, (3, 1)), bonded)[0][bonded]
    if np.linalg.norm(np.linalg.pinv(plainest), axis=0).max() <= 1 / _NARROWEST:
        return
    counts = np.maximum(mesh, np.ceil(_ADVISED / widths)).astype(int)
    message = (
        f"The cell is too small for its k-points: with dft.kpoints = {list(mesh)}, the electrons repeat after "
        f"{spans.min() * BOHR:.1f} Å along axis {spans.argmin() + 1}, so energies, forces and gaps are far from "
        f"the crystal's. Set dft.kpoints = {counts.tolist()} or more, or use a larger cell."
    )
    warnings.warn(message, DcdftWarning, stacklevel=3)
