"""The one builder: turns settings and a system into every choice that a calculation needs, with no heavy work."""

import warnings
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np

from dcdft.accuracy import ACCURACIES, Accuracy
from dcdft.arrays import Array, Shape
from dcdft.domains.cost import CostModel
from dcdft.domains.partition import Partition
from dcdft.embedding.eam import EamTables
from dcdft.errors import DcdftWarning, InputError, StepFailed
from dcdft.grids.enclosure import enclose
from dcdft.grids.grid import Grid
from dcdft.grids.refinement import Refinement
from dcdft.pseudo.library import pseudopotentials_for
from dcdft.pseudo.model import Pseudopotential
from dcdft.pseudo.species import ION_CLEARANCE, prepare_species
from dcdft.scf.bands import band_count
from dcdft.scf.occupations import Channel, Occupier
from dcdft.settings import Settings
from dcdft.system import System
from dcdft.terms.dispersion import check_dispersion
from dcdft.terms.ions import Ions
from dcdft.units import BOHR, HARTREE

MAX_GRID_POINTS = 2**31 - 1
_SMALLEST_CORE = 4  # planes
# In bohr, at every accuracy: enrichment makes up for the buffer, and accuracy sets the size of the basis.
_RECOMBINED_BUFFER, _RECOMBINED_OVERLAP = 3.6, 2.2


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
    xc: str
    origin: Array  # of the grid, in the input's frame
    partition: Partition
    method: str  # "conventional", or how the domains are joined
    channels: list[Channel]
    occupier: Occupier
    filter_spacing: float
    refinement: Refinement  # to the grid for exchange and correlation
    dynamics: bool = False
    embedding: Embedding | None = None

    @property
    def whole(self) -> System:
        """All atoms, classical ones included."""
        return self.embedding.whole if self.embedding else self.system

    @property
    def grid(self) -> Grid:
        return self.partition.grid

    @property
    def accuracy(self) -> Accuracy:
        return ACCURACIES[self.settings.dft.accuracy]

    @property
    def tolerance(self) -> float:
        return self.settings.scf.tolerance or self.accuracy.scf_tolerance

    @property
    def basis_error(self) -> float:
        requested = self.settings.domains.basis_error
        # A basis that lags behind the atoms acts as friction, in proportion to what it misses.
        return requested / HARTREE if requested else self.accuracy.basis_error / (100 if self.dynamics else 1)

    @property
    def exchange_cutoff(self) -> float | None:
        requested = self.settings.dft.exchange_cutoff
        return requested / BOHR if requested else self.partition.buffer or None

    @property
    def reference_density(self) -> float:
        requested = self.settings.dft.reference_density
        mean = self.electrons / self.grid.volume if all(self.grid.periodic) else 0.183 * BOHR**3
        return requested * BOHR**3 if requested else mean

    @property
    def spins(self) -> int:
        return self.channels[-1].spin + 1

    @property
    def electrons(self) -> float:
        return sum(self.occupier.electrons)

    def dtype_at(self, kpoint: Array) -> np.dtype:
        real = np.dtype(np.float32 if self.settings.dft.precision == "single" else np.float64)
        return np.promote_types(real, np.complex64) if kpoint.any() else real

    def ions_at(self, positions: Array) -> Ions:
        xc_spacing = self.filter_spacing * self.grid.shape[0] / self.refinement.fine.shape[0]
        species = {
            e: prepare_species(pseudo, self.filter_spacing, xc_spacing) for e, pseudo in self.pseudopotentials.items()
        }
        return Ions(self.grid, positions - self.origin, [species[symbol] for symbol in self.system.symbols])

    def in_cell(self, cell: Array) -> "Plan":
        """A periodic system strained into another cell, with its grid points and its filtered pseudopotentials."""
        grid, positions = self.grid.in_cell(cell), self.system.positions @ np.linalg.solve(self.system.cell, cell)
        system, refinement = (
            replace(self.system, cell=cell, positions=positions),
            Refinement(grid, self.refinement.fine.shape),
        )
        return replace(self, system=system, partition=replace(self.partition, grid=grid), refinement=refinement)

    def check_stress(self, key: str) -> None:
        if not all(self.system.periodic) or self.xc == "pbe0" or self.method == "orbital-free":
            raise InputError(
                f"{key} needs the stress, which exists for periodic Kohn-Sham LDA and PBE alone. Turn it off."
            )

    def check_clearance(self, positions: Array) -> None:
        """Fail if an atom has moved so near an open wall that its charge is cut off."""
        grid = self.grid
        indices = (positions - self.origin) @ grid.to_index
        room = np.where(grid.periodic, np.inf, np.minimum(indices, grid.shape - indices) * grid.plane_spacings).min(
            axis=1
        )
        if room.min() < 0.85 * ION_CLEARANCE * self.filter_spacing:
            raise StepFailed(
                f"Atom {room.argmin() + 1} has come within {room.min() * BOHR:.2f} Å of an open wall. "
                "Start a new run from the last frame, with a larger system.vacuum."
            )

    @cached_property
    def starting_moments(self) -> Array:
        """Per atom. With no hint from the input, a free moment starts at a third of the valence."""
        valences = np.array([self.pseudopotentials[symbol].valence for symbol in self.system.symbols])
        moments, fixed = self.system.moments, self.settings.system.magnetization
        if fixed is not None:
            moments = moments + (fixed - moments.sum()) * valences / valences.sum()
        elif not moments.any():
            moments = valences / 3
        return np.clip(moments, -valences, valences) * (self.spins - 1)

    @cached_property
    def _box_electrons(self) -> list[float]:
        """A generous estimate for each domain's box."""
        if len(self.partition) == 1:
            return [self.electrons]
        ions = self.ions_at(self.system.positions)
        return [float(ions.valences[ions.near(domain.box, 0.3)].sum()) for domain in self.partition.domains]

    def occupied_bands(self, domain: int | None, spin: int) -> float:
        """In one domain's box, or with None in the whole system."""
        polarisation = self.starting_moments.sum() / self.electrons
        return (
            (self.electrons if domain is None else self._box_electrons[domain])
            / 2
            * (1 + (1 - 2 * spin) * polarisation)
        )

    def starting_bands(self, domain: int | None) -> int:
        occupied = max(self.occupied_bands(domain, spin) for spin in range(self.spins))
        if self.settings.dft.bands:
            return max(self.settings.dft.bands, int(occupied) + 2)
        return band_count(
            occupied, self.occupier.smearing != "none" or (domain is not None and len(self.partition) > 1)
        )


@dataclass(frozen=True, eq=False)
class Resolved:
    """The choices that defaults and cost models make. A checkpoint keeps them."""

    grid: Grid
    origin: Array
    xc_shape: Shape
    filter_spacing: float
    method: str
    counts: Shape
    buffer: float
    primary_buffer: float


def make_plan(
    settings: Settings,
    system: System,
    pseudopotentials: dict[str, Pseudopotential] | None = None,
    resolved: Resolved | None = None,
) -> Plan:
    dft = settings.dft
    pseudos = pseudopotentials or pseudopotentials_for(system.elements, settings)
    xc, spins = _functional(dft.xc, pseudos), _spins(settings, system)
    occupier = _occupier(settings, sum(pseudos[symbol].valence for symbol in system.symbols), spins)
    if dft.method == "orbital-free":
        _check_orbital_free(settings, xc, spins)
    if dft.poisson == "multigrid" and not all(system.periodic):
        raise InputError('dft.poisson: multigrid needs a fully periodic cell. Use "fft", which is exact for open axes.')
    chosen = resolved or _resolve(settings, system, pseudos, xc)
    walls = settings.domains.boundary == "wall"
    plan = Plan(
        settings=settings,
        system=system,
        pseudopotentials=pseudos,
        xc=xc,
        origin=chosen.origin,
        partition=Partition(chosen.grid, chosen.counts, chosen.buffer, chosen.primary_buffer, walls),
        method=chosen.method,
        channels=_channels(dft.kpoints, spins, system.periodic, chosen.counts),
        occupier=occupier,
        filter_spacing=chosen.filter_spacing,
        refinement=Refinement(chosen.grid, chosen.xc_shape),
    )
    if dft.stress:
        plan.check_stress("dft.stress")
    check_dispersion(dft.dispersion, xc)
    return plan


def _resolve(settings: Settings, system: System, pseudos: dict[str, Pseudopotential], xc: str) -> Resolved:
    dft, accuracy = settings.dft, ACCURACIES[settings.dft.accuracy]
    spacing = dft.spacing / BOHR if dft.spacing else accuracy.spacing(pseudos.values())
    vacuum = settings.system.vacuum / BOHR if settings.system.vacuum else None
    cell, origin = enclose(system, vacuum, accuracy.vacuum, ION_CLEARANCE * spacing)
    method: str = settings.domains.method or ("lean" if xc == "pbe0" else "recombined")
    counts = settings.domains.counts or _automatic_counts(settings, method, cost_model(system, pseudos, cell, spacing))
    if counts == (1, 1, 1):
        method = "orbital-free" if dft.method == "orbital-free" else "conventional"
    if xc == "pbe0" and (method == "recombined" or dft.kpoints != (1, 1, 1)):
        raise InputError('PBE0 works at Γ only, with one domain or with domains.method = "lean" or "plain". Use those.')
    grid = _grid(cell, system.periodic, spacing, dft.grid, counts)
    spacing = float(grid.spacings.max())
    if dft.spacing or dft.grid:
        _check_spacing(spacing, pseudos)
    grid = replace(grid, order=dft.order or accuracy.order(pseudos.values(), grid))
    # Twice as fine, or not at all: interpolating by other ratios does not conserve charge.
    factor = 2 if spacing > accuracy.xc_spacing(pseudos.values(), gradients=xc != "lda") else 1
    xc_shape = tuple(factor * n for n in grid.shape)
    return Resolved(grid, origin, xc_shape, spacing, method, counts, *_buffers(settings, method))


def cost_model(system: System, pseudos: dict[str, Pseudopotential], cell: Array, spacing: float) -> CostModel:
    electrons = sum(pseudos[symbol].valence for symbol in system.symbols)
    projectors = sum(float((2 * pseudos[symbol].momenta + 1).sum()) for symbol in system.symbols)
    return CostModel(1 / np.linalg.norm(np.linalg.inv(cell), axis=0), spacing, 0.55 * electrons, projectors)


def _automatic_counts(settings: Settings, method: str, model: CostModel) -> Shape:
    """Plain and lean DC are far less accurate than `accuracy` promises, so they divide only if named."""
    named = settings.domains.method is not None
    if (method != "recombined" and not named) or settings.dft.method == "orbital-free":
        return 1, 1, 1
    divisible = tuple(n == 1 for n in settings.dft.kpoints)
    return model.best_counts(method, _buffers(settings, method)[0], divisible, must_divide=named)


def recombined_overlap(buffer: float) -> float:
    """How far a recombined domain's functions reach beyond its core, by default."""
    return min(0.75 * buffer, _RECOMBINED_OVERLAP)


def _check_orbital_free(settings: Settings, xc: str, spins: int) -> None:
    unusable = {
        "PBE0": xc == "pbe0",
        "spin": spins == 2,
        "k-points": settings.dft.kpoints != (1, 1, 1),
        "domains": settings.domains.counts not in (None, (1, 1, 1)) or settings.domains.method is not None,
    }
    for name, used in unusable.items():
        if used:
            raise InputError(f'dft.method = "orbital-free" does not work with {name}. Take that out of the input.')


def _functional(requested: str | None, pseudos: dict[str, Pseudopotential]) -> str:
    named = {pseudo.functional for pseudo in pseudos.values()}
    xc = requested or ("lda" if named - {""} == {"lda"} else "pbe")
    for pseudo in pseudos.values():
        if pseudo.functional not in ("", xc.removesuffix("0")):
            message = f"{pseudo.origin} was made for the functional '{pseudo.functional}', but this run uses '{xc}'."
            warnings.warn(message, DcdftWarning, stacklevel=3)
    return xc


def _grid(cell: Array, periodic: tuple[bool, ...], spacing: float, shape: Shape | None, counts: Shape) -> Grid:
    """Point counts are multiples of the domain counts, so that all cores are alike."""
    lengths = np.linalg.norm(cell, axis=1)
    points = np.array(shape, float) if shape else np.ceil(lengths / spacing / counts - 1e-6) * counts
    if points.prod() > MAX_GRID_POINTS:
        raise InputError(
            f"The grid would have {' × '.join(f'{n:.0f}' for n in points)} points, over the limit of 2³¹. "
            "Check the cell, its units, dft.spacing and domains.counts."
        )
    if (points < _SMALLEST_CORE * np.array(counts)).any():
        raise InputError(
            f"domains.counts = {list(counts)} on a grid of {points.astype(int).tolist()} leaves a core under "
            f"{_SMALLEST_CORE} points thick. Use fewer domains, or a finer grid."
        )
    return Grid(cell / points[:, None], tuple(points.astype(int).tolist()), periodic)


def _check_spacing(spacing: float, pseudos: dict[str, Pseudopotential]) -> None:
    for pseudo in pseudos.values():
        coarsest = ACCURACIES["low"].spacing([pseudo])
        message = (
            f"A grid spacing of {spacing * BOHR:.3f} Å is too coarse for {pseudo.element} ({pseudo.origin}), which needs "
            f"{coarsest * BOHR:.3f} Å even at low accuracy. Lower dft.spacing, or leave it out."
        )
        if spacing > 1.5 * coarsest:
            raise InputError(message)
        if spacing > 1.02 * coarsest:
            warnings.warn(message, DcdftWarning, stacklevel=3)
    if spacing < 0.06:
        raise InputError(f"A grid spacing of {spacing * BOHR:.4f} Å is finer than any pseudopotential needs. Raise it.")


def _buffers(settings: Settings, method: str) -> tuple[float, float]:
    """The whole buffer, and its primary part."""
    if method in ("conventional", "orbital-free"):
        return 0.0, 0.0
    domains = settings.domains
    default = _RECOMBINED_BUFFER if method == "recombined" else ACCURACIES[settings.dft.accuracy].buffer
    buffer = default if domains.buffer is None else domains.buffer / BOHR
    primary = recombined_overlap(buffer) if method == "recombined" else buffer / 2
    primary = primary if domains.primary_buffer is None else domains.primary_buffer / BOHR
    if primary > buffer + 1e-9:
        raise InputError("domains.primary_buffer is wider than domains.buffer, which includes it. Lower it.")
    if buffer < 2.0:
        raise InputError(
            f"domains.buffer = {buffer * BOHR:.2f} Å is narrower than a pseudopotential's projectors. "
            "Use 2 Å or more, or leave it out."
        )
    return buffer, primary if domains.weights == "cubic" or method == "recombined" else 0.0


def _spins(settings: Settings, system: System) -> int:
    fixed = settings.system.magnetization is not None
    if fixed and settings.dft.spin is False:
        raise InputError("system.magnetization needs spin, but dft.spin is false. Remove one of them.")
    return 2 if (settings.dft.spin if settings.dft.spin is not None else fixed or system.moments.any()) else 1


def _channels(mesh: Shape, spins: int, periodic: tuple[bool, ...], counts: Shape) -> list[Channel]:
    """A Γ-centred mesh, with each pair k, -k merged."""
    for axis in range(3):
        if mesh[axis] > 1 and (counts[axis] > 1 or not periodic[axis]):
            kind = "divided into domains" if periodic[axis] else "not periodic"
            raise InputError(f"dft.kpoints: axis {axis + 1} is {kind}, so it takes one k-point. Set that entry to 1.")
    if np.prod(mesh, dtype=float) > 1e5:
        raise InputError(f"dft.kpoints = {list(mesh)} is over the limit of 100,000 k-points. Use a coarser mesh.")
    multiplicity: dict[Shape, int] = {}
    for point in product(*map(range, mesh)):
        key = min(point, tuple(-i % n for i, n in zip(point, mesh, strict=True)))
        multiplicity[key] = multiplicity.get(key, 0) + 1
    unit = 2 / spins / float(np.prod(mesh))
    kpoints = [(0.5 - (0.5 - np.divide(point, mesh)) % 1, count) for point, count in multiplicity.items()]
    return [Channel(spin, kpoint, count * unit) for spin in range(spins) for kpoint, count in kpoints]


def _occupier(settings: Settings, valence: float, spins: int) -> Occupier:
    electrons, moment, dft = valence - settings.system.charge, settings.system.magnetization, settings.dft
    if not 0 < electrons <= 2 * valence:
        raise InputError(
            f"system.charge = {settings.system.charge:g} leaves {electrons:g} valence electrons. Correct it."
        )
    if moment is not None and abs(moment) > electrons:
        raise InputError(f"system.magnetization = {moment:g} is more than the {electrons:g} electrons. Lower it.")
    pools = (electrons,) if moment is None else ((electrons + moment) / 2, (electrons - moment) / 2)
    if dft.smearing == "none" and any(abs(n * spins / 2 - round(n * spins / 2)) > 1e-6 for n in pools):
        raise InputError(
            f'{electrons:g} electrons cannot fill whole bands with dft.smearing = "none". '
            "Set system.magnetization (odd for an odd count), check system.charge, or use smearing."
        )
    return Occupier(dft.smearing, dft.smearing_width / HARTREE, pools)
