"""Symmetry operations, from a CIF's list or from the name of its space group. They act on fractional coordinates."""

import re
from collections.abc import Iterable

import gemmi
import numpy as np

from dcdft.base.arrays import Array

_ICSD_ORIGINS = {"S": "1", "Z": "2"}
_SETTING = re.compile(r"(.*?)\s*(?::\s*([12HR])|\s(HR|[HR])|([SZ])|\(?origin(?: choice)? ([12])\)?)", re.I)


def _matrices(operations: Iterable[gemmi.Op]) -> Array:
    """(operations, 3, 4): each a rotation beside its translation."""
    return np.array([operation.float_seitz() for operation in operations])[:, :3]


def _as_set(operations: Array) -> set[bytes]:
    whole = np.rint(operations * gemmi.Op.DEN).astype(int)
    whole[..., 3] %= gemmi.Op.DEN
    return {operation.tobytes() for operation in whole.reshape(-1, 3, 4)}


def listed_operations(triplets: list[str]) -> Array:
    """From entries such as "-x, 1/2+y, z". Raises ValueError."""
    parsed = []
    for triplet in triplets:
        try:
            parsed.append(gemmi.Op(triplet))
        except (RuntimeError, ValueError):
            raise ValueError(f"'{triplet}' is not a symmetry operation") from None
    operations = _matrices(parsed)
    products = operations[:, None, :, :3] @ operations
    products[..., 3] += operations[:, None, :, 3]
    if not _as_set(products) <= _as_set(operations):
        raise ValueError(f"the {len(triplets)} symmetry operations are not a group, so some are missing or wrong")
    return operations


def hall_operations(symbol: str) -> Array | None:
    try:
        return _in_table_order(gemmi.symops_from_hall(symbol.replace("_", " ")))
    except (RuntimeError, ValueError):
        return None


def named_settings(name: str, origin: str) -> dict[str, Array]:
    """The operations of each setting that a Hermann-Mauguin symbol or a number may stand for, by its full name."""
    name = re.sub(r"(?<=\d)_|(?<=\d)\((\d)\)", r"\1", name).replace("_", " ").strip()
    if suffix := _SETTING.fullmatch(name):
        name, origin = suffix[1], next(filter(None, suffix.groups()[1:]))[0]
    origin = _ICSD_ORIGINS.get(origin.upper(), origin.upper())
    words = name.split()
    # A full symbol, such as P 21/n 21/m 21/a or P 63/m 2/m 2/c, names axes that the short one leaves out.
    shortened = (" ".join(words[:kept] + [word.split("/")[-1] for word in words[kept:]]) for kept in (4, 2, 1))
    group = next(filter(None, map(_find, shortened)), None)
    if group is None:
        return {}
    settings = [other for other in gemmi.spacegroup_table_itb() if other.hm == group.hm] or [group]
    settings = [setting for setting in settings if setting.ext == origin] or settings
    return {setting.xhm(): _in_table_order(setting.operations()) for setting in settings}


def _find(name: str) -> gemmi.SpaceGroup | None:
    return gemmi.find_spacegroup_by_name(name) if name.strip("0") else None


def _in_table_order(group: gemmi.GroupOps) -> Array:
    """In ASE's order where it has this setting, so that atoms are numbered as ASE and its viewers number them."""
    from ase.spacegroup import Spacegroup
    from ase.spacegroup.spacegroup import SpacegroupNotFoundError

    operations, known = _matrices(group), gemmi.find_spacegroup_by_ops(group)
    for setting in (1, 2) if known else ():
        try:
            theirs = np.array([np.column_stack(pair) for pair in Spacegroup(known.number, setting).get_symop()])
        except SpacegroupNotFoundError:
            break
        if _as_set(theirs) == _as_set(operations):
            return theirs
    return operations


def suits_cell(operations: Array, cell: Array) -> bool:
    """Whether the rotations keep lengths: Rᵀ G R = G, for the metric G."""
    metric, rotations = cell @ cell.T, operations[:, :, :3]
    scale = np.sqrt(np.outer(np.diag(metric), np.diag(metric)))
    return bool((abs(np.swapaxes(rotations, 1, 2) @ metric @ rotations - metric) < 0.03 * scale).all())
