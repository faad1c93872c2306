"""Levels along a path of k-points, in a converged potential."""

from dataclasses import replace

import numpy as np
from ase.cell import Cell

from dcdft.analysis.table import Table
from dcdft.base.arrays import Array
from dcdft.base.parallel.communicator import Communicator
from dcdft.base.units import BOHR, HARTREE
from dcdft.drivers.engine import make_solver
from dcdft.errors import ConvergenceError, InputError
from dcdft.model.occupations import Channel, Occupier
from dcdft.plan.choices import Plan
from dcdft.plan.division import as_recombined
from dcdft.terms.ions import Ions
from dcdft.terms.term import Potential


def levels_at(plan: Plan, ions: Ions, potential: Potential, kpoint: Array, count: int, comm: Communicator) -> Array:
    """The lowest levels in a potential of one spin. A divided system is recombined for this."""
    # Filling exactly the wanted bands makes every solver treat them all as important.
    occupier = Occupier("none", 1.0, (2.0 * count,))
    plan = replace(as_recombined(plan), channels=[Channel(0, kpoint, 2.0)], occupier=occupier)
    solver = make_solver(plan, ions, comm)
    for _ in range(40):
        if solver.solve(potential, 2e-4, 0.0).settled and (states := solver.states()):
            return states[0][0][:count]
    raise ConvergenceError(f"The bands at k = {kpoint.round(4).tolist()} did not converge. Ask for fewer bands.")


def band_structure(
    plan: Plan, ions: Ions, potential: Potential, fermi_level: float, path: str | None, points: int, count: int | None,
    comm: Communicator,
) -> Table:  # fmt: skip
    """Energies from the Fermi level (eV) along a path of ASE's special points, in the undivided periodic directions."""
    free = [periodic and n == 1 for periodic, n in zip(plan.grid.periodic, plan.partition.counts, strict=True)]
    if plan.functional.is_hybrid or plan.method == "orbital-free" or not any(free):
        raise InputError(
            "A band structure needs a Kohn-Sham LDA or GGA, and a periodic axis that is not divided into domains."
        )
    cell = Cell(plan.grid.cell * BOHR)
    try:
        route = cell.bandpath(path, points, pbc=free)
    except (KeyError, ValueError, RuntimeError) as error:
        known = ", ".join(cell.bandpath(npoints=0, pbc=free).special_points)
        raise InputError(f"--path {path}: not a path in this lattice. Its special points are {known}.") from error
    distances, places, labels = route.get_linear_kpoint_axis()
    count, columns = count or int(plan.electrons / 2) + 4, {"k": distances}
    for spin, suffix in enumerate([""] if plan.spins == 1 else ["_up", "_down"]):
        of_spin = Potential(potential.on_grid[spin, None], potential.on_sites[spin, None])
        levels = np.array([levels_at(plan, ions, of_spin, k.round(12), count, comm) for k in route.kpts])
        columns |= {f"band_{n}{suffix}": HARTREE * band - fermi_level for n, band in enumerate(levels.T, 1)}
    summary = {f"point_{n}_{label}": place for n, (label, place) in enumerate(zip(labels, places, strict=True), 1)}
    return Table(columns, summary, dict.fromkeys(columns, "eV") | dict.fromkeys(["k", *summary], "1/Å"))
