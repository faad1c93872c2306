"""The first localised states, at linear cost: columns of a rough density matrix, chosen by pivoting.

The density matrix comes from trace-correcting purification: Niklasson, Phys. Rev. B 66, 155115 (2002). For its
columns, compare Damle, Lin and Ying, J. Chem. Theory Comput. 11, 1463 (2015).
"""

import numpy as np

from dcdft.base.arrays import Array
from dcdft.base.parallel.threads import parallel_map
from dcdft.methods.recombined.localised.gauge import NotLocalised, orthonormalised, tidied
from dcdft.methods.recombined.localised.pattern import Ball
from dcdft.methods.recombined.localised.space import Space
from dcdft.methods.recombined.localised.sparse import Sparse, combination
from dcdft.plan.partition import Partition

_ROUGH_CORES = 2.01  # the reach of the rough density matrix
_MOST_PURIFICATIONS = 80
_NEARLY_PURE = 0.1  # Tr[K - K²] per state, from which it falls in every two steps until the truncation stops it
_PURE = 2e-3
_TIDYINGS = 3
_THRESHOLDS = 0.7 * 0.75 ** np.arange(9)  # of the occupations that are taken in each pass


def first_states(space: Space, hamiltonian: Sparse, count: int, bounds: tuple[float, float]) -> Sparse:
    """`bounds` lie just beyond the Hamiltonian's spectrum."""
    pattern = Ball(space.partition, space.ownership, _ROUGH_CORES * space.partition.longest_core)
    bottom, top = bounds
    density = _purified(space.on_pattern(hamiltonian, pattern).shifted(-top) * (1 / (bottom - top)), count)
    states = density.times(space.block_diagonal(_pivots(space, density, count)), space.reach)
    for _ in range(_TIDYINGS):
        states = tidied(space, orthonormalised(space, states))
    return states


def _purified(density: Sparse, count: int) -> Sparse:
    """From a matrix whose eigenvalues lie between 0 and 1, in the order of the occupations."""
    impurities = [np.inf, np.inf]
    for _ in range(_MOST_PURIFICATIONS):
        trace, of_square = density.trace(), density.dot(density)
        impurity = (trace - of_square) / count
        if abs(impurity) < _PURE or impurities[-2] < abs(impurity) < _NEARLY_PURE:
            break
        impurities.append(abs(impurity) if abs(trace - count) < _NEARLY_PURE * count else np.inf)
        square = density.symmetric_times(density, density.pattern)
        density = (
            square
            if abs(of_square - count) < abs(2 * trace - of_square - count)
            else combination((2, -1), (density, square))
        )
    return density


def _colours(partition: Partition, domains: list[int]) -> Array:
    """Domains that touch have different ones."""
    counts, places = np.array(partition.counts), np.transpose(np.unravel_index(domains, partition.counts))
    return np.where((places == counts - 1) & (counts % 2 == 1) & (counts > 1), 2, places % 2) @ [1, 3, 9]


def _pivots(space: Space, density: Sparse, count: int) -> list[Array]:
    """For each of this rank's domains, combinations (functions, some) whose columns together span the states.

    In turn, domains take the fullest natural orbitals of what the earlier ones have left of the density matrix.
    """
    ownership, rest = space.ownership, density * 1.0
    colours, pivots = _colours(space.partition, ownership.mine), [np.zeros((n, 0)) for n in density.rows.heights]
    in_use = np.flatnonzero(ownership.comm.sum(np.bincount(colours, minlength=27)))
    for threshold in _THRESHOLDS:
        for colour in in_use:
            rows = np.flatnonzero(colours == colour).tolist()
            spectra = ownership.team.broadcast(parallel_map(lambda row: np.linalg.eigh(rest.own_block(row)), rows))
            chosen = _fullest(space, [values for values, _ in spectra], threshold, count)
            taken = [each[:, :0] for each in pivots]
            for row, (values, vectors), marks in zip(rows, spectra, chosen, strict=True):
                taken[row] = vectors[:, marks] / np.sqrt(values[marks])
                pivots[row] = np.hstack([pivots[row], vectors[:, marks]])
            columns = rest.times(space.block_diagonal(taken), rest.pattern)
            count -= int(columns.column_sizes.sum())
            if not count:
                return pivots
            rest.add_product(columns * -1, columns.transposed())
    raise NotLocalised("no localised states could be found to start from")


def _fullest(space: Space, occupations: list[Array], threshold: float, most: int) -> list[Array]:
    """Marks those above a threshold, but at most so many on all ranks together."""
    comm, values = space.ownership.comm, np.concatenate([[], *occupations])
    marks, counted = values > threshold, bool(space.ownership.owned)
    if comm.total(counted * marks.sum()) > most:
        parts = comm.gather_all(values[marks] if counted else values[:0])
        ranking = np.argsort(np.argsort(-np.concatenate(parts), kind="stable"))
        mine = ranking[sum(map(len, parts[: comm.rank])) :][: len(parts[comm.rank])]
        marks[marks] = space.ownership.team.broadcast(mine < most)
    return np.split(marks, np.cumsum([len(each) for each in occupations], dtype=int))[:-1]
