"""Eigenstates of the whole system, from a finished run of any method."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dcdft.arrays import Array
from dcdft.domains.divided import DividedSolver
from dcdft.domains.lcfo import build_lcfo, top_up
from dcdft.domains.partition import Partition
from dcdft.domains.recombination import Recombination
from dcdft.domains.recombined import RecombinedSolver
from dcdft.engine import Engine
from dcdft.errors import InputError
from dcdft.grids.stencils import along_axes
from dcdft.parallel.communicator import Communicator
from dcdft.plan import Plan
from dcdft.scf.dense import eigh
from dcdft.scf.occupations import Channel
from dcdft.scf.window import states_in_window
from dcdft.units import BOHR, HARTREE

_DENSE_UP_TO = 10_000  # basis functions
_DEFAULT_WINDOW = 1.5 / HARTREE  # to each side of the Fermi level, for the iterative solver


@dataclass(frozen=True, eq=False)
class States:
    """Of one channel, in atomic units."""

    channel: Channel
    levels: Array  # ascending
    complete: bool  # whether they start from the lowest state
    basis_size: int
    orbitals: Callable[[slice], Array]  # unit vectors on the global grid, (nx, ny, nz, states); collective


def check_lcfo_settings(plan: Plan) -> None:
    lcfo = plan.settings.lcfo
    if plan.method == "orbital-free" or plan.embedding:
        raise InputError("An orbital-free or embedded run has no states of the whole system. Use a Kohn-Sham run.")
    if lcfo.reach is not None and lcfo.reach / BOHR > plan.partition.buffer + 1e-6 and plan.method in ("lean", "plain"):
        raise InputError(f"lcfo.reach (b′) cannot exceed the buffer of {plan.partition.buffer * BOHR:.3f} Å. Lower it.")
    if lcfo.window and not lcfo.window[0] < lcfo.window[1] < lcfo.energy_cut:
        raise InputError("lcfo.window must be [lowest, highest], in that order and below lcfo.energy_cut. Correct it.")
    needed = max(plan.occupied_bands(i, 0) for i in range(len(plan.partition)))
    if lcfo.orbitals and lcfo.orbitals < 0.9 * needed and plan.method in ("lean", "plain"):
        raise InputError(
            f"lcfo.orbitals = {lcfo.orbitals}, but a domain has about {needed:.0f} occupied ones. Raise it."
        )


def extended_states(engine: Engine) -> list[States]:
    """One entry per channel, after the engine's SCF. Collective."""
    assert engine.last is not None, "iterate first"
    solver, settings, fermi = engine.solver, engine.plan.settings.lcfo, engine.last.solution.fermi_level
    low, high = np.array(settings.window or (-np.inf, settings.energy_cut / 2)) / HARTREE + fermi
    with engine.timer("extended states"):
        if isinstance(solver, RecombinedSolver):
            return [_recombined(solver, part, high) for part in solver.parts]
        assert isinstance(solver, DividedSolver)
        if len(engine.plan.partition) == 1:
            return [_conventional(solver, number, high) for number in range(len(engine.plan.channels))]
        return [_from_fragments(solver, number, fermi, low, high) for number in range(len(engine.plan.channels))]


def _conventional(solver: DividedSolver, number: int, high: float) -> States:
    fragment, grid = solver.fragments[number], solver.plan.grid
    count = top_up(solver, fragment, high, None) + 1  # and the next one, so that there is a gap to report
    vectors = fragment.bands.vectors[:, :count]
    return States(
        fragment.channel,
        fragment.bands.levels[:count],
        True,
        grid.size,
        lambda s: vectors[:, s].reshape(*grid.shape, -1),
    )


def _on_cores(
    partition: Partition, comm: Communicator, functions: dict[int, Array], rows: list[slice], vectors: Array
) -> Array:
    """Σ functions × coefficients, core by core, on the global grid."""
    values = np.zeros((*partition.grid.shape, vectors.shape[1]), vectors.dtype)
    for i, basis in functions.items():
        core = tuple(slice(*partition.faces(axis)[j : j + 2]) for axis, j in enumerate(partition.domains[i].place))
        values[core] = (basis @ vectors[rows[i]]).reshape(values[core].shape)
    return comm.sum(values)


def _recombined(solver: RecombinedSolver, part: Recombination, high: float) -> States:
    """The SCF's basis serves the occupied states. Enrich it for the empty ones too."""
    for _ in range(12):
        count = int((part.levels < high).sum()) + 1
        grew = count + max(3, count // 12) > len(part.levels) and part.grow(int(1.25 * count) + 4)
        weights = np.where(np.arange(len(part.levels)) < count + count // 25, 1.0, 0.0)
        gains = part.enrich(solver.allowance, False, weights)
        part.solve(solver.ions, 1e-3, np.pad(weights, (0, len(part.occupations) - len(weights))))
        if not grew and not gains.added and gains.step < 0.2 * solver.allowance * count:
            break
    count, basis = int((part.levels < high).sum()) + 1, part.basis
    vectors, unfolding = part.vectors[:, :count], [axis.matrix.T.astype(basis.dtype) for axis in solver.folding.axes]

    def orbitals(states: slice) -> Array:
        mine = {i: basis.functions[i] for i in basis.mine}
        return along_axes(
            unfolding, _on_cores(solver.plan.partition, solver.comm, mine, basis.slices, vectors[:, states])
        )

    return States(part.channel, part.levels[:count], True, sum(basis.sizes), orbitals)


def _from_fragments(solver: DividedSolver, number: int, fermi: float, low: float, high: float) -> States:
    plan, settings = solver.plan, solver.plan.settings.lcfo
    reach = plan.partition.buffer if settings.reach is None else settings.reach / BOHR
    basis = build_lcfo(
        solver, number, fermi + settings.energy_cut / HARTREE, settings.orbitals, settings.overlap_cut, reach
    )
    matrix = basis.matrix
    dense = settings.solver == "dense" or (settings.solver == "auto" and matrix.size <= _DENSE_UP_TO)
    if dense:
        levels, vectors = solver.comm.broadcast(
            eigh(matrix.dense()) if solver.comm.rank == 0 else (np.zeros(0), np.zeros(0))
        )
        count = int((levels < min(high - basis.shift, -1e-4)).sum()) + 1
        levels, vectors = levels[:count], vectors[:, :count].astype(matrix.dtype)
    else:
        if settings.window is None:
            low, high = fermi - _DEFAULT_WINDOW, min(high, fermi + _DEFAULT_WINDOW)
        # The functions that the cut left without an energy pile up at the shift: stay clear of them.
        window = low - basis.shift, min(high - basis.shift, -2e-3)
        levels, vectors = states_in_window(matrix, matrix.size, matrix.dtype, basis.bottom, window, 1e-4)

    def orbitals(states: slice) -> Array:
        return _on_cores(plan.partition, solver.comm, basis.functions, matrix.slices, vectors[:, states])

    return States(plan.channels[number], levels + basis.shift, dense, matrix.size, orbitals)
