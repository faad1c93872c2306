"""A model of the two eigensolvers' run time, which chooses between them.

Times are nanoseconds on one core, for one band at one grid point; only their ratio matters. The counts are from
water, rutile, copper, graphene and silicon. The choice depends neither on the machine nor on the number of ranks.
"""

from dataclasses import dataclass

from dcdft.grids.grid import Grid
from dcdft.plan.band_counts import FEW_BANDS, MOST_CRYSTAL_BANDS

_APPLY, _SKEWED_APPLY = 2.4, 6.0  # H
_DESCENT_STEP = 10.0  # but for H: the preconditioner, and passes over memory
FLOP = 0.012


@dataclass(frozen=True)
class Effort:
    """What each solver does in one task. Flops are those of dense algebra, for each pair of bands."""

    filter_degree: float  # applications of H, times the spacing in bohr
    filter_flops: float
    descent_steps: float  # a pass's own work counts as one more
    descent_flops: float


WHOLE_SCF = Effort(filter_degree=80, filter_flops=56, descent_steps=32, descent_flops=150)
STEP_WITH_GAP = Effort(filter_degree=23, filter_flops=20, descent_steps=9, descent_flops=21)
# Without such a gap the descent needs many steps, and more still to keep a trajectory as reversible as the filter does.
STEP_WITHOUT_GAP = Effort(filter_degree=23, filter_flops=20, descent_steps=28, descent_flops=90)


def faster_eigensolver(grid: Grid, bands: int, effort: Effort, at_kpoints: bool = False) -> str:
    """The value of scf.eigensolver that "auto" stands for."""
    if bands <= FEW_BANDS:  # a filter needs many empty bands between the filled ones and its edge
        return "cg"
    if at_kpoints and effort is WHOLE_SCF and all(grid.periodic) and bands <= MOST_CRYSTAL_BANDS:
        return "cg"  # its form for small crystals is three times as fast as the filter, even in silicon
    times = solver_times(effort, bands, float(grid.spacings.min()), grid.orthogonal)
    return min(times, key=times.__getitem__)


def solver_times(effort: Effort, bands: float, spacing: float, orthogonal: bool) -> dict[str, float]:
    apply = _APPLY if orthogonal else _SKEWED_APPLY
    return {
        "chebyshev": effort.filter_degree / spacing * apply + effort.filter_flops * FLOP * bands,
        "cg": effort.descent_steps * (apply + _DESCENT_STEP) + effort.descent_flops * FLOP * bands,
    }
