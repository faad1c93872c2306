"""Plain and lean divide-and-conquer DFT.

Shimojo, Kalia, Nakano and Vashishta, Phys. Rev. B 77, 085103 (2008);
Shimojo et al., J. Chem. Phys. 140, 18A529 (2014), for the boundary potential.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from dcdft.base.arrays import Array, Tree
from dcdft.base.parallel.communicator import Communicator
from dcdft.base.parallel.threads import parallel_map
from dcdft.methods.fragments.fragment import Fragment
from dcdft.methods.fragments.orbital_solver import OrbitalSolver
from dcdft.plan.choices import Plan
from dcdft.terms.ions import Ions

# Excess densities join the mixed vector scaled by this, so that many buffers do not outweigh the density.
_PRIVATE_SCALE = 0.3


class FragmentSolver(OrbitalSolver):
    """In lean DC, `private` holds the excess density ρ_α - ρ of each domain that this rank owns."""

    def __init__(self, plan: Plan, ions: Ions, comm: Communicator) -> None:
        super().__init__(plan, ions, comm)
        jobs = [(i, number) for i in self.ownership.mine for number in range(len(plan.channels))]
        self._hold(parallel_map(lambda job: Fragment.start(plan, ions, *job, self._team), jobs))
        self._lean, domains = plan.method == "lean", plan.partition.domains
        owned = self.ownership.owned if self._lean else []
        ends = np.cumsum([0] + [plan.spins * domains[i].box.grid.size for i in owned])
        self._private_slices = dict(zip(owned, map(slice, ends, ends[1:]), strict=True))
        self.private = np.zeros(ends[-1])

    def _private_part(self, values: Array, index: int) -> Array:
        shape = self.plan.partition.domains[index].box.grid.shape
        return values[self._private_slices[index]].reshape(self.plan.spins, *shape)

    def _potential(self, potential: Array, fragment: Fragment) -> Array:
        """The region's potential in the domain, plus v_bc = (ρ_α - ρ)/ξ."""
        local = super()._potential(potential, fragment)
        if self._lean:
            excess = self._private_part(self.private, fragment.index)[fragment.channel.spin] / _PRIVATE_SCALE
            local += self.plan.spins * excess / self.plan.settings.domains.xi
        return local

    def _new_private(self, in_boxes: dict[Fragment, Array], joined: Array) -> tuple[Array, float]:
        """Each ρ_α - ρ, and the electrons by which that differs from what was assumed."""
        if not self._lean:
            return self.private, 0.0
        in_region, private, error = self._region.fetch(joined), np.zeros_like(self.private), 0.0
        for fragment, density in in_boxes.items():
            domain, spin = fragment.domain, fragment.channel.spin
            excess, assumed = (self._private_part(values, fragment.index)[spin] for values in (private, self.private))
            excess[:] = _PRIVATE_SCALE * (density - in_region[spin][self._region.index(domain.box.planes)])
            error += (abs(excess - assumed) * domain.weight).sum()
        return private, self.ions.grid.dv * self.comm.total(error) / _PRIVATE_SCALE

    def states(self, thorough: bool = True) -> None:
        return None

    def save(self) -> Iterator[tuple[str, Tree | None]]:
        yield from super().save()
        for index in self._private_slices:
            parts = [self._private_part(values, index) for values in (self.private, *self._past_private)]
            yield f"domain_{index}", {"excess_densities": np.array(parts) / _PRIVATE_SCALE}

    def load(self, saved: Mapping[str, Any]) -> None:
        super().load(saved)
        for index in self._private_slices:
            for values, excess in zip(
                (self.private, *self._past_private), saved[f"domain_{index}"]["excess_densities"], strict=True
            ):
                self._private_part(values, index)[:] = _PRIVATE_SCALE * excess
