"""Eigenstates of the whole system, from a finished run of any method."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from dcdft.base.arrays import Array
from dcdft.base.units import BOHR, HARTREE
from dcdft.drivers.engine import Engine
from dcdft.errors import InputError
from dcdft.grids.grid import Box
from dcdft.methods.conventional.solver import ConventionalSolver
from dcdft.methods.domain_matrix import DomainMatrix
from dcdft.methods.fragments.solver import FragmentSolver
from dcdft.methods.grid_orbitals import GridOrbitals
from dcdft.methods.lcfo import build_lcfo, top_up, with_spare_bands
from dcdft.methods.ownership import Halo
from dcdft.methods.recombined.basis.enrichment import Resize
from dcdft.methods.recombined.basis.functions import Basis, Coefficients
from dcdft.methods.recombined.solver import WholeSolver
from dcdft.methods.recombined.states import BasisStates
from dcdft.methods.recombined.tiles.solve import TiledChannel
from dcdft.methods.recombined.tiles.solver import TiledSolver
from dcdft.methods.recombined.whole.solve import WholeChannel
from dcdft.model.occupations import Channel
from dcdft.plan.choices import Plan
from dcdft.symmetry.operations import Operations

_MOST_ENRICHMENTS = 12
_DENSE_UP_TO = 10_000  # basis functions
_DEFAULT_WINDOW = 1.5 / HARTREE  # to each side of the Fermi level, for the iterative solver
_WINDOW_TOLERANCE = 1e-4  # residual norm of that solver's states
_FEWEST_ORBITALS = 0.9  # in lcfo.orbitals, as a share of a domain's estimated occupied ones

# Enriching a recombined basis for the empty states.
_GROWTH, _EXTRA_BANDS = 1.25, 4  # bands that are too few grow to this multiple of those needed, and so many more
_BASIS_TOLERANCE = 1e-3  # residual norm of the states within the basis
_SETTLED_PER_STATE = 0.2  # of the allowance: a last step that gains less ends the enrichment
_SETTLED_PER_ELECTRON = 0.1  # the same for tiles

# Fragment functions that the cut left without an energy pile up at the shift. Stay this far below them, in hartree.
_WINDOW_CLEARANCE, _DENSE_CLEARANCE = 2e-3, 1e-4


@dataclass(frozen=True, eq=False)
class States:
    """Of one channel, in atomic units."""

    channel: Channel
    levels: Array  # ascending
    complete: bool  # whether they start from the lowest state
    basis_size: int
    orbitals: GridOrbitals


def check_lcfo_settings(plan: Plan) -> None:
    lcfo = plan.settings.lcfo
    if plan.method == "orbital-free" or plan.embedding:
        raise InputError("An orbital-free or embedded run has no states of the whole system. Use a Kohn-Sham run.")
    from_fragments = plan.method in ("lean", "plain")
    if from_fragments and lcfo.reach is not None and lcfo.reach / BOHR > plan.partition.buffer + 1e-6:
        raise InputError(f"lcfo.reach (b′) cannot exceed the buffer of {plan.partition.buffer * BOHR:.3f} Å. Lower it.")
    if lcfo.window and not lcfo.window[0] < lcfo.window[1] < lcfo.energy_cut:
        raise InputError("lcfo.window must be [lowest, highest], in that order and below lcfo.energy_cut. Correct it.")
    needed = max(plan.occupied_bands(i, 0) for i in range(len(plan.partition)))
    if from_fragments and lcfo.orbitals and lcfo.orbitals < _FEWEST_ORBITALS * needed:
        raise InputError(
            f"lcfo.orbitals = {lcfo.orbitals}, but a domain has about {needed:.0f} occupied ones. Raise it."
        )


def extended_states(engine: Engine) -> list[States]:
    """One entry per channel, after the engine's SCF. Collective."""
    assert engine.last is not None, "iterate first"
    solver, fermi = engine.solver, engine.last.solution.fermi_level
    low, high = _wanted_range(engine.plan, fermi)
    with engine.timer("extended states"):
        if isinstance(solver, WholeSolver):
            return [_recombined(solver, part, high) for part in solver.parts]
        if isinstance(solver, TiledSolver):
            return [_from_tiles(solver, part, fermi, low, high) for part in solver.parts]
        if isinstance(solver, ConventionalSolver):
            solver.unfold(engine.last.state.potential)
            return [_conventional(solver, number, high) for number in range(len(engine.plan.channels))]
        assert isinstance(solver, FragmentSolver)
        return [_from_fragments(solver, number, fermi, low, high) for number in range(len(engine.plan.channels))]


def irreducible_states(engine: Engine) -> tuple[list[States], Operations]:
    """`extended_states`, without the channels that follow from the others by the operations. On one rank only."""
    solver, plan = engine.solver, engine.plan
    if not (isinstance(solver, ConventionalSolver) and plan.seeks_symmetry):
        return extended_states(engine), Operations.identity(plan.grid.cell, len(plan.system))
    assert engine.last is not None and engine.comm.size == 1
    high = _wanted_range(plan, engine.last.solution.fermi_level)[1]
    with engine.timer("extended states"):
        return [
            _conventional(solver, number, high) for number in range(len(solver.fragments))
        ], solver.reduction.operations


def _wanted_range(plan: Plan, fermi: float) -> Array:
    settings = plan.settings.lcfo
    return np.array(settings.window or (-np.inf, settings.energy_cut / 2)) / HARTREE + fermi


def _conventional(solver: ConventionalSolver, number: int, high: float) -> States:
    fragment, grid = solver.fragments[number], solver.plan.grid
    count = top_up(solver, fragment, high, None) + 1  # and the next one, so that there is a gap to report
    orbitals = GridOrbitals.by_rows(grid.shape, fragment.bands.vectors[:, :count], fragment.bands.hamiltonian.spread)
    return States(fragment.channel, fragment.bands.levels[:count], True, grid.size, orbitals)


def _unfolded(basis: Basis, rows: Coefficients, count: int) -> GridOrbitals:
    """The lowest states, from their coefficients on this rank's domains. Collective."""
    folding, ownership = basis.folding, basis.ownership
    overlapping = Halo(ownership, (zone.other for i in ownership.owned for zone in folding.patch(i).zones))
    functions, near = overlapping(basis.functions), overlapping({i: rows[i][:, :count] for i in ownership.owned})

    def on_core(i: int, core: Box, states: slice) -> Array:
        coefficients = {zone.other: near[zone.other][:, states] for zone in folding.patch(i).zones}
        return folding.unfold(core, functions, coefficients)

    return GridOrbitals.by_cores(folding.partition, ownership, count, basis.dtype, on_core)


def _recombined(solver: WholeSolver, part: WholeChannel, high: float) -> States:
    """The SCF's basis serves the occupied states. Enrich it for the empty ones too."""
    states = part.states
    for _ in range(_MOST_ENRICHMENTS):
        count = _count_through(high, states.levels)
        too_few = with_spare_bands(count) > len(states.levels)
        grew = too_few and part.grow(int(_GROWTH * count) + _EXTRA_BANDS)
        weights = _below(high, states)
        gains = part.enrich(solver.allowance, Resize.GROW, partial(_below, high))
        part.solve(solver.ions, _BASIS_TOLERANCE, np.pad(weights, (0, len(states.occupations) - len(weights))))
        if not grew and not gains.added and gains.step < _SETTLED_PER_STATE * solver.allowance * count:
            break
    levels = states.levels[: _count_through(high, states.levels)]
    return States(part.channel, levels, True, part.basis.size, _unfolded(part.basis, states.rows, len(levels)))


def _count_through(high: float, levels: Array) -> int:
    """The levels below `high` and the next one, so that there is a gap to report."""
    return int((levels < high).sum()) + 1


def _below(high: float, states: BasisStates) -> Array:
    """Weights for the enrichment: 1 for the wanted states and 4% more, and 0 for the rest."""
    count = _count_through(high, states.levels)
    return 1.0 * (np.arange(len(states.levels)) < count + count // 25)


def _from_tiles(solver: TiledSolver, part: TiledChannel, fermi: float, low: float, high: float) -> States:
    """Enrich the basis for the empty states tile by tile, then solve it whole."""
    window = _window(solver.plan, fermi, low, high)
    part.highest = window[1] if _window_only(solver.plan, part.basis.size) else high
    for _ in range(_MOST_ENRICHMENTS):
        part.solve_unfilled(solver.ions)
        gains = part.enrich(solver.allowance, Resize.GROW, partial(_below, part.highest))
        if not gains.added and gains.step < _SETTLED_PER_ELECTRON * solver.allowance * solver.plan.electrons:
            break
    levels, rows, complete = _solve(solver.plan, solver.whole_matrix(part), None, window, high)
    return States(part.channel, levels, complete, part.basis.size, _unfolded(part.basis, rows, len(levels)))


def _from_fragments(solver: FragmentSolver, number: int, fermi: float, low: float, high: float) -> States:
    plan, settings = solver.plan, solver.plan.settings.lcfo
    reach = plan.partition.buffer if settings.reach is None else settings.reach / BOHR
    highest_kept = fermi + settings.energy_cut / HARTREE
    basis = build_lcfo(solver, number, highest_kept, settings.orbitals, settings.overlap_cut, reach)
    # The matrix measures its levels from the shift.
    first, last = (edge - basis.shift for edge in _window(plan, fermi, low, high))
    window = first, min(last, -_WINDOW_CLEARANCE)
    highest = min(high - basis.shift, -_DENSE_CLEARANCE)
    channel, functions = plan.channels[number], basis.functions
    matrix = DomainMatrix(basis.halves, solver.ownership, dtype := plan.dtype_at(channel.kpoint))
    levels, rows, complete = _solve(plan, matrix, basis.bottom, window, highest)
    orbitals = GridOrbitals.by_cores(
        plan.partition, solver.ownership, len(levels), dtype, lambda i, _, states: functions[i] @ rows[i][:, states]
    )
    return States(channel, levels + basis.shift, complete, matrix.size, orbitals)


def _window_only(plan: Plan, size: int) -> bool:
    solver = plan.settings.lcfo.solver
    return solver == "iterative" or (solver == "auto" and size > _DENSE_UP_TO)


def _window(plan: Plan, fermi: float, low: float, high: float) -> tuple[float, float]:
    return (low, high) if plan.settings.lcfo.window else (fermi - _DEFAULT_WINDOW, min(high, fermi + _DEFAULT_WINDOW))


def _solve(
    plan: Plan, matrix: DomainMatrix, bottom: float | None, window: tuple[float, float], high: float
) -> tuple[Array, Coefficients, bool]:
    """The states up to `high` and one more, or those in the window. And whether it was the first."""
    if _window_only(plan, matrix.size):
        return *matrix.states_in(window, bottom, _WINDOW_TOLERANCE), False
    return *matrix.states_through(high), True
