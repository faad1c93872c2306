"""What solving tile by tile does to the energy and the forces, from a few tiles that are solved again.

Each sample gets a wider buffer, in one direction or in all. The changes are scaled up to all tiles and directions:
the energy's in proportion, and the forces' as independent errors.
"""

from dataclasses import dataclass

import numpy as np

from dcdft.base.arrays import Shape
from dcdft.methods.ownership import Halo
from dcdft.methods.recombined.tiles.channel import TiledChannel, summed_over
from dcdft.methods.recombined.tiles.density_matrix import SummedDensityMatrix, add_blocks
from dcdft.methods.recombined.tiles.tile import Blocks
from dcdft.plan.tiles import Tiling

_SAMPLES = 6  # a multiple of any number of axes
_FIRST_SAMPLE = 0.382  # of the way to the next; irrational, so that a crystal's samples are not all alike


@dataclass(frozen=True, eq=False)
class SampledChange:
    """The narrow buffers' results less the wide ones', for one channel and per unit of its weight."""

    energy: float  # at a fixed number of electrons
    density_matrix: SummedDensityMatrix
    scale: float  # all tiles and directions, over the sampled ones


def _samples(channel: TiledChannel) -> tuple[dict[Shape, Tiling], float]:
    """This rank's samples with their wider tilings, and the scale. They are even in electrons, so none is vacuum."""
    tiling, widenings, comm = channel.tiling, channel.tiling.trial_widenings(), channel.ownership.comm
    electrons = np.zeros(tiling.counts)
    for place, states, shares in zip(channel.domains_of, channel.groups, channel.shares(), strict=True):
        electrons[place] = abs(shares @ states.occupations)
    electrons = comm.sum(electrons).ravel()
    running = np.cumsum(electrons)
    picks = np.unique(np.searchsorted(running, running[-1] * (np.arange(_SAMPLES) + _FIRST_SAMPLE) / _SAMPLES))
    samples = {}
    for number, pick in enumerate(picks):
        place = tuple(map(int, np.unravel_index(pick, tiling.counts)))
        if widenings and channel.ownership.owned and place in channel.domains_of:
            samples[place] = widenings[number % len(widenings)]
    return samples, len(widenings) * float(running[-1] / max(electrons[picks].sum(), 1e-30))


def sampled_change(channel: TiledChannel, fermi_level: float) -> SampledChange:
    """At a fixed potential and Fermi level. Collective."""
    samples, scale = _samples(channel)
    reached = (j for place, wider in samples.items() for j in wider.surroundings(place))
    near, changes = channel.fetch(Halo(channel.ownership, reached)), {}

    def change(place: Shape) -> Blocks:
        narrow, wide = (channel.solve_tile(near, tiling, place) for tiling in (channel.tiling, samples[place]))
        filling = channel.occupier, fermi_level
        changes[place] = narrow.grand_potential(*filling) - wide.grand_potential(*filling)
        blocks = narrow.density_matrix(*filling)
        add_blocks(blocks, wide.density_matrix(*filling), sign=-1)
        return blocks

    matrix = SummedDensityMatrix(channel.ownership, summed_over(change, list(samples)))
    return SampledChange(channel.ownership.comm.total(sum(changes[place] for place in samples)), matrix, scale)
