"""The one builder: turns settings and a system into every choice that a calculation needs, with no heavy work."""

import warnings
from dataclasses import dataclass, replace

import numpy as np

from dcdft.base.arrays import Array, Shape
from dcdft.base.units import BOHR, HARTREE
from dcdft.errors import InputError, warn
from dcdft.grids.enclosure import enclose
from dcdft.grids.grid import MAX_BOX_POINTS, Grid
from dcdft.model.occupations import Occupier
from dcdft.model.settings import EmbedSettings, Settings
from dcdft.model.system import System
from dcdft.plan.accuracy import ACCURACIES, accuracy_for, filter_spacing
from dcdft.plan.choices import Plan
from dcdft.plan.crystal_grid import check_repeats, lattice_repeats, point_count
from dcdft.plan.discretisation import Discretisation, read_discretisation
from dcdft.plan.division import automatic_counts, buffers_for, cost_model, solver_and_tiles
from dcdft.plan.kpoints import channels_for
from dcdft.plan.localised import state_radius
from dcdft.plan.matching import check_match, matched_order, warn_of_mismatch
from dcdft.plan.memory import estimate_memory
from dcdft.plan.open_shells import check_unpaired_electron
from dcdft.plan.partition import Partition
from dcdft.plan.run_time import USUAL_MEMORY
from dcdft.plan.sampling import check_sampling, with_mesh
from dcdft.pseudo.library import pseudopotentials_for
from dcdft.pseudo.made_for import functional_for
from dcdft.pseudo.model import Pseudopotential
from dcdft.pseudo.species import ION_CLEARANCE
from dcdft.symmetry.reduction import check_mesh_symmetry
from dcdft.terms.registry import terms_in
from dcdft.xc.functionals import Functional, require_complete

_MOST_POINTS_PER_ATOM = 200_000  # in a grid that is larger than any box; water has a few thousand
_SMALLEST_CORE = 4  # planes
_FINEST_SPACING = 0.06  # bohr
_WARNED_SPACING, _REFUSED_SPACING = 1.02, 1.5  # over that of low accuracy


@dataclass(frozen=True, eq=False)
class Resolved:
    """The choices that defaults and cost models make. A checkpoint keeps them."""

    grid: Grid
    origin: Array
    xc_shape: Shape
    xc_points: int
    filter_spacing: float
    method: str
    counts: Shape
    buffer: float
    primary_buffer: float
    solver: str
    state_radius: float
    tiles: Shape
    tile_buffer: float
    xc: str


def make_plan(
    settings: Settings,
    system: System,
    pseudopotentials: dict[str, Pseudopotential] | None = None,
    resolved: Resolved | None = None,
    dynamics: bool = False,
    like: Discretisation | None = None,
    visited: Array | None = None,
) -> Plan:
    """It is discretised `like` another plan if that is given, or else as dft.match says. For `visited`, see Plan."""
    if settings.dft.match and not (like or resolved):
        like = read_discretisation(settings.dft.match)
    settings, system = settle_electrons(settings, system)
    pseudos = pseudopotentials or pseudopotentials_for(system.elements, settings)
    functional, spins = functional_for(resolved.xc if resolved else settings.dft.xc, pseudos), _spins(settings, system)
    settings = with_mesh(settings, system, functional.is_hybrid)
    dft = settings.dft
    require_complete(functional, dft.dispersion, has_begun=resolved is not None)
    occupier = _occupier(settings, sum(pseudos[symbol].valence for symbol in system.symbols), spins)
    if dft.method == "orbital-free":
        _check_orbital_free(settings, functional, spins)
    if functional.uses_tau:
        _check_meta_gga(settings, functional)
    if dft.poisson == "multigrid" and not all(system.periodic):
        raise InputError('dft.poisson: multigrid needs a fully periodic cell. Use "fft", which is exact for open axes.')
    chosen = resolved or _resolve(settings, system, pseudos, functional, occupier, dynamics, like, visited)
    walls = settings.domains.boundary == "wall"
    plan = Plan(
        settings=settings,
        system=system,
        pseudopotentials=pseudos,
        functional=functional,
        origin=chosen.origin,
        partition=Partition(chosen.grid, chosen.counts, chosen.buffer, chosen.primary_buffer, walls),
        method=chosen.method,
        channels=channels_for(dft.mesh, spins, system.periodic, chosen.counts, dft.kpoint_shift),
        occupier=occupier,
        filter_spacing=chosen.filter_spacing,
        xc_shape=chosen.xc_shape,
        xc_points=chosen.xc_points,
        solver=chosen.solver,
        state_radius=chosen.state_radius,
        tiles=chosen.tiles,
        tile_buffer=chosen.tile_buffer,
        dynamics=dynamics,
        like=like,
        visited=visited,
    )
    if dft.stress:
        plan.check_stress("dft.stress")
    terms_in(plan.problem)  # each checks its own input
    if not resolved and dft.method == "kohn-sham" and settings.embed == EmbedSettings():
        check_sampling(system, dft.mesh)
        check_unpaired_electron(settings, system, plan.electrons)
        if any(dft.sampled_axes):
            check_mesh_symmetry(plan.structure(plan.grid, system.positions - plan.origin), plan.channels)
        if not (like and like.fits_periods(system.cell, system.periodic)):  # or it has the other run's origin
            plan = plan.on_symmetric_origin()
    return plan if resolved else _no_larger_for_a_limit(plan)


def _no_larger_for_a_limit(plan: Plan) -> Plan:
    """run.memory steers the division by a rough model. If that has made the estimate larger, undo it."""
    settings, limit = plan.settings, plan.settings.run.memory
    if limit is None or 1e9 * limit >= USUAL_MEMORY or plan.method == "orbital-free":
        return plan
    without_limit = settings.model_copy(update={"run": settings.run.model_copy(update={"memory": None})})
    free = planned_again(plan, without_limit, plan.dynamics)
    return min(plan, replace(free, settings=settings), key=estimate_memory)


def planned_for_dynamics(plan: Plan) -> Plan:
    """A new plan, divided anew for the cost of a time step. A plan from a checkpoint takes Plan.for_dynamics."""
    if plan.embedding:
        return plan.for_dynamics()
    return planned_again(plan, plan.settings, dynamics=True)


def planned_again(plan: Plan, settings: Settings, dynamics: bool) -> Plan:
    """For the same atoms, without the warnings that were given for the first plan."""
    with warnings.catch_warnings(action="ignore"):
        return make_plan(
            settings, plan.system, plan.pseudopotentials, dynamics=dynamics, like=plan.like, visited=plan.visited
        )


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
    settings: Settings, system: System, pseudos: dict[str, Pseudopotential], functional: Functional,
    occupier: Occupier, dynamics: bool, like: Discretisation | None, visited: Array | None,
) -> Resolved:  # fmt: skip
    dft, accuracy = settings.dft, accuracy_for(settings, system)
    spacing = like.filter_spacing if like else dft.spacing / BOHR if dft.spacing else accuracy.spacing(pseudos.values())
    vacuum = settings.system.vacuum / BOHR if settings.system.vacuum else None
    enclosed = system if visited is None else replace(system, positions=np.vstack([system.positions, *visited]))
    cell, origin = enclose(enclosed, vacuum, accuracy.vacuum, ION_CLEARANCE * spacing)
    if like:
        cell, origin = like.placed(cell, origin, system.periodic)
    method: str = settings.domains.method or ("lean" if functional.is_hybrid else "recombined")
    tile_buffer = settings.domains.tile_buffer / BOHR if settings.domains.tile_buffer else accuracy.tile_buffer
    radius = state_radius(settings, system, occupier)
    model = cost_model(settings, system, pseudos, cell, spacing, tile_buffer, dynamics, radius)
    counts = settings.domains.counts or automatic_counts(settings, method, model)
    if counts == (1, 1, 1):
        method = "orbital-free" if dft.method == "orbital-free" else "conventional"
    if functional.is_hybrid and (method == "recombined" or any(dft.sampled_axes)):
        raise InputError(
            f"{functional.name.upper()} works at Γ only, "
            'with one domain or with domains.method = "lean" or "plain". Use those.'
        )
    (solver, tiles), finest = solver_and_tiles(settings, method, counts, model), spacing
    if solver == "localised" and not dynamics and not dft.spacing:
        finest = accuracy.for_large_insulator().spacing(pseudos.values())  # the filter stays that of a run solved whole
    # Dynamics breaks a crystal's symmetry at once, and an embedded region's box is no part of it.
    repeats = (1, 1, 1) if dynamics or settings.embed != EmbedSettings() else lattice_repeats(system)
    # Multiples of the domain counts make all cores alike. Even counts suit operations with half a translation.
    seeks_symmetry = method == "conventional" and any(dft.sampled_axes)
    multiples = [1 + periodic for periodic in system.periodic] if seeks_symmetry else counts
    own_shape = map(point_count, np.linalg.norm(cell, axis=1) / finest, multiples, repeats)
    shape = dft.grid or (like.point_counts(cell, multiples, repeats) if like else own_shape)
    grid = _grid(cell, system, np.array(list(shape), float), counts, buffers_for(settings, method, spacing)[0])
    check_repeats(grid.shape, repeats)
    if like:
        check_match(like, settings, grid)
        _check_spacing(float(grid.spacings.max()), pseudos, "Match a run that has this element too.")
        warn_of_mismatch(like, accuracy, pseudos, functional.name, float(grid.spacings.max()))
        order, xc = matched_order(like, settings, grid), like.xc_grid
    else:
        if dft.spacing or dft.grid:
            _check_spacing(float(grid.spacings.max()), pseudos, "Lower dft.spacing, or leave it out.")
        spacing = filter_spacing(settings, grid, spacing)
        order = dft.order or accuracy.order(pseudos.values(), grid, spacing)
        xc = accuracy.xc_grid(pseudos.values(), spacing, functional.uses_gradient)
    grid = replace(grid, order=order)
    xc_shape = tuple(xc.factor * n for n in grid.shape)
    buffer, primary_buffer = buffers_for(settings, method, spacing)
    return Resolved(
        grid=grid,
        origin=origin,
        xc_shape=xc_shape,
        xc_points=xc.points,
        filter_spacing=spacing,
        method=method,
        counts=counts,
        buffer=buffer,
        primary_buffer=primary_buffer,
        solver=solver,
        state_radius=radius or 0.0,
        tiles=tiles,
        tile_buffer=tile_buffer,
        xc=functional.name,
    )


def _check_orbital_free(settings: Settings, functional: Functional, spins: int) -> None:
    unusable = {
        functional.name.upper(): functional.is_hybrid or functional.uses_tau,
        "spin": spins == 2,
        "k-points": any(settings.dft.sampled_axes),
        "domains": settings.domains.counts not in (None, (1, 1, 1)) or settings.domains.asks_to_divide,
    }
    for name, used in unusable.items():
        if used:
            raise InputError(f'dft.method = "orbital-free" does not work with {name}. Take that out of the input.')


def _check_meta_gga(settings: Settings, functional: Functional) -> None:
    if settings.domains.method in ("plain", "lean") and settings.domains.counts != (1, 1, 1):
        raise InputError(
            f"dft.xc: '{functional.name}' is a meta-GGA, which does not work with domains.method = "
            f'"{settings.domains.method}". Use "recombined", or one domain.'
        )
    if settings.embed != EmbedSettings() and settings.embed.coupling == "quantum":
        raise InputError(
            f"dft.xc: '{functional.name}' is a meta-GGA, which does not work with embed.coupling = "
            '"quantum", since the surroundings have no orbitals. Use "classical", or an LDA or GGA.'
        )


def _grid(cell: Array, system: System, points: Array, counts: Shape, buffer: float) -> Grid:
    if points.prod() > max(MAX_BOX_POINTS, _MOST_POINTS_PER_ATOM * len(system)):
        raise InputError(
            f"The grid would have {' × '.join(f'{n:.0f}' for n in points)} points, over the limit of 2³¹, or of "
            f"{_MOST_POINTS_PER_ATOM:,} for each atom if that is more. Check the cell, its units and dft.spacing."
        )
    buffer_planes = np.round(buffer * points * np.linalg.norm(np.linalg.inv(cell), axis=0))
    if (box := np.minimum(np.ceil(points / counts) + 2 * buffer_planes, points)).prod() > MAX_BOX_POINTS:
        raise InputError(
            f"With domains.counts = {list(counts)}, a domain would have {' × '.join(f'{n:.0f}' for n in box)} points, "
            "over the limit of 2³¹. Use more domains, a narrower buffer or a coarser grid."
        )
    if (points < _SMALLEST_CORE * np.array(counts)).any():
        raise InputError(
            f"domains.counts = {list(counts)} on a grid of {points.astype(int).tolist()} leaves a core under "
            f"{_SMALLEST_CORE} points thick. Use fewer domains, or a finer grid."
        )
    return Grid(cell / points[:, None], tuple(points.astype(int).tolist()), system.periodic)


def _check_spacing(spacing: float, pseudos: dict[str, Pseudopotential], remedy: str) -> None:
    for pseudo in pseudos.values():
        coarsest = ACCURACIES["low"].spacing([pseudo])
        message = (
            f"A grid spacing of {spacing * BOHR:.3f} Å is too coarse for "
            f"{pseudo.element} ({pseudo.origin}), which needs "
            f"{coarsest * BOHR:.3f} Å even at low accuracy. {remedy}"
        )
        if spacing > _REFUSED_SPACING * coarsest:
            raise InputError(message)
        if spacing > _WARNED_SPACING * coarsest:
            warn(message)
    if spacing < _FINEST_SPACING:
        raise InputError(f"A grid spacing of {spacing * BOHR:.4f} Å is finer than any pseudopotential needs. Raise it.")


def _spins(settings: Settings, system: System) -> int:
    fixed = settings.system.magnetization is not None
    if fixed and settings.dft.spin is False:
        raise InputError("system.magnetization needs spin, but dft.spin is false. Remove one of them.")
    return 2 if (settings.dft.spin if settings.dft.spin is not None else fixed or system.moments.any()) else 1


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
