"""Levels along a path of k-points, in a converged potential."""

from dataclasses import replace

import numpy as np
from ase.cell import Cell
from ase.dft.kpoints import parse_path_string

from dcdft.analysis.fermi_levels import SPIN_SUFFIXES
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

_EMPTY_BANDS = 4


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


def _route(cell: Cell, path: str | None, points: int, free: list[bool]) -> tuple[Array, Array, dict[str, float]]:
    """The k-points, their distances along the path (1/Å), and those of the special points, which are all included."""
    usual = cell.bandpath(npoints=0, pbc=free)
    sections, special = parse_path_string(usual.path if path is None else path), usual.special_points
    if not all(sections) or any(name not in special for section in sections for name in section):
        raise InputError(f"--path {path}: not a path in this lattice. Its special points are {', '.join(special)}.")
    names = [name for section in sections for name in section]
    corners, jumps = np.array([special[name] for name in names]), np.cumsum(list(map(len, sections)))[:-1] - 1
    lengths = 2 * np.pi * np.linalg.norm(np.diff(corners, axis=0) @ cell.reciprocal(), axis=1)
    lengths[jumps] = 0
    intervals = np.ones(len(lengths), int)
    for _ in range(points - len(names) if lengths.any() else 0):
        intervals[np.argmax(lengths / intervals)] += 1
    ends = np.column_stack([corners, np.r_[0, lengths.cumsum()]])
    segments = (np.linspace(ends[n], ends[n + 1], count, endpoint=False) for n, count in enumerate(intervals))
    route, labels = np.vstack([*segments, ends[-1]]), list[tuple[str, float]]()
    for number, name in enumerate(names):
        labels.append((f"{labels.pop()[0]},{name}" if number - 1 in jumps else name, ends[number, 3]))
    return route[:, :3], route[:, 3], {f"point_{n}_{name}": place for n, (name, place) in enumerate(labels, 1)}


def band_structure(
    plan: Plan, ions: Ions, potential: Potential, fermi_levels: dict[str, float], magnetization: float,
    path: str | None, points: int, count: int | None, comm: Communicator,
) -> Table:  # fmt: skip
    """Energies from `fermi_level` (eV) along a path of ASE's special points, in the undivided periodic directions.

    Without a `count`, there are so many bands that the highest of each spin is empty all along the path.
    """
    free = [periodic and n == 1 for periodic, n in zip(plan.grid.periodic, plan.partition.counts, strict=True)]
    if plan.functional.is_hybrid or plan.method == "orbital-free" or not any(free):
        raise InputError(
            "A band structure needs a Kohn-Sham LDA or GGA, and a periodic axis that is not divided into domains."
        )
    kpoints, distances, places = _route(Cell(plan.grid.cell * BOHR), path, points, free)
    zero, suffixes = fermi_levels["fermi_level"], SPIN_SUFFIXES[plan.spins]
    by_spin = [Potential(potential.on_grid[spin, None], potential.on_sites[spin, None]) for spin in range(plan.spins)]
    filled_to = np.array([fermi_levels.get(f"fermi_level{suffix}", zero) for suffix in suffixes])
    bands = count or int((plan.electrons + abs(magnetization)) / 2 + 0.01) + _EMPTY_BANDS
    while True:
        levels = HARTREE * np.array(
            [[levels_at(plan, ions, of_spin, k.round(12), bands, comm) for k in kpoints] for of_spin in by_spin]
        )
        if count or levels.shape[2] < bands or (levels[:, :, -1].min(axis=1) > filled_to).all():
            break
        bands += max(_EMPTY_BANDS, bands // 10)
    columns = {"k": distances}
    for suffix, of_spin in zip(suffixes, levels, strict=True):
        columns |= {f"band_{n}{suffix}": band - zero for n, band in enumerate(of_spin.T, 1)}
    units = dict.fromkeys([*columns, *fermi_levels], "eV") | dict.fromkeys(["k", *places], "1/Å")
    return Table(columns, places | fermi_levels, units)
