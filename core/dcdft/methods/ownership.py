"""Which ranks work on which domains or channels, and how they pass values that belong to a domain."""

import heapq
from collections.abc import Callable, Iterable
from typing import TypeVar

import numpy as np

from dcdft.base.arrays import Array, Shape
from dcdft.base.parallel.communicator import Communicator
from dcdft.base.parallel.mesh import arrangement
from dcdft.base.parallel.threads import parallel_map
from dcdft.plan.choices import Plan

Value = TypeVar("Value")
_UNEVEN_TILES = 1.25  # beyond this imbalance, it is better that two ranks solve the same tile
_TEAM_SCALING = 0.7  # a team of n ranks that shares one channel's bands is about n to this power times as fast as one


def assign_by_cost(places: Array, costs: Array, counts: Shape) -> Array:
    """The rank of each job at `places` (jobs, 3): slabs of near-equal cost, cut into rods, and those into blocks.

    `counts` is the number of ranks along each axis, so a rank's jobs lie near its block of the grid.
    """
    owners = np.zeros(len(costs), int)
    for axis, count in enumerate(counts):
        order = np.lexsort([*np.roll(places, -axis, axis=1).T[::-1], owners])
        for group in np.split(order, np.flatnonzero(np.diff(owners[order])) + 1):
            cost = costs[group] + 1e-9
            owners[group] = owners[group] * count + (count * (np.cumsum(cost) - cost / 2) / cost.sum()).astype(int)
    return owners


def team_sizes(costs: Array, ranks: int) -> Array:
    """Ranks for each job: one, and each further rank to the job that would take longest."""
    sizes = np.ones(len(costs), int)
    waiting = sorted(zip((-costs).tolist(), range(len(costs)), strict=True))
    for _ in range(ranks - len(costs)):
        job = waiting[0][1]
        sizes[job] += 1
        heapq.heapreplace(waiting, (-costs[job] / sizes[job], job))
    return sizes


class Ownership:
    """Each domain has an owner. With more ranks than domains, it leads a team that shares the domain's bands."""

    def __init__(self, plan: Plan, comm: Communicator) -> None:
        self.comm, partition, tiling, costs = comm, plan.partition, plan.tiling, plan.domain_costs
        if comm.size >= len(partition):
            sizes = team_sizes(costs, comm.size)
            teams = np.arange(len(partition)).repeat(sizes).tolist()
            owners, self.team, self.mine = np.cumsum(sizes) - sizes, comm.split(tuple(teams)), [teams[comm.rank]]
        else:
            by_tile = -(-len(tiling) // comm.size) * comm.size <= _UNEVEN_TILES * len(tiling)
            shape = tiling.counts if by_tile else partition.counts
            jobs = np.ravel_multi_index(tiling.tile_of(tuple(partition.places)) if by_tile else partition.places, shape)
            places = np.transpose(np.unravel_index(np.arange(np.prod(shape)), shape))
            owners = assign_by_cost(places, np.bincount(jobs, costs), arrangement(comm.size, plan.grid.shape))[jobs]
            self.team, self.mine = comm.split(tuple(range(comm.size))), np.flatnonzero(owners == comm.rank).tolist()
        self.owners: list[int] = owners.tolist()
        self.owned = self.mine if self.team.rank == 0 else []
        self.is_spread = len(set(self.owners)) == comm.size > 1  # whether several ranks each own some domain

    def each(self, function: Callable[[int], Value], domains: list[int] | None = None) -> dict[int, Value]:
        """function(domain), by default for those that this rank works on."""
        domains = self.mine if domains is None else domains
        return dict(zip(domains, parallel_map(function, domains), strict=True))

    def total(self, values: dict[int, float]) -> float:
        """The sum over all domains."""
        return self.comm.total(sum(values[i] for i in self.owned))

    def of_all(self, counts: dict[int, int]) -> Array:
        """A number for every domain, from those for this rank's."""
        everywhere = np.zeros(len(self.owners), int)
        everywhere[self.owned] = [counts[i] for i in self.owned]
        return self.comm.sum(everywhere)


class ChannelOwnership:
    """Deals out the k-points and spins of an undivided system to teams of ranks, each of which shares their bands."""

    def __init__(self, numbers: list[int], comm: Communicator, one_team: bool = False) -> None:
        def duration(teams: int) -> float:
            return -(-len(numbers) // teams) / (comm.size // teams) ** _TEAM_SCALING

        count = 1 if one_team else min(range(min(comm.size, len(numbers)), 0, -1), key=duration)
        team_of_rank = [rank * count // comm.size for rank in range(comm.size)]
        # Runs of channels, so that most have a neighbour to start from.
        team_of_channel = {number: place * count // len(numbers) for place, number in enumerate(numbers)}
        self.team = comm.split(tuple(team_of_rank))
        self.mine = [number for number, team in team_of_channel.items() if team == team_of_rank[comm.rank]]


class Halo:
    """Gives this rank the values of the domains that it `wants`, straight from their owners."""

    def __init__(self, ownership: Ownership, wants: Iterable[int]) -> None:
        self._comm = ownership.comm
        self._requests: dict[int, list[int]] = {}
        for i in sorted(set(wants)):
            self._requests.setdefault(ownership.owners[i], []).append(i)
        self._wanted = self._comm.deliver(self._requests)

    def __call__(self, values: dict[int, Value]) -> dict[int, Value]:
        outgoing = {rank: {i: values[i] for i in domains} for rank, domains in self._wanted.items()}
        received = self._comm.swap(outgoing, self._requests).values()
        return dict(sorted((item for part in received for item in part.items()), key=lambda item: item[0]))

    def arrays(self, values: dict[int, Array], empty_for: Callable[[int], Array]) -> dict[int, Array]:
        """A quicker call, for arrays whose shapes are known: empty_for(domain) gives one to fill."""
        me = self._comm.rank
        outgoing = [(rank, i) for rank, domains in self._wanted.items() if rank != me for i in domains]
        incoming = [(rank, i) for rank, domains in self._requests.items() if rank != me for i in domains]
        received = {i: empty_for(i) for _, i in incoming}
        self._comm.trade(
            [(rank, np.ascontiguousarray(values[i])) for rank, i in outgoing],
            [(rank, received[i]) for rank, i in incoming],
        )
        return received | {i: values[i] for i in self._requests.get(me, [])}
