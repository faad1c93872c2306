"""How the ranks share many geometries of one system: in teams, each of which solves one geometry at a time."""

from dataclasses import replace

from dcdft.base.parallel.limits import machine_memory
from dcdft.plan.choices import Plan
from dcdft.plan.memory import estimate_memory

_SCALING = 0.8  # n ranks solve one geometry about n^0.8 times as fast as one rank


def in_teams(plan: Plan, geometries: int, keeps_each: bool, ranks: int, ranks_here: int) -> Plan:
    """With the fastest number of teams that fits in memory, or else one.

    `keeps_each` says that every geometry keeps its own orbitals. `ranks_here` of the ranks share this machine.
    """
    available = 1e9 * plan.settings.run.memory if plan.settings.run.memory else machine_memory()

    def turns(teams: int) -> int:
        return -(-geometries // teams)

    def shared(teams: int) -> Plan:
        return replace(plan, teams=teams, orbital_sets=turns(teams) if keeps_each else 1)

    by_speed = sorted(range(1, min(geometries, ranks) + 1), key=lambda n: turns(n) / (ranks // n) ** _SCALING)
    fitting = (each for each in map(shared, by_speed) if ranks_here * estimate_memory(each, ranks) <= available)
    return next(fitting, shared(1))
