"""The network of a glass, in which bridges such as oxygen join formers such as silicon: its rings and its Qⁿ units."""

from collections.abc import Iterable, Sequence

import numpy as np

from dcdft.analysis.bonds import BondRule, Cutoffs
from dcdft.analysis.frames import peek
from dcdft.analysis.neighbourhoods import tally
from dcdft.analysis.rings import primitive_rings
from dcdft.analysis.structure import cell_of
from dcdft.analysis.table import Table
from dcdft.errors import InputError
from dcdft.io.structure_files.frame import Frame

_FORMERS, _BRIDGES = ("B", "Al", "Si", "P", "Ge", "As"), ("O", "S", "Se")
_ROLES = "free", "non_bridging", "bridging", "triclusters"  # of a bridge with 0, 1, 2 or more formers


def _network(rule: BondRule, formers: Sequence[str], bridges: Sequence[str]) -> tuple[list[int], list[int]] | None:
    """The kinds of both, if there are both. The rule is then left with only the bonds between them."""
    some = rule.kinds_of(formers or [e for e in _FORMERS if e in rule.elements and e not in bridges], "--formers")
    others = rule.kinds_of(bridges or [e for e in _BRIDGES if e in rule.elements and e not in formers], "--bridges")
    if set(some) & set(others):
        raise InputError("--formers and --bridges share an element. Name each in only one.")
    if not (some and others):
        if formers or bridges:
            raise InputError("a network needs two kinds of atoms. Name both, as in --formers Si --bridges O.")
        return None
    rule.keep_between(some, others)
    return some, others


def ring_statistics(
    frames: Iterable[Frame], cutoffs: Cutoffs, formers: Sequence[str], bridges: Sequence[str], largest: int | None
) -> Table:
    """Primitive rings per former, by the formers in them. Without a network, all bonds and all atoms count."""
    (first,), frames = peek(frames)
    rule = BondRule(first.symbols, cutoffs)
    network = _network(rule, formers, bridges)
    atoms_per_member, members = (2, rule.numbers[network[0]].sum()) if network else (1, len(rule.kinds))
    largest = largest or (12 if network else 8)
    totals, count = np.zeros(largest + 1), 0
    for frame in frames:
        bonds, (cell, periodic), count = rule.bonds(frame), cell_of(frame), count + 1
        dual = np.linalg.pinv(cell * np.array(periodic)[:, None])
        fractions = frame.positions @ dual % 1
        shifts = np.round(bonds.vectors @ dual - fractions[bonds.second] + fractions[bonds.first]).astype(int)
        totals += primitive_rings(bonds.first, bonds.second, shifts, atoms_per_member * largest)[::atoms_per_member]
    sizes = np.arange(2 if network else 3, largest + 1)
    in_cell = totals[sizes] / count
    summary = {"rings_in_cell": (in_cell.sum(), "")}
    if in_cell.any():
        summary["mean_size"] = sizes @ in_cell / in_cell.sum(), ""
    columns = {"size": (sizes, ""), "rings": (in_cell / members, "1/former" if network else "1/atom")}
    return Table.with_units(columns, **summary, **rule.summary())


def qn_units(frames: Iterable[Frame], cutoffs: Cutoffs, formers: Sequence[str], bridges: Sequence[str]) -> Table:
    """The share of each former's atoms that have n bridges to other formers, and the bridging element's roles."""
    (first,), frames = peek(frames)
    rule = BondRule(first.symbols, cutoffs)
    if not (network := _network(rule, formers, bridges)):
        raise InputError("has none of the usual networks. Name the elements, as in --formers Zn --bridges Cl.")
    kinds, is_bridge = rule.kinds, np.isin(rule.kinds, network[1])
    units, roles = np.zeros((len(rule.elements), 5), int), np.zeros(len(_ROLES))
    for frame in frames:
        bonds = rule.bonds(frame)
        partners = np.bincount(bonds.first, minlength=len(kinds))
        links = np.bincount(bonds.first[is_bridge[bonds.second] & (partners[bonds.second] > 1)], minlength=len(kinds))
        units = tally(units, kinds, links)
        roles += np.bincount(np.minimum(partners[is_bridge], len(_ROLES) - 1), minlength=len(_ROLES))
    n, shares = np.arange(units.shape[1]), {rule.elements[kind]: units[kind] / units[kind].sum() for kind in network[0]}
    summary = {f"mean_{name}": (values @ n, "") for name, values in shares.items()}
    summary |= {name: (share, "") for name, share in zip(_ROLES, roles / roles.sum(), strict=True)}
    columns = {"n": (n, "")} | {name: (values, "share") for name, values in shares.items()}
    return Table.with_units(columns, **summary, **rule.summary())
