"""A meta-GGA's operator ½{μ, T} between folded functions, and the kinetic energy at each point, t = Re ψ* Tψ.

Along the axes on which a term of T acts, both functions are unfolded, and one is differentiated. Along the others the
operator is local, and so joins mirror points in zones, as a potential does.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from itertools import product

import numpy as np
from numpy.typing import DTypeLike
from scipy import sparse

from dcdft.base.arrays import Array
from dcdft.grids.kinetic import Separable, apply_term
from dcdft.grids.stencils import along_axis
from dcdft.methods.recombined.basis.folding import FoldedAxis, Folding, Portion


def planes_in_reach(folding: Folding, i: int) -> list[Array]:
    """Along each axis, those of domain i's support, and as many more as T reaches."""
    reach = folding.partition.grid.order // 2
    return [_widened(axis, place, reach) for axis, place in zip(folding.axes, folding.patch(i).place, strict=True)]


def _widened(axis: FoldedAxis, place: int, reach: int) -> Array:
    planes, total = np.add.outer(axis.support(place), np.arange(-reach, reach + 1)), axis.faces[-1]
    return np.unique(planes % total if axis.periodic else planes.clip(0, total - 1))


@dataclass(frozen=True, eq=False)
class _Factor:
    """Along one axis, how a core meets the one at `place`. It has either matrices and `planes`, or `weights`."""

    place: int
    here: range  # the planes of each core that take part
    there: range
    left: Array | None = None  # from those planes to the ones on which the two meet
    right: Array | None = None
    planes: Array | None = None  # where these lie among the planes in reach
    weights: Array | None = None  # (zone planes, planes in reach), as in a Zone


def _as_slice(planes: range, first: int = 0) -> slice:
    return slice(planes.start - first, planes.stop - first if planes.stop >= first else None, planes.step)


def _local_factors(axis: FoldedAxis, place: int, reach: int) -> list[_Factor]:
    in_reach, sizes, factors = _widened(axis, place, reach), np.diff(axis.faces), []
    for other, _, here, there, on_support in axis.zones(place):
        weights = np.zeros((len(on_support), len(in_reach)))
        weights[:, np.searchsorted(in_reach, axis.support(place))] = on_support
        factors.append(_Factor(other, range(sizes[place])[here], range(sizes[other])[there], weights=weights))
    return factors


def _differentiating_factors(
    axis: FoldedAxis, place: int, reach: int, operator: sparse.sparray, acts_here: bool, dtype: DTypeLike
) -> list[_Factor]:
    def unfolding(core: int, differentiates: bool) -> sparse.csr_array:
        matrix = axis.matrix[axis.cores[core]].T
        return sparse.csr_array(operator @ matrix if differentiates else matrix)

    def trimmed(rows: sparse.csr_array) -> tuple[range, Array]:
        used = range(rows.indices.min(), rows.indices.max() + 1)
        return used, np.ascontiguousarray(rows.toarray()[:, _as_slice(used)], dtype)

    in_reach, mine, factors = _widened(axis, place, reach), unfolding(place, acts_here), []
    for other in axis.around(place, reach):
        theirs = unfolding(other, not acts_here)
        if len(shared := np.flatnonzero(np.diff(mine.indptr) * np.diff(theirs.indptr))):
            (here, left), (there, right) = trimmed(mine[shared]), trimmed(theirs[shared])
            factors.append(_Factor(other, here, there, left, right, np.searchsorted(in_reach, shared)))
    return factors


class Meeting:
    """One summand ⟨left f|μ|right g⟩ of ⟨f|μT|g⟩, or of ⟨Tf|μ|g⟩ if T `acts_here`, for f and g on two cores."""

    def __init__(self, factors: tuple[_Factor, ...], acts_here: bool, firsts: list[int]) -> None:
        """`firsts` are the first planes of the other core that are at hand."""
        self.acts_here, self._here = acts_here, tuple(_as_slice(each.here) for each in factors)
        self._there = tuple(_as_slice(each.there, first) for each, first in zip(factors, firsts, strict=True))
        self._left = {a: each.left for a, each in enumerate(factors) if each.left is not None}
        self._right = {a: each.right for a, each in enumerate(factors) if each.right is not None}
        self.zones = tuple((a, each) for a, each in enumerate(factors) if each.weights is not None)
        self.planes = np.ix_(*(np.arange(len(each.here)) if each.planes is None else each.planes for each in factors))

    def left(self, values: Array) -> Array:
        """From this core's (nx, ny, nz, columns)."""
        return apply_term(self._left, np.ascontiguousarray(values[self._here]))

    def right(self, seen: Array) -> Array:
        """From the Portion of the other core."""
        return apply_term(self._right, np.ascontiguousarray(seen[self._there]))

    def add_adjoint(self, values: Array, out: Array) -> None:
        """out += left† values."""
        out[self._here] += apply_term({axis: matrix.conj().T for axis, matrix in self._left.items()}, values)


class Meetings:
    """For a sum of separable terms: by domain, the Portion of each core that is joined to it, and their meetings."""

    def __init__(self, folding: Folding, terms: list[Separable], dtype: DTypeLike, domains: list[int]) -> None:
        reach = folding.partition.grid.order // 2
        local = cache(lambda a, place: _local_factors(folding.axes[a], place, reach))

        @cache
        def factors(term: int, acts_here: bool, a: int, place: int) -> list[_Factor]:
            if a not in terms[term]:
                return local(a, place)
            return _differentiating_factors(folding.axes[a], place, reach, terms[term][a], acts_here, dtype)

        def of_domain(i: int) -> Iterator[tuple[Portion, list[Meeting]]]:
            by_core: dict[int, list[tuple[tuple[_Factor, ...], bool]]] = {}
            for term, acts_here in product(range(len(terms)), (False, True)):
                for choice in product(*(factors(term, acts_here, *at) for at in enumerate(folding.patch(i).place))):
                    other = folding.partition.index(tuple(each.place for each in choice))
                    by_core.setdefault(other, []).append((choice, acts_here))
            for other, found in by_core.items():
                needed = [[plane for choice, _ in found for plane in choice[a].there] for a in range(3)]
                part = Portion(other, tuple(slice(min(planes), max(planes) + 1) for planes in needed))
                yield part, [Meeting(*each, list(map(min, needed))) for each in found]

        self.of = {i: dict(of_domain(i)) for i in domains}

    def fields(self, i: int, mu: Array, precision: DTypeLike) -> dict[Meeting, Array]:
        """What each of domain i's meetings sees of a field on its planes in reach."""

        @cache
        def folded(zones: tuple[tuple[int, _Factor], ...]) -> Array:
            if not zones:
                return mu
            axis, factor = zones[-1]
            assert factor.weights is not None
            return along_axis(factor.weights, folded(zones[:-1]), axis)

        meetings = (meeting for meetings in self.of[i].values() for meeting in meetings)
        fields = {meeting: folded(meeting.zones)[meeting.planes].astype(precision) for meeting in meetings}
        folded.cache_clear()  # it refers to itself, and so would linger
        return fields


def unfold_products(products: list[tuple[Meeting, Array]], shape: tuple[int, ...]) -> Array:
    """The transpose of `Meetings.fields`: a field of this shape, on a domain's planes in reach."""
    sums: dict[tuple[tuple[int, _Factor], ...], Array] = {}
    for meeting, values in products:
        if meeting.zones not in sums:
            folded = dict(enumerate(shape)) | {axis: len(factor.here) for axis, factor in meeting.zones}
            sums[meeting.zones] = np.zeros(tuple(folded.values()))
        sums[meeting.zones][meeting.planes] += values
    for count in (2, 1):
        for zones in [zones for zones in sums if len(zones) == count]:
            axis, factor = zones[-1]
            assert factor.weights is not None
            sums[zones[:-1]] = sums.get(zones[:-1], 0) + along_axis(factor.weights.T, sums.pop(zones), axis)
    return sums.get((), np.zeros(shape))
