"""The part of the forces that a basis lacks while it lags behind the atoms.

As in scf.residual_forces, the force on atom I lacks -2 Σ f Re ⟨∂ψ/∂R_I|r⟩. Most of r lies outside the basis, and
is what enrichment follows. It is rough, so only the rough part of ∂ψ/∂R_I counts, which comes from near the nucleus.
There ψ is a sum of the free atom's orbitals φ, which move with it. With a window w about the atom,

    ∂ψ/∂R_I ≈ -Σ_μν ∇(wφ_μ) (S⁻¹)_μν ⟨wφ_ν|ψ⟩,   S_μν = ⟨wφ_μ|φ_ν⟩.

The missing force then has the form of a projector's force, with wφ for β, S⁻¹ for D, and r for one of the orbitals.
"""

from collections.abc import Sequence
from functools import cache

import numpy as np

from dcdft.base.arrays import Array
from dcdft.grids.radial import RadialSet
from dcdft.linalg.products import inner_products, product
from dcdft.methods.recombined.basis.borders import Beyond
from dcdft.methods.recombined.basis.enrichment import leading_count
from dcdft.methods.recombined.basis.folded_projectors import FoldedProjectors
from dcdft.methods.recombined.basis.functions import Basis, Columns
from dcdft.model.forces import Forces
from dcdft.pseudo.atom import solve_atom
from dcdft.pseudo.bessel import MEASURE
from dcdft.pseudo.model import RADII, Pseudopotential
from dcdft.terms.ions import Ions
from dcdft.terms.projectors import Piece, forces_of
from dcdft.terms.sites import ProjectorSet, Sites

_WINDOW = 2.5  # bohr; from 2 to 3.2 serve about as well
_RANK_CUT = 1e-3  # of S, as two shells of one angular momentum may look alike within the window
_FILLED = 1e-4  # the least occupation of a natural orbital whose residual is not noise


@cache
def _windowed_orbitals(pseudo: Pseudopotential) -> ProjectorSet:
    """Rotated within each l so that S is diagonal."""
    atom, count = solve_atom(pseudo), int(np.searchsorted(RADII, _WINDOW)) + 1
    windowed = atom.orbitals * np.clip(1 - (RADII / _WINDOW) ** 4, 0, None) ** 2
    rows, momenta, strengths = [], [], []
    for ell in np.unique(atom.momenta).tolist():
        shells = np.equal(atom.momenta, ell)
        overlaps, rotation = np.linalg.eigh(windowed[shells] * MEASURE @ atom.orbitals[shells].T)
        for overlap, row in zip(overlaps, rotation.T @ windowed[shells], strict=True):
            if overlap > _RANK_CUT * overlaps[-1]:
                rows.append(row[:count])
                momenta.append(ell)
                strengths += [1 / overlap] * (2 * ell + 1)
    return ProjectorSet(RadialSet.shells(RADII[:count], np.array(rows), momenta), np.array(strengths))


def orbital_sites(symbols: Sequence[str], ions: Ions) -> Sites:
    """The functions wφ of all atoms."""
    kinds = dict(zip(symbols, ions.species, strict=True))
    return Sites(symbols, {symbol: {"orbitals": _windowed_orbitals(kind.pseudo)} for symbol, kind in kinds.items()})


def residual_forces(basis: Basis, columns: Columns, unsolved: Columns | None, ions: Ions, virial: bool) -> Forces:
    """This rank's part, in the basis's present potential. The `ions` must have the `orbital_sites`. Collective.

    `columns` are those of Σ f |ψ⟩⟨ψ|, and `unsolved` those of Σ f |ψ⟩⟨r| for the part of r that lies inside the basis.
    """
    orbitals = FoldedProjectors(basis.folding, basis.ownership, ions, basis.kpoint, basis.dtype)
    overlaps, team = orbitals.overlaps(basis.functions), basis.ownership.team

    def of_domain(i: int, beyond: Beyond) -> tuple[Array, Forces]:
        blocks, functions = columns(i, basis.coupled(i)), basis.functions[i]
        occupations, natural = team.broadcast(tuple(np.linalg.eigh(blocks[i])))
        count = leading_count(occupations)
        # Combinations of the states that each have unit weight on this domain.
        whitened = (natural[:, -count:] / np.sqrt(np.maximum(occupations[-count:], _FILLED))).astype(basis.dtype)
        coefficients = {j: block @ whitened for j, block in blocks.items()}
        residuals = basis.apply(i, product(functions, coefficients[i]), coefficients, beyond)
        product(functions, -inner_products(functions, residuals), residuals, add=True)
        pairs = [(residuals, coefficients)] + ([(functions, unsolved(i, blocks))] if unsolved else [])
        pieces = [
            Piece(orbitals.on[i], 0, vectors, orbitals.projections(i, overlaps, partners), team)
            for vectors, partners in pairs
        ]
        return forces_of(pieces, virial)

    forces = Forces.zeros(len(ions.positions))
    for atoms, part in basis.each_applying(of_domain).values():
        forces.add_on(atoms, part)
    return forces
