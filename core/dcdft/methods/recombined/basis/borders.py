"""Work on domains that needs parts of their neighbours' functions, which other ranks may hold.

Those parts are several times a domain's own size. So a rank gets them for only a few of its domains at a time.
"""

from collections.abc import Callable, Mapping, Sequence
from itertools import chain
from math import ceil

import numpy as np

from dcdft.base.arrays import Array
from dcdft.base.parallel.threads import parallel_map, thread_count
from dcdft.methods.ownership import Ownership, Value
from dcdft.methods.recombined.basis.folding import Link, Portion, Zone

_MOST_ROUNDS = 8  # neighbouring ranks wait for each other in every round
_FEWEST_AT_ONCE = 16  # domains for each thread of a lone rank, as threads wait for each other too

Border = Zone | Link | Portion
Beyond = Callable[[Border], Array]  # gives border.seen(the functions of border.other)


def each_with_borders(
    ownership: Ownership,
    functions_of: Callable[[int], Array],
    borders: Mapping[int, Sequence[Border]],
    work: Callable[[int, Beyond], Value],
    release: Callable[[int], object] | None = None,
) -> dict[int, Value]:
    """work(domain, beyond) for the keys of `borders`, which lists what each may ask for, once. Collective.

    functions_of(domain) gives (nx, ny, nz, count), for this rank's domains. release(domain) is called once nothing
    more will be asked of that domain.
    """
    comm, mine = ownership.comm, set(ownership.mine)
    received: dict[Border, Array] = {}

    def beyond(border: Border) -> Array:
        return received.pop(border) if border in received else border.seen(functions_of(border.other))

    def packed(border: Border) -> Array:
        return np.ascontiguousarray(beyond(border))

    batches = _batches(list(borders), ownership)
    wanted: dict[int, list[list[Border]]] = {}  # by their owner, and by round
    for number, batch in enumerate(batches):
        for border in (border for i in batch for border in borders[i] if border.other not in mine):
            wanted.setdefault(ownership.owners[border.other], [[] for _ in batches])[number].append(border)
    asked = comm.deliver(wanted)

    def fetch(number: int) -> None:
        outgoing = {rank: parallel_map(packed, rounds[number]) for rank, rounds in asked.items() if rounds[number]}
        for rank, parts in comm.swap(outgoing, (rank for rank, rounds in wanted.items() if rounds[number])).items():
            received.update(zip(wanted[rank][number], parts, strict=True))

    last_use = {i: number for number, batch in enumerate(batches) for i in batch}
    for number, batch in enumerate(batches if release else []):
        for border in chain(*(borders[i] for i in batch), *(rounds[number] for rounds in asked.values())):
            if border.other in last_use:
                last_use[border.other] = max(last_use[border.other], number)
    results: dict[int, Value] = {}
    for number, batch in enumerate(batches):
        fetch(number)
        results |= ownership.each(lambda i: work(i, beyond), batch)
        received.clear()
        if release:
            for i in (i for i, last in last_use.items() if last == number):
                release(i)
    return results


def _batches(domains: list[int], ownership: Ownership) -> list[list[int]]:
    """As many on every rank, and of a size that keeps all threads busy."""
    most, threads = (int(ownership.comm.largest(count)) for count in (len(domains), thread_count()))
    size = threads * max(ceil(most / (threads * _MOST_ROUNDS)), _FEWEST_AT_ONCE if ownership.comm.size == 1 else 1)
    return [domains[first : first + size] for first in range(0, most, size)]
