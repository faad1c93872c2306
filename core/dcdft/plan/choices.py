"""Every choice that a calculation needs."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dcdft.base.arrays import Array, Shape
from dcdft.base.parallel.mesh import ALONE, Mesh
from dcdft.base.units import BOHR, HARTREE
from dcdft.errors import InputError, StepFailed
from dcdft.grids.grid import Grid
from dcdft.grids.refinement import FEWEST_POINTS
from dcdft.model.eam import EamTables
from dcdft.model.occupations import Channel, Occupier
from dcdft.model.settings import Settings
from dcdft.model.system import System
from dcdft.plan.accuracy import ACCURACIES, Accuracy, wants_stress
from dcdft.plan.band_counts import band_count
from dcdft.plan.discretisation import Discretisation, fingerprint
from dcdft.plan.eigensolver_choice import STEP_WITH_GAP, WHOLE_SCF, Effort, faster_eigensolver
from dcdft.plan.partition import Partition
from dcdft.plan.tiles import Tiling, cuts_domains
from dcdft.pseudo.model import Pseudopotential
from dcdft.pseudo.resolution import XcGrid
from dcdft.pseudo.species import ION_CLEARANCE, Species, prepare_species
from dcdft.symmetry.operations import Structure
from dcdft.symmetry.reduction import Reduction, best_origin
from dcdft.terms.ions import AtomSpecies, Ions
from dcdft.terms.registry import sites_of, terms_in
from dcdft.terms.sites import Sites
from dcdft.terms.term import Problem, Term
from dcdft.xc.functionals import Functional

_CURVATURE_TOLERANCE = 1e-5
_TIGHTER_IN_DYNAMICS = 100
_TIGHTER_IF_LOCALISED = 4  # such a basis has no functions for empty states, which help the full ones too
_TILE_SMEARING = 0.2 / HARTREE
# Where one spin has no density at all, PBE's potential for it diverges, and the SCF cannot find its way out.
_MOST_STARTING_POLARISATION = 0.8
_LEAST_CLEARANCE = 0.85  # of what a new grid leaves between an atom and an open wall
_BOX_MARGIN = 0.3  # bohr; atoms so near a box count as within it
_DENSE_ALGEBRA_FROM = 1000  # bands, at which it costs as much as applying H


@dataclass(frozen=True, eq=False)
class Embedding:
    """The classical metal around a plan's system."""

    whole: System
    indices: Array  # of the quantum atoms
    tables: EamTables
    host: Pseudopotential  # of the classical region's main element


@dataclass(frozen=True, eq=False)
class Plan:
    settings: Settings
    system: System
    pseudopotentials: dict[str, Pseudopotential]
    functional: Functional
    origin: Array  # of the grid, in the input's frame
    partition: Partition
    method: str  # "conventional", or how the domains are joined
    channels: list[Channel]
    occupier: Occupier
    filter_spacing: float
    xc_shape: Shape  # of the grid for exchange and correlation
    solver: str = "whole"  # of a recombined basis
    state_radius: float = 0.0  # of localised states, to begin with
    tiles: Shape = (1, 1, 1)  # with localised states, those that would take over if the gap closed
    tile_buffer: float = 0.0
    xc_points: int = FEWEST_POINTS  # of the interpolation onto the grid for exchange and correlation
    dynamics: bool = False
    for_levels: bool = False  # whether the SCF must settle the potential too, and not only the energy
    embedding: Embedding | None = None
    may_use_symmetry: bool = True  # not in a run that began before dcdft could
    like: Discretisation | None = None  # the one that it was told to follow
    visited: Array | None = None  # (geometries, atoms, 3): others around which open axes must leave room too
    for_curvature: bool = False  # whether small differences between forces are wanted
    teams: int = 1  # of ranks, each of which solves other geometries
    orbital_sets: int = 1  # that each team keeps

    @property
    def whole(self) -> System:
        """All atoms, classical ones included."""
        return self.embedding.whole if self.embedding else self.system

    @property
    def grid(self) -> Grid:
        return self.partition.grid

    @property
    def xc_grid(self) -> Grid:
        return self.grid.with_shape(self.xc_shape)

    @property
    def discretisation(self) -> Discretisation:
        """For `make_plan`, to discretise another system alike."""
        dft = self.settings.dft
        return Discretisation(
            steps=self.grid.steps,
            origin=self.origin,
            order=self.grid.order,
            filter_spacing=self.filter_spacing,
            xc_grid=XcGrid(self.xc_shape[0] // self.grid.shape[0], self.xc_points),
            xc=self.functional.name,
            potentials={element: fingerprint(pseudo) for element, pseudo in self.pseudopotentials.items()},
            has_given_spacing=self.like.has_given_spacing if self.like else bool(dft.spacing or dft.grid),
        )

    @property
    def tiling(self) -> Tiling:
        return Tiling(self.partition, self.tiles, self.tile_buffer, cuts_domains(self.tiles, self.dynamics))

    @property
    def basis_occupier(self) -> Occupier:
        """For the states in a recombined basis. A buffer's edge has states in any gap, so tiles always smear."""
        if self.solver == "tiles" and self.occupier.smearing == "none":
            return Occupier("gaussian", _TILE_SMEARING, self.occupier.electrons)
        return self.occupier

    @property
    def spreads_fields(self) -> bool:
        """Whether ranks share out the grid. The couplings of embedding work on the whole of it."""
        return self.embedding is None

    @property
    def accuracy(self) -> Accuracy:
        return ACCURACIES[self.settings.dft.accuracy]

    @property
    def tolerance(self) -> float:
        for_stress = wants_stress(self.settings) and not self.dynamics
        default = self.accuracy.stress_tolerance if for_stress else self.accuracy.scf_tolerance
        return self.settings.scf.tolerance or (_CURVATURE_TOLERANCE if self.for_curvature else default)

    def eigensolver_for(self, effort: Effort, bands: int = 0) -> str:
        """For the orbitals on the grid: of the whole system, or of each domain. By default, for the starting bands."""
        if (chosen := self.settings.scf.eigensolver) not in ("auto", "lobpcg"):
            return chosen
        if len(self.partition) > 1:
            # A domain's empty states go into bases and error estimates, and conjugate gradients neglect them.
            return "chebyshev"
        bands = bands or self.starting_bands(0)
        return faster_eigensolver(self.grid, bands, effort, self.has_kpoints)

    @cached_property
    def eigensolver(self) -> str:
        """For an SCF from scratch. Along a trajectory, conventional DFT chooses again by the gap."""
        return self.eigensolver_for(WHOLE_SCF)

    @property
    def extrapolation(self) -> int:
        """Past steps of the orbitals. A fixed number of solver steps leaves more of the prediction's error."""
        fixed_steps = self.method == "conventional" and self.eigensolver_for(STEP_WITH_GAP) == "cg"
        return self.settings.md.extrapolation or (5 if fixed_steps else 4)

    @property
    def basis_error(self) -> float:
        requested = self.settings.domains.basis_error
        if requested:
            return requested / HARTREE
        # A basis that lags behind the atoms acts as friction or as a spring, in proportion to what it misses.
        if self.dynamics or self.for_curvature:
            return self.accuracy.basis_error / _TIGHTER_IN_DYNAMICS
        return self.accuracy.basis_error / (_TIGHTER_IF_LOCALISED if self.solver == "localised" else 1)

    @property
    def spins(self) -> int:
        return self.channels[-1].spin + 1

    @property
    def electrons(self) -> float:
        return sum(self.occupier.electrons)

    @property
    def full_bands(self) -> list[int]:
        """Of each spin, if there is a gap. A free moment is taken to stay as it starts."""
        up = round(self.occupied_bands(None, 0))
        return [up, round(self.electrons) - up][: self.spins]

    @property
    def has_kpoints(self) -> bool:
        return len(self.channels) > self.spins

    @property
    def seeks_symmetry(self) -> bool:
        """Only where it can spare k-points. Dynamics breaks it, and domains and surroundings need not share it."""
        suits = self.method == "conventional" and not self.dynamics and self.embedding is None
        return suits and self.may_use_symmetry and self.settings.dft.symmetry and self.has_kpoints

    def structure(self, grid: Grid, positions: Array) -> Structure:
        """With `positions` from the first point of a grid that may be strained."""
        freedoms = [self.system.free_part(np.tile(axis, (len(positions), 1)), grid.cell) for axis in np.eye(3)]
        return Structure(grid, positions, self.system.symbols, self.starting_moments, np.stack(freedoms, axis=1))

    def reduction_for(self, grid: Grid, positions: Array) -> Reduction:
        structure = self.structure(grid, positions)
        if not self.seeks_symmetry:
            return Reduction.unreduced(structure, self.channels)
        return Reduction.by_symmetry(structure, self.channels, may_swap_spins=len(self.occupier.electrons) == 1)

    def on_symmetric_origin(self) -> "Plan":
        """Whatever dft.symmetry says, so that it changes nothing but the work."""
        if self.method != "conventional" or not self.has_kpoints:
            return self
        structure = self.structure(self.grid, self.system.positions - self.origin)
        shift = best_origin(structure, self.channels, may_swap_spins=len(self.occupier.electrons) == 1)
        return replace(self, origin=self.origin + shift)

    @cached_property
    def reduction(self) -> Reduction:
        """For the atoms where they start. A solver has its own, which follows them."""
        return self.reduction_for(self.grid, self.system.positions - self.origin)

    def dtype_at(self, kpoint: Array) -> np.dtype:
        real = np.dtype(np.float32 if self.settings.dft.precision == "single" else np.float64)
        return np.promote_types(real, np.complex64) if kpoint.any() else real

    @property
    def problem(self) -> Problem:
        return Problem(self.settings, self.system, self.pseudopotentials, self.functional, self.origin)

    @cached_property
    def term_kinds(self) -> list[type[Term]]:
        return terms_in(self.problem)

    @cached_property
    def species(self) -> dict[str, Species]:
        """Each element's pseudopotential, filtered for the grid."""
        xc_spacing = self.filter_spacing * self.grid.shape[0] / self.xc_shape[0]
        pseudos = self.pseudopotentials.items()
        return {element: prepare_species(pseudo, self.filter_spacing, xc_spacing) for element, pseudo in pseudos}

    @cached_property
    def sites(self) -> Sites:
        return sites_of(self.problem, self.term_kinds, self.species)

    @cached_property
    def _atom_species(self) -> AtomSpecies:
        return AtomSpecies(map(self.species.__getitem__, self.system.symbols))

    def ions_at(self, positions: Array, mesh: Mesh = ALONE) -> Ions:
        return Ions(replace(self.grid, mesh=mesh), positions - self.origin, self._atom_species, self.sites)

    def in_cell(self, cell: Array) -> "Plan":
        """A periodic system strained into another cell, with its grid points and its filtered pseudopotentials."""
        grid, deformation = self.grid.in_cell(cell), np.linalg.solve(self.system.cell, cell)
        system = replace(self.system, cell=cell, positions=self.system.positions @ deformation)
        partition = replace(self.partition, grid=grid)
        strained = replace(self, system=system, origin=self.origin @ deformation, partition=partition)
        # These take Python through all atoms, and no strain changes them.
        vars(strained).update({name: getattr(self, name) for name in ("species", "sites", "_atom_species")})
        return strained

    def without_localised_states(self) -> "Plan":
        return replace(self, solver="whole" if len(self.tiling) == 1 else "tiles")

    def for_dynamics(self) -> "Plan":
        return replace(self, dynamics=True)

    def check_stress(self, key: str) -> None:
        if not all(self.system.periodic) or self.functional.is_hybrid or self.method == "orbital-free":
            raise InputError(
                f"{key} needs the stress, which needs a fully periodic cell and a Kohn-Sham LDA or GGA. Turn it off."
            )

    def check_clearance(self, positions: Array) -> None:
        """Fail if an atom has moved so near an open wall that its charge is cut off."""
        grid = self.grid
        indices = (positions - self.origin) @ grid.to_index
        to_faces = np.minimum(indices, grid.shape - indices) * grid.plane_spacings
        room = np.where(grid.periodic, np.inf, to_faces).min(axis=1)
        if room.min() < _LEAST_CLEARANCE * ION_CLEARANCE * self.filter_spacing:
            raise StepFailed(
                f"Atom {room.argmin() + 1} has come within {room.min() * BOHR:.2f} Å of an open wall. "
                "Start a new run from the last frame, with a larger system.vacuum."
            )

    @cached_property
    def _valences(self) -> Array:
        by_element = {element: pseudo.valence for element, pseudo in self.pseudopotentials.items()}
        return np.array([by_element[symbol] for symbol in self.system.symbols])

    @cached_property
    def starting_moments(self) -> Array:
        """Per atom. With no hint from the input, a free moment starts at a third of the valence."""
        valences, moments, fixed = self._valences, self.system.moments, self.settings.system.magnetization
        if fixed is not None:
            moments = moments + (fixed - moments.sum()) * valences / valences.sum()
        elif not moments.any():
            moments = valences / 3
        largest = valences * (_MOST_STARTING_POLARISATION if fixed is None else 1)
        return np.clip(moments, -largest, largest) * (self.spins - 1)

    @cached_property
    def _polarisation(self) -> float:
        return self.starting_moments.sum() / self.electrons

    @cached_property
    def _box_electrons(self) -> Array:
        """A generous estimate for each domain's box."""
        if len(self.partition) == 1:
            return np.array([self.electrons])
        return self.partition.sums_in_boxes(self.system.positions - self.origin, self._valences, _BOX_MARGIN)

    def occupied_bands(self, domain: int | None, spin: int) -> float:
        """In one domain's box, or with None in the whole system."""
        electrons = self.electrons if domain is None else float(self._box_electrons[domain])
        return electrons / 2 * (1 + self._polarisation if spin == 0 else 1 - self._polarisation)

    @cached_property
    def domain_bands(self) -> Array:
        """The starting bands of every domain."""
        _, samples, alike = np.unique(self._box_electrons, return_index=True, return_inverse=True)
        return np.array([self.starting_bands(domain) for domain in samples])[alike]

    @property
    def domain_costs(self) -> Array:
        """In any unit: applying H to the bands, and the dense algebra between them."""
        bands = self.domain_bands
        return self.partition.box_shapes.prod(axis=1) * bands * (1 + bands / _DENSE_ALGEBRA_FROM)

    def starting_bands(self, domain: int | None) -> int:
        occupied = max(self.occupied_bands(domain, spin) for spin in range(self.spins))
        if self.settings.dft.bands:
            return max(self.settings.dft.bands, int(occupied) + 2)
        is_cut = domain is not None and len(self.partition) > 1  # so that it has states in any gap
        at_kpoints = self.method == "conventional" and self.has_kpoints
        return band_count(occupied, self.occupier.smearing != "none" or is_cut, at_kpoints)
