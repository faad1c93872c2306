"""The free atom's orbitals, shell by shell, for whatever projects onto them."""

from dataclasses import dataclass
from functools import cache

from dcdft.base.arrays import Array
from dcdft.pseudo.atom import configuration, solve_atom
from dcdft.pseudo.model import Pseudopotential

_LETTERS = "spdfghi"


@dataclass(frozen=True, eq=False)
class AtomicShell:
    label: str  # such as "3d"
    ell: int
    electrons: float  # in the free atom
    radial: Array  # (radii,) R(r) on RADII, with ∫ R² r² dr = 1 over all space
    from_file: bool  # or else from dcdft's own atom solver


@cache
def atomic_shells(pseudo: Pseudopotential, trivalent: bool = False) -> tuple[AtomicShell, ...]:
    """The orbitals in the potential's file. If it has none, the occupied ones of the spherical LDA atom.

    That of a `trivalent` lanthanide or actinide has an electron in its d shell.
    """
    if pseudo.orbitals is None or pseudo.orbital_shells is None:
        atom = solve_atom(pseudo, True) if trivalent else solve_atom(pseudo)
        rows = [(0, ell, electrons) for ell, electrons in zip(atom.momenta, atom.electrons, strict=True)]
        radials, from_file = atom.orbitals, False
    else:
        rows = [(int(n), int(ell), electrons) for n, ell, electrons in pseudo.orbital_shells]
        radials, from_file = pseudo.orbitals, True
    shells: list[AtomicShell] = []
    for (stated_n, ell, electrons), radial in zip(rows, radials, strict=True):
        counted_n = _lowest_valence_shell(pseudo, ell) + sum(shell.ell == ell for shell in shells)
        label = f"{stated_n or counted_n}{_LETTERS[ell]}"
        shells.append(AtomicShell(label, ell, float(electrons), radial, from_file))
    return tuple(sorted(shells, key=lambda shell: (shell.label[0], shell.ell)))


def core_shells(pseudo: Pseudopotential) -> set[str]:
    """The labels of the shells that the potential has frozen."""
    return {f"{n}{_LETTERS[ell]}" for n, ell in configuration(pseudo.element, pseudo.valence)[0]}


def _lowest_valence_shell(pseudo: Pseudopotential, ell: int) -> int:
    """The principal quantum number of the first shell with this l that is not in the core."""
    core = configuration(pseudo.element, pseudo.valence)[0]
    return max((n for n, momentum in core if momentum == ell), default=ell) + 1
