"""Grimme's D3 correction, from the simple-dftd3 library: J. Chem. Phys. 132, 154104 (2010)."""

from importlib.util import find_spec

import numpy as np
from ase.data import atomic_numbers

from dcdft.arrays import Array
from dcdft.errors import InputError


def check_dispersion(kind: str, xc: str) -> None:
    if kind != "none" and find_spec("dftd3") is None:
        raise InputError("dft.dispersion needs the dftd3 package. Install dcdft with its 'd3' extra.")
    if kind != "none" and xc == "lda":
        raise InputError('dft.dispersion: D3 has no parameters for LDA. Use xc = "pbe" or "pbe0".')


def dispersion(
    kind: str, xc: str, symbols: tuple[str, ...], positions: Array, cell: Array, periodic: tuple[bool, ...]
) -> tuple[float, Array]:
    """The two-body energy, and the forces with -∂E/∂ε beneath them, (atoms + 3, 3)."""
    from dftd3.interface import DispersionModel, RationalDampingParam, ZeroDampingParam

    numbers = np.array([atomic_numbers[symbol] for symbol in symbols])
    damping = (RationalDampingParam if kind == "d3-bj" else ZeroDampingParam)(method=xc, atm=False)
    found = DispersionModel(numbers, positions, cell, np.array(periodic)).get_dispersion(damping, grad=True)
    return float(found["energy"]), -np.vstack([found["gradient"], found["virial"]])
