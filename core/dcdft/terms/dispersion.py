"""Grimme's D3 correction, from the simple-dftd3 library: J. Chem. Phys. 132, 154104 (2010)."""

from functools import cached_property
from importlib.util import find_spec
from typing import Any

import numpy as np
from ase.data import atomic_numbers

from dcdft.base.arrays import Array
from dcdft.base.parallel.communicator import SERIAL, Communicator
from dcdft.errors import InputError
from dcdft.model.forces import Forces
from dcdft.terms.term import Contribution, Density, Problem, Term
from dcdft.xc.functionals import BY_SHORT_NAME, Functional

_BEYOND_REACH = 200.0  # bohr; the library's longest cutoff is 60


def _isolated(positions: Array, cell: Array, periodic: tuple[bool, ...]) -> tuple[Array, Array]:
    """Positions and cell, with the atoms in the middle of each open axis, and that axis made very long.

    The library wraps atoms into the cell along open axes too, which would tear a slab that lies across a face.
    """
    fractions, cell = np.linalg.solve(cell.T, positions.T).T, cell.copy()
    for axis in np.flatnonzero(np.logical_not(periodic)):
        low, high = fractions[:, axis].min(), fractions[:, axis].max()
        stretch = high - low + _BEYOND_REACH / np.linalg.norm(cell[axis])
        positions = positions + (stretch - low - high) / 2 * cell[axis]
        cell[axis] *= stretch
    return positions, cell


def _damping(kind: str, parameters: str) -> Any:
    from dftd3.interface import RationalDampingParam, ZeroDampingParam

    return (RationalDampingParam if kind == "d3-bj" else ZeroDampingParam)(method=parameters, atm=False)


def _has_parameters(kind: str, functional: Functional) -> bool:
    """Some functionals have them for only one kind of damping."""
    try:
        return functional.d3_name is not None and _damping(kind, functional.d3_name) is not None
    except RuntimeError:
        return False


def dispersion(
    kind: str, parameters: str, symbols: tuple[str, ...], positions: Array, cell: Array, periodic: tuple[bool, ...],
    comm: Communicator = SERIAL,
) -> tuple[float, Forces]:  # fmt: skip
    """The two-body energy and its forces. `parameters` is the library's name for a functional. Collective.

    The ranks share out the pairs, but each still holds the library's tables for all of them.
    """
    from dftd3.interface import DispersionModel

    numbers = np.array([atomic_numbers[symbol] for symbol in symbols])
    model = DispersionModel(numbers, *_isolated(positions, cell, periodic), np.array(periodic))
    if not hasattr(model, "set_work_partition"):  # older releases of the library
        comm = SERIAL
    elif comm.size > 1:
        model.set_work_partition(comm.rank, comm.size)
    found = model.get_dispersion(_damping(kind, parameters), grad=True)
    return comm.total(float(found["energy"])), Forces(-found["gradient"], -found["virial"]).summed(comm)


class Dispersion(Term):
    name = "dispersion"

    @classmethod
    def is_used(cls, problem: Problem) -> bool:
        if problem.settings.dft.dispersion == "none":
            return False
        if find_spec("dftd3") is None:
            raise InputError("dft.dispersion needs the dftd3 package. Install dcdft with its 'd3' extra.")
        kind = problem.settings.dft.dispersion
        if not _has_parameters(kind, problem.functional):
            others = ", ".join(name for name, other in BY_SHORT_NAME.items() if _has_parameters(kind, other))
            raise InputError(
                f"dft.dispersion: {kind.upper()} has no parameters for {problem.functional.name.upper()}. "
                f"Set dft.xc to one of: {others}."
            )
        return True

    @cached_property
    def _energy_and_forces(self) -> tuple[float, Forces]:
        problem, grid = self.problem, self.ions.grid
        assert problem.functional.d3_name is not None
        model = problem.settings.dft.dispersion, problem.functional.d3_name
        return dispersion(*model, problem.system.symbols, self.ions.positions, grid.cell, grid.periodic, grid.mesh.comm)

    def evaluate(self, density: Density) -> Contribution:
        return Contribution(self._energy_and_forces[0])

    def forces(self, density: Density, contribution: Contribution, virial: bool) -> Forces:
        return self._energy_and_forces[1]
