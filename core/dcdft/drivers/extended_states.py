"""Eigenstates of the whole system, from a finished run of any method."""

from dataclasses import dataclass

from dcdft.base.arrays import Array
from dcdft.base.units import BOHR, HARTREE
from dcdft.drivers.engine import Engine
from dcdft.errors import InputError
from dcdft.grids.grid import Box
from dcdft.methods.conventional.solver import ConventionalSolver
from dcdft.methods.domain_matrix import DomainMatrix
from dcdft.methods.fragments.solver import FragmentSolver
from dcdft.methods.grid_orbitals import GridOrbitals
from dcdft.methods.lcfo import build_lcfo, top_up
from dcdft.methods.level_range import LevelRange
from dcdft.methods.ownership import Halo
from dcdft.methods.recombined.basis.functions import Basis, Coefficients
from dcdft.methods.recombined.levels import LevelSolve
from dcdft.methods.recombined.solver import RecombinedSolver
from dcdft.model.occupations import Channel
from dcdft.plan.choices import Plan
from dcdft.symmetry.operations import Operations

_FIRST_TOLERANCE = 1e-3  # residual norm of the first eigenstates after a run with localised states
_FEWEST_ORBITALS = 0.9  # in lcfo.orbitals, as a share of a domain's estimated occupied ones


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
    wanted = LevelRange(engine.plan, fermi)
    with engine.timer("extended states"):
        if isinstance(solver, RecombinedSolver):
            return _recombined(solver, fermi)
        if isinstance(solver, ConventionalSolver):
            solver.unfold(engine.last.state.potential)
            return [_conventional(solver, number, wanted.high) for number in range(len(engine.plan.channels))]
        assert isinstance(solver, FragmentSolver)
        return [_from_fragments(solver, number, wanted) for number in range(len(engine.plan.channels))]


def irreducible_states(engine: Engine) -> tuple[list[States], Operations]:
    """`extended_states`, without the channels that follow from the others by the operations. On one rank only."""
    solver, plan = engine.solver, engine.plan
    if not (isinstance(solver, ConventionalSolver) and plan.seeks_symmetry):
        return extended_states(engine), Operations.identity(plan.grid.cell, len(plan.system))
    assert engine.last is not None and engine.comm.size == 1
    high = LevelRange(plan, engine.last.solution.fermi_level).high
    with engine.timer("extended states"):
        states = [_conventional(solver, number, high) for number in range(len(solver.fragments))]
    return states, solver.reduction.operations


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


def _recombined(solver: RecombinedSolver, fermi_level: float) -> list[States]:
    if not isinstance(solver.basis_solve, LevelSolve):
        solver.give_up_localised_states("Localised states have no levels.")
        fermi_level = max(solver.basis_solve(solver.ions, _FIRST_TOLERANCE).fermi_levels)
    solve, channels = solver.basis_solve, []
    assert isinstance(solve, LevelSolve)
    for part in solve.parts:
        found = solve.eigenstates(part, solver.ions, solver.allowance, fermi_level)
        orbitals = _unfolded(part.basis, found.rows, len(found.levels))
        channels.append(States(part.channel, found.levels, found.complete, part.basis.size, orbitals))
    return channels


def _from_fragments(solver: FragmentSolver, number: int, wanted: LevelRange) -> States:
    plan, settings = solver.plan, solver.plan.settings.lcfo
    reach = plan.partition.buffer if settings.reach is None else settings.reach / BOHR
    highest_kept = wanted.fermi_level + settings.energy_cut / HARTREE
    basis = build_lcfo(solver, number, highest_kept, settings.orbitals, settings.overlap_cut, reach)
    channel, functions = plan.channels[number], basis.functions
    matrix = DomainMatrix(basis.halves, solver.ownership, dtype := plan.dtype_at(channel.kpoint))
    levels, rows, complete = wanted.solve(matrix, basis.shift, basis.bottom)
    orbitals = GridOrbitals.by_cores(
        plan.partition, solver.ownership, len(levels), dtype, lambda i, _, states: functions[i] @ rows[i][:, states]
    )
    return States(channel, levels, complete, matrix.size, orbitals)
