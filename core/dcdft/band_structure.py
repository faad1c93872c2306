"""Levels along a path of k-points, in a converged potential."""

from dataclasses import replace

import numpy as np
from ase.cell import Cell

from dcdft.analysis.table import Table
from dcdft.arrays import Array
from dcdft.engine import make_solver
from dcdft.errors import ConvergenceError, InputError
from dcdft.parallel.communicator import Communicator
from dcdft.plan import Plan
from dcdft.planning import as_recombined
from dcdft.scf.occupations import Channel, Occupier
from dcdft.terms.ions import Ions
from dcdft.units import BOHR, HARTREE


def levels_at(plan: Plan, ions: Ions, potential: Array, kpoint: Array, count: int, comm: Communicator) -> Array:
    """The lowest levels in one spin's potential (nx, ny, nz). A divided system is recombined for this."""
    # Filling exactly the wanted bands makes every solver treat them all as important.
    occupier = Occupier("none", 1.0, (2.0 * count,))
    plan = replace(as_recombined(plan), channels=[Channel(0, kpoint, 2.0)], occupier=occupier)
    solver = make_solver(plan, ions, comm)
    for _ in range(40):
        if solver.solve(potential[None], 2e-4, 0.0).settled and (states := solver.states()):
            return states[0][0][:count]
    raise ConvergenceError(f"The bands at k = {kpoint.round(4).tolist()} did not converge. Ask for fewer bands.")


def band_structure(
    plan: Plan, ions: Ions, potential: Array, fermi_level: float, path: str | None, points: int, count: int | None,
    comm: Communicator,
) -> Table:  # fmt: skip
    """Energies from the Fermi level (eV) along a path of ASE's special points, in the undivided periodic directions."""
    free = [periodic and n == 1 for periodic, n in zip(plan.grid.periodic, plan.partition.counts, strict=True)]
    if plan.xc == "pbe0" or plan.method == "orbital-free" or not any(free):
        raise InputError(
            "A band structure needs Kohn-Sham LDA or PBE, and a periodic axis that is not divided into domains."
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
        levels = np.array([levels_at(plan, ions, potential[spin], k.round(12), count, comm) for k in route.kpts])
        columns |= {f"band_{n}{suffix}": HARTREE * band - fermi_level for n, band in enumerate(levels.T, 1)}
    summary = {f"point_{n}_{label}": place for n, (label, place) in enumerate(zip(labels, places, strict=True), 1)}
    return Table(columns, summary, dict.fromkeys(columns, "eV") | dict.fromkeys(["k", *summary], "1/Å"))
