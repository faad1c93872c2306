"""ABINIT's format 8, as ONCVPSP writes it."""

import numpy as np

from dcdft.base.arrays import Array
from dcdft.base.text import parse_number, parse_numbers
from dcdft.model.elements import parse_element
from dcdft.pseudo.made_for import from_abinit_code
from dcdft.pseudo.model import RADII, Pseudopotential, UnsupportedKind, coulomb_tail, resample


def _rows(text: str) -> list[list[str]]:
    """The words of each line after the title."""
    return [line.split() for line in text.lstrip().splitlines()[1:] if line.strip()]


def is_abinit(text: str) -> bool:
    return any("zatom" in line or "pspcod" in line for line in text.lstrip().splitlines()[1:4])


def element_of(text: str) -> str:
    return parse_element(str(round(parse_number(_rows(text)[0][0]))))[0]


def parse(text: str, origin: str) -> Pseudopotential:
    rows = _rows(text)
    valence = parse_number(rows[0][1])
    code, functional, highest, local_momentum, points = (int(word) for word in rows[1][:5])
    if code != 8:
        raise UnsupportedKind("a PAW data set" if code in (7, 17) else f"in ABINIT's format {code}, not 8")
    if int(rows[4][0].strip(",")) in (2, 3):
        raise UnsupportedKind("a spin-orbit (fully relativistic) pseudopotential")
    counts = [int(word) for word in rows[3][: highest + 1]]
    position = 5

    def table(skip: int) -> Array:
        """The next block, as (columns, points), without its running index."""
        nonlocal position
        block = rows[position + skip : position + skip + points]
        position += skip + points
        if len(block) < points or block[-1][0] != str(points):
            raise ValueError(f"a table of {points} rows is cut short")
        return parse_numbers(" ".join(word for row in block for word in row)).reshape(points, -1).T[1:]

    momenta: list[int] = []
    energies: list[float] = []
    projectors: list[Array] = []
    local = None
    for ell, count in enumerate(counts):
        if ell == local_momentum:
            local = table(1)
        elif count:
            energies += [parse_number(word) for word in rows[position][1 : count + 1]]
            radii, *columns = table(1)
            projectors += [resample(radii, column, power=1) for column in columns[:count]]
            momenta += [ell] * count
    if local is None:
        local = table(1)
    has_core = parse_number(rows[2][1]) > 0
    return Pseudopotential(
        element=element_of(text),
        valence=valence,
        functional=from_abinit_code(functional),
        local=resample(local[0], local[1], beyond=coulomb_tail(valence)),
        momenta=np.array(momenta, int),
        projectors=np.array(projectors).reshape(-1, len(RADII)),
        coupling=np.diag(energies),
        core_density=resample(local[0], table(0)[1]) / (4 * np.pi) if has_core else np.zeros_like(RADII),
        origin=origin,
    )
