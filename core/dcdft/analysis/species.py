"""The molecules along a trajectory, with bonds that outlast their vibrations.

A bond forms or breaks in the frame in which it crosses its cutoff, but only if it then stays on that side for a
lifetime, or goes on to a length that leaves no doubt. So each frame is judged with the next few in view.
"""

from collections import Counter, deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from math import ceil

import numpy as np

from dcdft.analysis.bonds import BondRule, Cutoffs, molecules, pair_numbers
from dcdft.analysis.frames import peek
from dcdft.analysis.table import Table
from dcdft.analysis.timing import Clock, comment_number
from dcdft.base.arrays import Array
from dcdft.errors import warn
from dcdft.io.structure_files.frame import Frame

_SURELY_BONDED, _SURELY_BROKEN = 0.8, 1.3  # of the cutoff. The first is about a bond's length at rest.
_FRAMES_WITHOUT_TIMES = 5  # that stand for a lifetime


@dataclass(frozen=True, eq=False)
class _Pairs:
    """One frame's `pair_numbers`, within three distances."""

    tight: Array
    inside: Array
    near: Array

    @classmethod
    def of(cls, frame: Frame, rule: BondRule) -> "_Pairs":
        bonds, limits = rule.bonds(frame, _SURELY_BROKEN), (_SURELY_BONDED, 1, _SURELY_BROKEN)
        return cls(*(pair_numbers(bonds.only(bonds.stretches < limit), len(frame.symbols)) for limit in limits))


def hill_formula(counts: dict[str, int]) -> str:
    """In alphabetical order, but with carbon and hydrogen first if there is carbon."""
    present = sorted(element for element, count in counts.items() if count)
    if "C" in present:
        present.sort(key=lambda element: {"C": 0, "H": 1}.get(element, 2))
    return "".join(element + str(counts[element]) * (counts[element] > 1) for element in present)


def _first_bonds(window: Sequence[_Pairs]) -> Array:
    """Where the first frame leaves a doubt, most of the frames in view decide."""
    pairs, votes = np.unique(np.concatenate([each.inside for each in window]), return_counts=True)
    return np.union1d(window[0].tight, np.intersect1d(window[0].near, pairs[2 * votes > len(window)]))


def _next_bonds(bonded: Array, window: Sequence[_Pairs], is_full: bool) -> Array:
    """In the window's first frame. Near the trajectory's end, it is not full, and no change can prove its lifetime."""
    forming, breaking = np.setdiff1d(window[0].inside, bonded, True), bonded
    formed, broken = [], []
    for pairs in window:
        forming, breaking = forming[_among(forming, pairs.inside)], breaking[~_among(breaking, pairs.inside)]
        if not (len(forming) or len(breaking)):
            break
        formed.append(forming[_among(forming, pairs.tight)])
        broken.append(breaking[~_among(breaking, pairs.near)])
    if is_full:
        formed, broken = [*formed, forming], [*broken, breaking]
    return np.setdiff1d(np.concatenate([bonded, *formed]), np.concatenate([bonded[:0], *broken]))


def _among(pairs: Array, ascending: Array) -> Array:
    return np.searchsorted(ascending, pairs, "right") > np.searchsorted(ascending, pairs)


def _lasting_bonds(series: Iterable[_Pairs], in_view: int) -> Iterator[Array]:
    window, bonded = deque[_Pairs](), None
    for pairs in chain(series, [None]):
        if pairs:
            window.append(pairs)
        while len(window) >= (in_view if pairs else 1):
            bonded = _first_bonds(window) if bonded is None else _next_bonds(bonded, window, len(window) == in_view)
            yield bonded
            window.popleft()


def species_history(
    frames: Iterable[Frame], timestep: float | None, cutoffs: Cutoffs, lifetime: float, only: Sequence[str] = ()
) -> Table:
    """The count of each molecule in every frame, the commonest first. With `only`, other elements are not seen."""
    opening, frames = peek(frames, 2)
    rule, clock, atoms = BondRule(opening[0].symbols, cutoffs), Clock(timestep), len(opening[0].symbols)
    seen = rule.kinds_of(only or rule.elements, "--only")
    rule.keep_between(seen, seen)
    is_timed, in_view = bool(timestep or "time" in opening[0].info), _FRAMES_WITHOUT_TIMES
    if is_timed:
        list(clock.read(opening))
        frames, in_view = clock.read(frames), ceil(lifetime / (clock.step or np.inf) - 1e-6) + 1
    elif lifetime and len(opening) > 1:
        warn(f"The frames have no times, so a bond must last for {in_view} frames. Give --timestep to use --lifetime.")
    history, changes, before, is_seen = [], 0, None, np.isin(rule.kinds, seen)
    for bonded in _lasting_bonds((_Pairs.of(frame, rule) for frame in frames), in_view if lifetime else 1):
        if before is None or not np.array_equal(bonded, before):
            census = _census(rule.elements, rule.kinds[is_seen], molecules(bonded, atoms)[is_seen])
            changes += 0 if before is None else len(np.setxor1d(bonded, before, True))
        history.append(census)
        before = bonded
    totals = Counter[str]()
    for census in history:
        totals.update(census)
    numbers = np.arange(len(history))
    start = 0.0 if timestep or not is_timed else comment_number(opening[0], "time", 0, "")
    columns = {"time": (start + clock.step * numbers, "fs")} if is_timed else {"frame": (numbers, "")}
    for name, _ in totals.most_common():
        columns[name] = np.array([census.get(name, 0) for census in history]), "molecules"
    return Table.with_units(columns, bond_changes=(changes, ""), **rule.summary())


def _census(elements: list[str], kinds: Array, labels: Array) -> dict[str, int]:
    """From each atom's kind and molecule."""
    contents = np.zeros((labels.max() + 1, len(elements)), int)
    np.add.at(contents, (labels, kinds), 1)
    formulas, counts = np.unique(contents[contents.any(axis=1)], axis=0, return_counts=True)
    names = (hill_formula(dict(zip(elements, row, strict=True))) for row in formulas.tolist())
    return dict(zip(names, counts.tolist(), strict=True))
