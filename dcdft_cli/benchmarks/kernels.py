"""The inner loops, against what this machine's BLAS and memory can do. All on one core."""

import timeit
from collections.abc import Callable

import numpy as np

from dcdft.analysis.table import Table
from dcdft.base.parallel.communicator import SERIAL
from dcdft.base.parallel.threads import one_thread
from dcdft.drivers.engine import make_terms
from dcdft.linalg.blocks import empty_block, empty_like, weighted_squares
from dcdft.linalg.dense import combine, gram
from dcdft.linalg.lapack import lowest_eigenstates
from dcdft.plan.choices import Plan
from dcdft.scf.hamiltonian import Hamiltonian

_MATRIX = 1500
_STREAM = 2**25  # numbers: far more than a cache holds
_LARGEST_ARRAY = 5e7  # numbers


def _seconds(function: Callable[[], object]) -> float:
    """The best of several, after one call that compiles and fills the cache."""
    once = timeit.timeit(function, number=1)
    return min(timeit.repeat(function, number=1, repeat=int(np.clip(0.3 / once, 3, 50))))


def kernel_rates(plan: Plan) -> Table:
    """On the first domain's box. Operations and bytes are the fewest that each job needs."""
    rng, box, kpoint = np.random.default_rng(0), plan.partition.domains[0].box, np.zeros(3)
    dtype, points = plan.dtype_at(kpoint), box.grid.size
    terms = make_terms(plan, plan.system.positions)
    hamiltonian = Hamiltonian(box, terms.ions, kpoint, dtype, SERIAL)
    diagonal, projectors = hamiltonian.kinetic.diagonal(np.zeros(box.grid.shape)), hamiltonian.projectors
    bands = int(np.clip(plan.starting_bands(0), 16, max(_LARGEST_ARRAY / points, 16)))
    block, vectors = empty_block(points, dtype), rng.standard_normal((points, bands), dtype)
    block[:] = rng.standard_normal(block.shape)
    out, others, matrix = empty_like(block), vectors.copy(), rng.standard_normal((_MATRIX, _MATRIX), dtype)
    out.fill(0)
    stream, charge, weights = np.ones((2, _STREAM), dtype), rng.random(plan.grid.shape), np.ones(bands)
    table = projectors.table_size
    jobs: dict[str, tuple[Callable[[], object], float, float]] = {
        "blas": (lambda: matrix @ matrix, 2 * _MATRIX**3, 3 * matrix.nbytes),
        "memory": (lambda: np.add(stream[0], stream[1], out=stream[1]), _STREAM, 1.5 * stream.nbytes),
        "stencil": (
            lambda: hamiltonian.kinetic.apply(block, out, diagonal, 1.0, 0.0, 0.0),
            (4.5 * box.grid.order + 2) * block.size,
            2 * block.nbytes,
        ),
        "projectors": (
            lambda: projectors.apply(block, out, 1.0),
            4 * table * block.shape[1],
            3 * block.nbytes + table * dtype.itemsize,
        ),
        "overlaps": (lambda: gram(vectors, others), 2 * points * bands**2, 2 * vectors.nbytes),
        "rotation": (lambda: combine(vectors, np.eye(bands)), 2 * points * bands**2, 2 * vectors.nbytes),
        "density": (lambda: weighted_squares(vectors, weights), 3 * vectors.size, vectors.nbytes),
        "tile_solver": (lambda: lowest_eigenstates(matrix + matrix.T, _MATRIX // 4), 3 * _MATRIX**3, matrix.nbytes),
        "poisson": (lambda: terms.tools.poisson(charge), 5 * charge.size * np.log2(charge.size), 2 * charge.nbytes),
    }
    seconds = np.array(one_thread(lambda: [_seconds(function) for function, _, _ in jobs.values()]))
    speeds, flows = np.array([job[1:] for job in jobs.values()]).T / seconds / 1e9
    columns = {"kernel": np.array(list(jobs)), "time": 1e3 * seconds, "speed": speeds, "flow": flows}
    shares = {"of_blas": 100 * speeds / speeds[0], "of_memory": 100 * flows / flows[1]}
    units = {"time": "ms", "speed": "GFLOP/s", "flow": "GB/s", "of_blas": "%", "of_memory": "%"}
    return Table(columns | shares, {"points": points, "bands": bands}, units)
