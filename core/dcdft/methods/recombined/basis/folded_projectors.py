"""Atom-centred functions between folded domains. Each reaches several cores, which share their overlaps with it."""

import numpy as np

from dcdft.base.arrays import Array
from dcdft.methods.ownership import Halo, Ownership
from dcdft.methods.recombined.basis.folding import Folding
from dcdft.terms.ions import Ions
from dcdft.terms.projectors import Projectors


class FoldedProjectors:
    """The functions β of the ions' sites, at one geometry. Making them is collective."""

    def __init__(self, folding: Folding, ownership: Ownership, ions: Ions, kpoint: Array, dtype: np.dtype) -> None:
        reach = 2 * ions.sites.reach / ions.grid.plane_spacings
        in_reach = {i: folding.around(i, reach) for i in ownership.mine}
        self._ownership, self._halo = ownership, Halo(ownership, (j for near in in_reach.values() for j in near))
        self.on = ownership.each(lambda i: Projectors(folding.patch(i).box.on(ions.grid), ions, kpoint, dtype))
        rows = self._halo({i: projectors.rows for i, projectors in self.on.items()})
        self.shared = {i: _shared_rows(rows, i, in_reach[i]) for i in ownership.mine}

    def overlaps(self, functions: dict[int, Array]) -> dict[int, Array]:
        """⟨β|φ⟩ (projectors, functions), for this rank's domains and those in their reach. Collective."""
        return self._halo(self._ownership.each(lambda i: self.on[i].overlaps(functions[i])))

    def projections(self, i: int, overlaps: dict[int, Array], coefficients: dict[int, Array]) -> Array:
        """⟨β|ψ⟩ for the projectors that reach domain i, from ψ's coefficients on some domains."""
        count = next(iter(coefficients.values())).shape[1]
        result = np.zeros((len(self.on[i].rows), count), overlaps[i].dtype)
        for j, (here, there) in self.shared[i].items():
            if j in coefficients:
                result[here] += overlaps[j][there] @ coefficients[j]
        return result


def _shared_rows(rows: dict[int, Array], i: int, others: list[int]) -> dict[int, tuple[Array, Array]]:
    """For each domain that some projector of domain i reaches too: where those projectors are in the two lists."""
    theirs, firsts = np.concatenate([rows[j] for j in others]), np.cumsum([0, *(len(rows[j]) for j in others)])
    places = np.searchsorted(rows[i], theirs)
    common = np.flatnonzero(np.append(rows[i], -1)[places] == theirs)
    cuts, found = np.searchsorted(common, firsts).tolist(), {}
    for j, first, start, stop in zip(others, firsts.tolist(), cuts, cuts[1:], strict=False):
        if stop > start:
            found[j] = places[common[start:stop]].astype(np.int32), (common[start:stop] - first).astype(np.int32)
    return found
