"""How much memory a calculation will need, and how much it has taken.

The peak is what is kept throughout, plus the most that any one phase needs in passing.
docs/speed.md compares the estimate with measured peaks.
"""

import resource
import sys
from collections import Counter
from contextlib import suppress
from pathlib import Path

import numpy as np

from dcdft.base.parallel.threads import thread_count
from dcdft.grids.sphere_tables import values_per_point
from dcdft.linalg.blocks import block_width
from dcdft.linalg.eigensolvers import STRIP_COLUMNS
from dcdft.linalg.subspace import PRODUCT_PANEL
from dcdft.plan.band_counts import PROBES
from dcdft.plan.choices import Plan
from dcdft.plan.dense_phase import allows_dense_phase
from dcdft.plan.division import model_of
from dcdft.plan.eigensolver_choice import STEP_WITH_WIDE_GAP
from dcdft.plan.run_time import KEPT_OF_TILE

PROGRAM_BYTES = 0.27e9  # Python, its libraries and compiled code
_MPI_BYTES = 0.03e9  # the library and its buffers
_DISPERSION_BYTES = 16  # for each pair of atoms
_PHASE_BYTES = 96  # for each pair of full states, in the dipole of a periodic cell
_PROJECTOR_TABLES = 20  # numbers per grid point
_PLANES_IN_FLIGHT = 4  # of domains, whose old functions are still in use when enrichment has made their new ones
_ENRICHMENT_COPIES = 8  # of a domain's functions and probes
_BORDERS_PER_AXIS = 2  # what a domain needs of its neighbours, over its own size
_TILE_COPIES = 18  # of a tile's matrix, for the wider ones that estimate the error
_SCF_ITERATIONS = 8  # the mixer's history seldom grows longer
_BLOCKS_PER_THREAD = {"cg": 4.5, "chebyshev": 3}
_TRADED_BLOCKS = 2  # for each thread: its rows of the other ranks' blocks, and one on its way back
_BAND_COPIES = {"cg": 1, "chebyshev": 0}  # that an eigensolver needs beside the bands themselves


def estimate_memory(plan: Plan, ranks: int = 1) -> float:
    """Peak bytes on one rank."""
    mpi, ranks = _MPI_BYTES * (ranks > 1), max(ranks // plan.teams, 1)
    kept, passing = (size / (ranks if plan.spreads_fields else 1) for size in _field_bytes(plan))
    if plan.settings.dft.dispersion != "none":  # which every rank works out whole
        passing = max(passing, _DISPERSION_BYTES * len(plan.system) ** 2)
    if plan.method == "orbital-free":
        return PROGRAM_BYTES + plan.orbital_sets * kept + passing
    orbitals, solving = (_recombined_bytes if plan.method == "recombined" else _fragment_bytes)(plan, ranks)
    return PROGRAM_BYTES + mpi + plan.orbital_sets * (kept + orbitals) + max(passing, solving, _phase_bytes(plan))


def _phase_bytes(plan: Plan) -> float:
    """Of the dense matrices for the cell's dipole, which ranks do not share."""
    has_states = plan.method == "conventional" or (plan.method == "recombined" and plan.solver == "whole")
    has_phase = has_states and any(plan.grid.periodic) and not any(plan.settings.dft.sampled_axes)
    return _PHASE_BYTES * max(plan.full_bands) ** 2 if has_phase and allows_dense_phase(plan) else 0


def _field_bytes(plan: Plan) -> tuple[float, float]:
    """Of the densities and potentials of the whole grid: kept, and in passing."""
    grid, spins, fine = plan.grid, plan.spins, plan.xc_grid.size
    padded = grid.size * 2 ** grid.periodic.count(False)
    history = 2 * min(plan.settings.scf.history, _SCF_ITERATIONS) + plan.dynamics * (plan.extrapolation + 2)
    kinds = 1 + plan.functional.uses_tau  # of density
    kept = grid.size * (kinds * spins * (history + 8) + 4) + padded / 2 + kinds * fine * (1 + spins)
    if plan.method == "orbital-free":
        kept += 4 * padded
    exchange_correlation = fine * spins * (4 + kinds if plan.functional.uses_gradient else 2)
    return 8 * kept, 8 * max(exchange_correlation, 3 * padded)


def _value_bytes(plan: Plan) -> tuple[int, int]:
    """Of one orbital value: summed over the channels, and in the widest."""
    sizes = [plan.dtype_at(channel.kpoint).itemsize for channel in plan.reduction.solved.values()]
    return sum(sizes), max(sizes)


def _held_of_band_matrix(bands: float, ranks: int) -> float:
    """The rows of a matrix between the bands that a rank holds: its share, or a panel of them that passes by."""
    return max(bands / ranks, min(bands, PRODUCT_PANEL) / 2)


def _solving_bytes(plan: Plan, points: int, bands: float, jobs: int, team: int) -> float:
    """What the eigensolver needs in passing, on a rank with so many boxes like this. `team` ranks share their rows."""
    threads, widest = thread_count(), _value_bytes(plan)[1]
    at_once = min(threads, jobs) if 2 * jobs > threads else 1
    width = block_width(plan.dtype_at(plan.channels[-1].kpoint))
    blocks = width * min(threads / at_once, -(-bands // width))
    solver = plan.eigensolver_for(STEP_WITH_WIDE_GAP) if plan.dynamics else plan.eigensolver
    copies = max(_BAND_COPIES[solver] * bands, min(bands, STRIP_COLUMNS)) / team
    if team > 1:
        copies += _TRADED_BLOCKS * blocks
    iterating = copies + (_BLOCKS_PER_THREAD[solver] + plan.functional.uses_tau) * blocks
    # The start is from the atomic orbitals, which are up to twice as many as the bands.
    starting = 1.6 * bands / team + 2 * blocks
    dense = 15 * widest * bands * _held_of_band_matrix(bands, team)
    return at_once * (points * widest * max(iterating, starting) + dense)


def _fragment_bytes(plan: Plan, ranks: int) -> tuple[float, float]:
    """Of conventional, plain and lean DC: kept, and in passing."""
    points, bands = plan.partition.box_shapes.prod(axis=1).tolist(), plan.domain_bands.tolist()
    channels, (all_channels, _) = len(plan.reduction.solved), _value_bytes(plan)
    owners = min(ranks, len(points) if len(points) > 1 else channels)
    # The ranks that share a channel of an undivided system each hold some of its rows.
    team = ranks // owners if len(points) == 1 else 1
    copies = 1.0
    if plan.dynamics and (steps := plan.extrapolation) > 1:
        copies += _copies_for(steps)
    copies /= team
    if plan.functional.is_hybrid:  # every rank holds the compressed exchange operator, and builds it from all bands
        copies, team = copies + 1, 1
    values = sum(
        size * (copies * count + _PROJECTOR_TABLES / channels) for size, count in zip(points, bands, strict=True)
    )
    kept = values * all_channels / owners
    if plan.method == "lean":
        kept += 8 * sum(points) * plan.spins * (2 * min(plan.settings.scf.history, _SCF_ITERATIONS) + 8) / owners
    passing = _solving_bytes(plan, max(points), max(bands), len(points) * channels // owners, team)
    return kept, 1.5 * passing if plan.functional.is_hybrid else passing


def _copies_for(steps: int) -> float:
    """Of the orbitals or a basis: the newest step in full, and 16-bit changes."""
    return 1 + (steps - 1) / 2


def _folded_projector_values(plan: Plan) -> float:
    """In the tables of all domains, each of which has the points of a sphere that its functions reach."""
    grid, counts = plan.grid, np.array(plan.partition.counts)
    overlaps = np.minimum(2 * plan.partition.primary_buffer * counts / (grid.plane_spacings * grid.shape), 1)
    values = 0.0
    for element, atoms in Counter(plan.system.symbols).items():
        for site in plan.sites.on(plan.system.symbols.index(element)):
            functions = site.projectors.functions
            values += atoms * values_per_point(len(functions)) * 4 * np.pi / 3 * functions.cutoff**3 / grid.dv
    return values * float(np.prod(1 + overlaps * (counts > 1)))


def _recombined_bytes(plan: Plan, ranks: int) -> tuple[float, float]:
    """Kept, and in passing."""
    grid, counts, domains = plan.grid, plan.partition.counts, len(plan.partition)
    model = model_of(plan)
    holders = ranks if ranks <= domains else 1  # among which an untiled run spreads its states and H
    each, bands, ranks = model.functions_per_domain(counts), plan.starting_bands(None), min(ranks, domains)
    with_neighbours, threads = min(1, 4 / ranks), min(thread_count(), domains)
    blocks = domains * each**2 * model.neighbours(counts)
    most_domains, core = -(-domains // ranks), grid.size / domains
    doubled = min(1, _PLANES_IN_FLIGHT / counts[0]) if ranks == 1 else 1
    at_most = max(each, float(plan.domain_bands.mean()))  # a new basis has yet to shed functions
    kept = most_domains * (core * (1 + doubled) * at_most + _folded_projector_values(plan) / domains)
    borders = (ranks > 1) * _BORDERS_PER_AXIS * sum(count > 1 for count in counts) * each
    passing = threads * core * (_ENRICHMENT_COPIES * (each + PROBES) + borders)
    if plan.solver == "whole":
        states = domains * each * bands
        kept += states * (with_neighbours if holders > 1 else 1) + 2 * blocks / holders
        passing = max(passing, 3 * states / holders + 50 * bands * _held_of_band_matrix(bands, holders))
    elif plan.solver == "localised":
        kept += model.localised(counts).memory / np.float32().itemsize * with_neighbours
    else:
        size = each * model.domains_around_tile(counts, plan.tiling.counts)
        kept += 3 * blocks * with_neighbours + KEPT_OF_TILE * size**2 * max(len(plan.tiling) / ranks, 1)
        passing = max(passing, _TILE_COPIES * size**2 * min(threads, 4))
    if plan.dynamics:
        steps, coefficients = plan.extrapolation, domains * each * (bands if plan.solver == "whole" else each)
        kept += (_copies_for(steps) * grid.size * each + steps * coefficients) / ranks
    all_channels, widest = _value_bytes(plan)
    return all_channels * kept, widest * passing


def checkpoint_bytes(plan: Plan) -> float:
    """The densities, and the orbitals or the basis with its states; in dynamics, those of the past steps too."""
    return plan.teams * plan.orbital_sets * _saved_bytes(plan)


def _saved_bytes(plan: Plan) -> float:
    steps, counts = plan.extrapolation if plan.dynamics else 1, plan.partition.counts
    fields = 8 * (1 + plan.functional.uses_tau) * plan.spins * plan.grid.size * (1 + plan.dynamics * steps)
    if plan.method == "orbital-free":
        return fields
    if plan.method != "recombined":
        values = float(plan.partition.box_shapes.prod(axis=1) @ plan.domain_bands)
        return fields + _value_bytes(plan)[0] * values * (1 + plan.dynamics * (steps + 1) / 2)
    model = model_of(plan)
    each = model.functions_per_domain(counts)
    columns = {"whole": plan.starting_bands(None), "tiles": each}.get(plan.solver) or model.states_on_domain(counts)
    values = _copies_for(steps) * plan.grid.size + (steps + plan.dynamics) * len(plan.partition) * columns
    return fields + _value_bytes(plan)[0] * each * values


def peak_memory() -> float:
    """The most bytes that this process has held."""
    # Linux's getrusage would count the parent's peak too.
    with suppress(OSError, IndexError):
        return 1024 * float(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    return float(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024))
