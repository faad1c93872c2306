"""The one builder: turns settings and a system into every choice that a calculation needs, with no heavy work."""

import warnings
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from dcdft.base.arrays import Array, Shape
from dcdft.base.units import BOHR, HARTREE
from dcdft.errors import DcdftWarning, InputError
from dcdft.grids.enclosure import enclose
from dcdft.grids.grid import Grid
from dcdft.model.occupations import Channel, Occupier
from dcdft.model.settings import EmbedSettings, Settings
from dcdft.model.system import System
from dcdft.plan.accuracy import ACCURACIES
from dcdft.plan.choices import Plan
from dcdft.plan.partition import Partition
from dcdft.plan.run_time import UNDIVIDED, CostModel
from dcdft.plan.sampling import check_sampling
from dcdft.pseudo.library import pseudopotentials_for
from dcdft.pseudo.made_for import functional_for
from dcdft.pseudo.model import Pseudopotential
from dcdft.pseudo.species import ION_CLEARANCE
from dcdft.terms.registry import terms_in
from dcdft.xc.functionals import Functional

MAX_GRID_POINTS = 2**31 - 1
_SMALLEST_CORE = 4  # planes
_NARROWEST_BUFFER = 2.0  # bohr
_NARROWEST_TILE_BUFFER = 3 / BOHR
_FINEST_SPACING = 0.06  # bohr
_WARNED_SPACING, _REFUSED_SPACING = 1.02, 1.5  # over that of low accuracy
_BANDS_PER_ELECTRON = 0.55  # with the empty ones
# In bohr, at every accuracy: enrichment makes up for the buffer, and accuracy sets the size of the basis.
_RECOMBINED_BUFFER, _RECOMBINED_OVERLAP = 3.6, 2.2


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
    tiles: Shape
    tile_buffer: float


def make_plan(
    settings: Settings,
    system: System,
    pseudopotentials: dict[str, Pseudopotential] | None = None,
    resolved: Resolved | None = None,
) -> Plan:
    settings, system = settle_electrons(settings, system)
    dft = settings.dft
    pseudos = pseudopotentials or pseudopotentials_for(system.elements, settings)
    functional, spins = functional_for(dft.xc, pseudos), _spins(settings, system)
    occupier = _occupier(settings, sum(pseudos[symbol].valence for symbol in system.symbols), spins)
    if dft.method == "orbital-free":
        _check_orbital_free(settings, functional, spins)
    if dft.poisson == "multigrid" and not all(system.periodic):
        raise InputError('dft.poisson: multigrid needs a fully periodic cell. Use "fft", which is exact for open axes.')
    chosen = resolved or _resolve(settings, system, pseudos, functional)
    walls = settings.domains.boundary == "wall"
    plan = Plan(
        settings=settings,
        system=system,
        pseudopotentials=pseudos,
        functional=functional,
        origin=chosen.origin,
        partition=Partition(chosen.grid, chosen.counts, chosen.buffer, chosen.primary_buffer, walls),
        method=chosen.method,
        channels=_channels(dft.kpoints, spins, system.periodic, chosen.counts),
        occupier=occupier,
        filter_spacing=chosen.filter_spacing,
        xc_shape=chosen.xc_shape,
        tiles=chosen.tiles,
        tile_buffer=chosen.tile_buffer,
    )
    if dft.stress:
        plan.check_stress("dft.stress")
    terms_in(plan.problem)  # each checks its own input
    if not resolved and dft.method == "kohn-sham" and settings.embed == EmbedSettings():
        check_sampling(system, dft.kpoints)
    return plan


def settle_electrons(settings: Settings, system: System) -> tuple[Settings, System]:
    """Both with the same charge and magnetization: the input's where it gives them, and else the structure's."""
    given = settings.system
    charge = given.charge if "charge" in given.model_fields_set else system.charge
    from_structure = given.magnetization is None and settings.dft.spin is not False
    magnetization = system.magnetization if from_structure else given.magnetization
    return with_electrons(settings, charge, magnetization), replace(system, charge=charge, magnetization=magnetization)


def with_electrons(settings: Settings, charge: float, magnetization: float | None) -> Settings:
    """The keys that the input left out still count as left out."""
    section = settings.system.model_copy(update={"charge": charge, "magnetization": magnetization})
    section.model_fields_set.intersection_update(settings.system.model_fields_set)
    return settings.model_copy(update={"system": section})


def _resolve(
    settings: Settings, system: System, pseudos: dict[str, Pseudopotential], functional: Functional
) -> Resolved:
    dft, accuracy = settings.dft, ACCURACIES[settings.dft.accuracy]
    spacing = dft.spacing / BOHR if dft.spacing else accuracy.spacing(pseudos.values())
    vacuum = settings.system.vacuum / BOHR if settings.system.vacuum else None
    cell, origin = enclose(system, vacuum, accuracy.vacuum, ION_CLEARANCE * spacing)
    method: str = settings.domains.method or ("lean" if functional.is_hybrid else "recombined")
    tile_buffer = settings.domains.tile_buffer / BOHR if settings.domains.tile_buffer else accuracy.tile_buffer
    model = cost_model(system, pseudos, cell, spacing, tile_buffer)
    counts = settings.domains.counts or _automatic_counts(settings, method, model)
    if counts == (1, 1, 1):
        method = "orbital-free" if dft.method == "orbital-free" else "conventional"
    if functional.is_hybrid and (method == "recombined" or dft.kpoints != (1, 1, 1)):
        raise InputError('PBE0 works at Γ only, with one domain or with domains.method = "lean" or "plain". Use those.')
    grid = _grid(cell, system.periodic, spacing, dft.grid, counts)
    spacing = float(grid.spacings.max())
    if dft.spacing or dft.grid:
        _check_spacing(spacing, pseudos)
    grid = replace(grid, order=dft.order or accuracy.order(pseudos.values(), grid))
    # Twice as fine, or not at all: interpolating by other ratios does not conserve charge.
    factor = 2 if spacing > accuracy.xc_spacing(pseudos.values(), functional.uses_gradient) else 1
    xc_shape = tuple(factor * n for n in grid.shape)
    tiles = _tiles(settings, method, counts, model)
    return Resolved(grid, origin, xc_shape, spacing, method, counts, *_buffers(settings, method), tiles, tile_buffer)


def cost_model(
    system: System, pseudos: dict[str, Pseudopotential], cell: Array, spacing: float, tile_buffer: float
) -> CostModel:
    electrons = sum(pseudos[symbol].valence for symbol in system.symbols)
    return CostModel(
        1 / np.linalg.norm(np.linalg.inv(cell), axis=0), spacing, _BANDS_PER_ELECTRON * electrons, tile_buffer
    )


def _automatic_counts(settings: Settings, method: str, model: CostModel) -> Shape:
    """Plain and lean DC are far less accurate than `accuracy` promises, so they divide only if named."""
    named = settings.domains.method is not None
    if (method != "recombined" and not named) or settings.dft.method == "orbital-free":
        return 1, 1, 1
    divisible = tuple(n == 1 for n in settings.dft.kpoints)
    return model.best_counts(method, _buffers(settings, method)[0], divisible, must_divide=named)


def _tiles(settings: Settings, method: str, counts: Shape, model: CostModel) -> Shape:
    tiles = settings.domains.tiles
    if method != "recombined":
        if tiles not in (None, UNDIVIDED) and method != "conventional":
            raise InputError(f'domains.tiles is for recombined DC, not for "{method}". Take it out of the input.')
        return UNDIVIDED
    if tiles and any(np.greater(tiles, counts)):
        raise InputError(
            f"domains.tiles = {list(tiles)} cannot be made of {list(counts)} domains. Lower it, or set domains.counts."
        )
    if model.tile_buffer < _NARROWEST_TILE_BUFFER:
        raise InputError(
            f"domains.tile_buffer = {model.tile_buffer * BOHR:.2f} Å would cut through bonds and projectors. "
            f"Use {_NARROWEST_TILE_BUFFER * BOHR:.0f} Å or more, or leave it out."
        )
    return tiles or model.best_tiles(counts)


def as_recombined(plan: Plan) -> Plan:
    """The same domains, joined by a basis that is solved whole."""
    if plan.method in ("plain", "lean"):
        partition = replace(plan.partition, primary_buffer=_recombined_overlap(plan.partition.buffer))
        plan = replace(plan, method="recombined", partition=partition)
    return replace(plan, tiles=UNDIVIDED)


def _recombined_overlap(buffer: float) -> float:
    """How far a recombined domain's functions reach beyond its core, by default."""
    return min(0.75 * buffer, _RECOMBINED_OVERLAP)


def _check_orbital_free(settings: Settings, functional: Functional, spins: int) -> None:
    unusable = {
        "PBE0": functional.is_hybrid,
        "spin": spins == 2,
        "k-points": settings.dft.kpoints != (1, 1, 1),
        "domains": settings.domains.counts not in (None, (1, 1, 1)) or settings.domains.method is not None,
    }
    for name, used in unusable.items():
        if used:
            raise InputError(f'dft.method = "orbital-free" does not work with {name}. Take that out of the input.')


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
            f"A grid spacing of {spacing * BOHR:.3f} Å is too coarse for "
            f"{pseudo.element} ({pseudo.origin}), which needs "
            f"{coarsest * BOHR:.3f} Å even at low accuracy. Lower dft.spacing, or leave it out."
        )
        if spacing > _REFUSED_SPACING * coarsest:
            raise InputError(message)
        if spacing > _WARNED_SPACING * coarsest:
            warnings.warn(message, DcdftWarning, stacklevel=3)
    if spacing < _FINEST_SPACING:
        raise InputError(f"A grid spacing of {spacing * BOHR:.4f} Å is finer than any pseudopotential needs. Raise it.")


def _buffers(settings: Settings, method: str) -> tuple[float, float]:
    """The whole buffer, and its primary part."""
    if method in ("conventional", "orbital-free"):
        return 0.0, 0.0
    domains = settings.domains
    default = _RECOMBINED_BUFFER if method == "recombined" else ACCURACIES[settings.dft.accuracy].buffer
    buffer = default if domains.buffer is None else domains.buffer / BOHR
    primary = _recombined_overlap(buffer) if method == "recombined" else buffer / 2
    primary = primary if domains.primary_buffer is None else domains.primary_buffer / BOHR
    if primary > buffer + 1e-9:
        raise InputError("domains.primary_buffer is wider than domains.buffer, which includes it. Lower it.")
    if buffer < _NARROWEST_BUFFER:
        raise InputError(
            f"domains.buffer = {buffer * BOHR:.2f} Å is narrower than a pseudopotential's projectors. "
            f"Use {_NARROWEST_BUFFER:g} bohr ({_NARROWEST_BUFFER * BOHR:.2f} Å) or more, or leave it out."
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
