"""How much of each state lies in each atomic shell, with Löwdin's orthogonalised orbitals.

With φ the Bloch sums of all atoms' free orbitals and S = ⟨φ|φ⟩, the weight of a state ψ in a shell is

    Σ_m |(S^-½ ⟨φ|ψ⟩)_m|²,

as in Sánchez-Portal, Artacho and Soler, Solid State Commun. 95, 685 (1995). S and ⟨φ|ψ⟩ are sums over the same grid,
so a state's weights add up to at most one. What they lack has spilled out of the atomic orbitals' span.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

from dcdft.base.arrays import Array
from dcdft.base.parallel.communicator import Communicator
from dcdft.drivers.engine import Engine
from dcdft.drivers.extended_states import States
from dcdft.grids.grid import Box
from dcdft.grids.radial import RadialSet
from dcdft.linalg.blocks import column_blocks
from dcdft.linalg.dense import adjoint, eigh, wide_type
from dcdft.plan.choices import Plan
from dcdft.pseudo.filtering import extent
from dcdft.pseudo.model import RADII, Pseudopotential
from dcdft.pseudo.orbitals import atomic_shells
from dcdft.terms.ions import Ions
from dcdft.terms.projectors import Projectors
from dcdft.terms.sites import ProjectorSet, Sites

_TAIL = 1e-6  # of an orbital's norm, which is cut off
_DEPENDENT = 1e-5  # an eigenvalue of S below this is single precision's rounding
_COLUMNS = 32  # functions on the whole grid that are held at a time
_TABLE_VALUES = 50_000_000  # of the orbitals on their spheres that a rank holds at a time
_MATRIX_COPIES = 5  # of S, while it is diagonalised


@dataclass(frozen=True)
class Shell:
    atom: int
    element: str
    label: str  # such as "3d"
    orbitals: int


def shells_of(plan: Plan) -> list[Shell]:
    """Of all atoms, in order."""
    return [
        Shell(atom, element, shell.label, 2 * shell.ell + 1)
        for atom, element in enumerate(plan.system.symbols)
        for shell in atomic_shells(plan.pseudopotentials[element])
    ]


def overlap_bytes(plan: Plan) -> float:
    """What orthogonalising the orbitals needs on rank 0."""
    orbitals = sum(shell.orbitals for shell in shells_of(plan))
    itemsize = max(np.dtype(wide_type(plan.dtype_at(channel.kpoint))).itemsize for channel in plan.channels)
    return _MATRIX_COPIES * itemsize * orbitals**2


def shell_weights(engine: Engine, channels: list[States]) -> list[Array]:
    """For each channel, the weights (states, shells) in the order of `shells_of`. Collective."""
    orbitals = _AtomicOrbitals(engine.plan, engine.positions, engine.comm)
    sizes = [shell.orbitals for shell in shells_of(engine.plan)]
    first_rows = np.cumsum(sizes) - sizes
    by_kpoint: dict[bytes, list[States]] = {}  # both spins share the orbitals
    for states in channels:
        by_kpoint.setdefault(states.channel.kpoint.tobytes(), []).append(states)
    weights = {}
    for group in by_kpoint.values():
        for states, amplitudes in zip(group, orbitals.amplitudes(group), strict=True):
            weights[states] = np.add.reduceat(abs(amplitudes) ** 2, first_rows).T
    return [weights[states] for states in channels]


@cache
def _orbital_set(pseudo: Pseudopotential) -> ProjectorSet:
    shells = atomic_shells(pseudo)
    radial = np.array([shell.radial for shell in shells])
    count = int(np.searchsorted(RADII, extent(radial, _TAIL))) + 1
    functions = RadialSet.shells(RADII[:count], radial[:, :count], [shell.ell for shell in shells])
    return ProjectorSet(functions, strengths=np.zeros(len(functions)))


class _AtomicOrbitals:
    """Those of all atoms, on the whole grid. The ranks share out the atoms."""

    def __init__(self, plan: Plan, positions: Array, comm: Communicator) -> None:
        self._plan, self._comm, self._box = plan, comm, Box.covering(plan.grid)
        sets = {element: _orbital_set(pseudo) for element, pseudo in plan.pseudopotentials.items()}
        symbols, ions = plan.system.symbols, plan.ions_at(positions)
        sites = Sites(symbols, {element: {"orbitals": functions} for element, functions in sets.items()})
        self._ions = Ions(ions.grid, ions.positions, ions.species, sites)
        self._count = sum(len(sets[symbol].functions) for symbol in symbols)
        most_orbitals = max(len(each.functions) for each in sets.values())
        table_per_atom = most_orbitals * 4 / 3 * np.pi * sites.reach**3 / plan.grid.dv
        self._atoms_held = comm.size * max(int(_TABLE_VALUES / table_per_atom), 1)
        self._atoms_on_grid = max(_COLUMNS // most_orbitals, 1)

    def amplitudes(self, group: list[States]) -> list[Array]:
        """S^-½ ⟨φ|ψ⟩ (orbitals, states) for each of some channels at one k-point."""
        kpoint, atoms = group[0].channel.kpoint, np.arange(len(self._ions.positions))
        dtype = self._plan.dtype_at(kpoint)
        overlap = np.zeros((self._count, self._count), dtype)
        projections = [np.zeros((self._count, len(states.levels)), dtype) for states in group]
        for batch in column_blocks(len(atoms), self._atoms_held):
            held = atoms[batch]
            mine = Projectors(self._box, self._ions, kpoint, dtype, held[self._comm.share(len(held))])
            self._add_overlaps(mine, kpoint, overlap)
            for states, target in zip(group, projections, strict=True):
                self._add_projections(mine, states.orbitals, target)
        overlap = self._comm.sum(overlap)
        projections = [self._comm.sum(each) for each in projections]
        return self._comm.broadcast(_orthogonalised(overlap, projections) if self._comm.rank == 0 else [])

    def _add_overlaps(self, mine: Projectors, kpoint: Array, overlap: Array) -> None:
        """Fill in the rows of S that belong to some atoms, up to the diagonal."""
        if not mine.sites:
            return
        atoms = np.arange(max(site.atom for site in mine.sites) + 1)
        for few in column_blocks(len(atoms), self._atoms_on_grid):
            others = Projectors(self._box, self._ions, kpoint, overlap.dtype, atoms[few])
            on_grid = np.zeros((self._box.grid.size, len(others.rows)), overlap.dtype)
            others.add_expanded(np.eye(len(others.rows)), on_grid)
            overlap[np.ix_(mine.rows, others.rows)] = mine.overlaps(on_grid)

    def _add_projections(self, mine: Projectors, orbitals: Callable[[slice], Array], target: Array) -> None:
        """Fill in the rows of ⟨φ|ψ⟩ that belong to some atoms. Even a rank with none must ask for the states."""
        for columns in column_blocks(target.shape[1], _COLUMNS):
            vectors = orbitals(columns).reshape(self._box.grid.size, -1)
            if mine.sites:
                target[mine.rows, columns] = mine.overlaps(np.ascontiguousarray(vectors, target.dtype))


def _orthogonalised(overlap: Array, projections: list[Array]) -> list[Array]:
    """S^-½ times each matrix, from the lower triangle of S."""
    shares, directions = eigh(overlap.astype(wide_type(overlap.dtype)))
    scales = np.where(shares > _DEPENDENT, shares, np.inf)[:, None] ** -0.5
    return [directions @ (scales * (adjoint(directions) @ each)) for each in projections]
