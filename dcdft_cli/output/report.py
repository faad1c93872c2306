"""The text report."""

import numpy as np

from dcdft import __version__
from dcdft.base.arrays import Array, Tree
from dcdft.base.parallel.communicator import world
from dcdft.base.units import BOHR, HARTREE
from dcdft.plan.choices import Plan
from dcdft.plan.division import core_seconds_per_step
from dcdft.plan.memory import checkpoint_bytes
from dcdft.result import Result
from dcdft_cli.output.hubbard import format_occupations

_SHAPES = ("isolated", "wire", "slab", "periodic")
_DEBYE = 0.2081943  # e·Å


def describe_plan(plan: Plan, ranks: int, threads: int, memory: float) -> Tree:
    """What will run, in user units."""
    grid, partition, dft = plan.grid, plan.partition, plan.settings.dft
    return {
        "formula": plan.system.formula,
        "atoms": len(plan.system),
        "electrons": plan.electrons,
        "periodic": list(grid.periodic),
        "cell": (grid.cell * BOHR).tolist(),
        "xc": plan.functional.name,
        "hubbard": plan.settings.model_dump()["hubbard"],
        "classical_atoms": len(plan.whole) - len(plan.system),
        "coupling": plan.settings.embed.coupling if plan.embedding else None,
        "kinetic": dft.kinetic if plan.method == "orbital-free" else None,
        "accuracy": dft.accuracy,
        "smearing": dft.smearing,
        "smearing_width": plan.occupier.width * HARTREE,
        "spins": plan.spins,
        "kpoints": [channel.kpoint.tolist() for channel in plan.channels if channel.spin == 0],
        "kpoint_weights": [channel.weight * plan.spins / 2 for channel in plan.channels if channel.spin == 0],
        "kpoint_mesh": list(dft.mesh),
        "symmetry_operations": len(plan.reduction.operations),
        "solved_channels": len(plan.reduction.solved),
        "pseudopotentials": {element: pseudo.origin for element, pseudo in plan.pseudopotentials.items()},
        "grid": list(grid.shape),
        "spacing": (grid.spacings * BOHR).tolist(),
        "order": grid.order,
        "xc_grid": list(plan.xc_shape),
        "discretisation": plan.discretisation.to_dict(),
        "match": dft.match,
        "electric_field": list(dft.electric_field),
        "method": plan.method,
        "counts": list(partition.counts),
        "chosen_automatically": plan.settings.domains.counts is None,
        "buffer": partition.buffer * BOHR,
        "primary_buffer": partition.primary_buffer * BOHR,
        "solver": plan.solver if plan.method == "recombined" else None,
        "state_radius": plan.state_radius * BOHR if plan.solver == "localised" else None,
        "tiles": [1, 1, 1] if plan.solver == "localised" else list(plan.tiles),
        "tile_buffer": plan.tile_buffer * BOHR if plan.solver == "tiles" else None,
        "domain_grid": partition.box_shapes.max(axis=0).tolist(),
        "bands": [int(plan.domain_bands.min()), int(plan.domain_bands.max())],
        "eigensolver": None if plan.method == "orbital-free" else plan.eigensolver,
        "tolerance": plan.tolerance,
        "ranks": ranks,
        "threads": threads,
        "memory_per_rank": memory,
        "core_seconds_per_step": core_seconds_per_step(plan),
        "checkpoint_size": checkpoint_bytes(plan),
    }


def _by(values: list[int]) -> str:
    return " x ".join(map(str, values))


def table(rows: dict[str, str]) -> str:
    return "\n".join(f"  {name:<26}{value}" for name, value in rows.items() if value)


def format_plan(plan: Tree) -> str:
    smearing = "no smearing" if plan["smearing"] == "none" else f"{plan['smearing']} {plan['smearing_width']:.3g} eV"
    method, domains = plan["method"], int(np.prod(plan["counts"]))
    if domains > 1:
        method += f", {_by(plan['counts'])} domains of {_by(plan['domain_grid'])} points, buffer {plan['buffer']:.2f} A"
    if method == "orbital-free":
        smearing = plan["kinetic"]
    (fewest, most), operations = plan["bands"], plan["symmetry_operations"]
    rows = {
        "system": f"{plan['formula']}, {_SHAPES[sum(plan['periodic'])]}, {plan['electrons']:g} electrons",
        "embedded in": f"{plan['classical_atoms']} atoms, {plan['coupling']} coupling" if plan["coupling"] else "",
        "theory": f"{plan['xc'].upper()}, {smearing}{', spin' * (plan['spins'] - 1)}, {plan['accuracy']} accuracy",
        "Hubbard U": ", ".join(f"{name} {each['shell']} {each['u']:g} eV" for name, each in plan["hubbard"].items()),
        **{f"pseudopotential {element}": origin for element, origin in plan["pseudopotentials"].items()},
        "grid": f"{_by(plan['grid'])}, spacing {max(plan['spacing']):.3f} A, order {plan['order']}"
        + (", doubled for xc" if plan["xc_grid"] != plan["grid"] else ""),
        "matched to": plan["match"] or "",
        "electric field": f"{plan['electric_field']} V/A" if any(plan["electric_field"]) else "",
        "k-points": f"{len(plan['kpoints'])}, from a {_by(plan['kpoint_mesh'])} mesh"
        if len(plan["kpoints"]) > 1
        else "",
        "symmetry": f"{operations} operations leave {plan['solved_channels']} to solve" if operations > 1 else "",
        "method": method + (" (chosen automatically)" if plan["chosen_automatically"] else ""),
        "tiles": f"{_by(plan['tiles'])}, buffer {plan['tile_buffer']:.2f} A" if plan["tile_buffer"] else "",
        "localised states": f"radius {plan['state_radius']:.2f} A" if plan["state_radius"] else "",
        "bands": (f"{most}" if fewest == most else f"{fewest} to {most}") + (" per domain" if domains > 1 else ""),
        "ranks x threads": f"{plan['ranks']} x {plan['threads']}",
        "estimated memory": f"{plan['memory_per_rank'] / 1e9:.1f} GB per rank",
        "estimated checkpoint": f"{plan['checkpoint_size'] / 1e9:.2f} GB",
        "estimated time": f"{plan['core_seconds_per_step']:.2g} core-seconds per step, or for an SCF",
    }
    if method == "orbital-free":
        rows |= {"method": method, "bands": ""}
    return f"dcdft {__version__}\n{table(rows)}"


def _by_atom(symbols: tuple[str, ...], values: Array, decimals: int) -> str:
    """A line for each row of (atoms, columns), and one for their sum. Only the first rank writes a report."""
    if world().rank > 0:
        return ""
    labels = [f"{i:>7} {symbol:<3}" for i, symbol in enumerate(symbols, 1)] + [f"{'net':>7}    "]
    rows = ("".join(f"{x:13.{decimals}f}" for x in row) for row in [*values, values.sum(axis=0)])
    return "\n".join(label + row for label, row in zip(labels, rows, strict=True))


def format_forces(symbols: tuple[str, ...], forces: Array) -> str:
    return "Forces (eV/A)\n" + _by_atom(symbols, forces, 6)


def format_atoms(symbols: tuple[str, ...], results: Tree) -> list[str]:
    """The paragraphs on whichever of the work function, dipole, charges and moments the results have, and forces."""
    parts = []
    if "work_functions" in results:
        rows = zip(("lower face", "upper face"), results["work_functions"], strict=True)
        parts.append("Work function (eV)\n" + table({face: f"{value:16.4f}" for face, value in rows}))
    if "dipole" in results:
        components = "".join(f"{x:13.6f}" for x in results["dipole"])
        size = np.linalg.norm(results["dipole"]) / _DEBYE
        parts.append(f"Dipole (e A), {size:.4f} debye in size\n{'':11}{components}")
    if "cell_dipole" in results:
        components = "".join(f"{x:13.6f}" for x in results["cell_dipole"])
        parts.append(f"Dipole of the cell (e A), up to whole cell vectors\n{'':11}{components}")
    if columns := [results[key] for key in ("charges", "magnetic_moments") if key in results]:
        title = "Hirshfeld charges (e)" + " and moments (Bohr magnetons)" * (len(columns) - 1)
        parts.append(title + "\n" + _by_atom(symbols, np.transpose(columns), 4))
    return [*parts, format_forces(symbols, np.array(results["forces"]))]


def format_energies(energies: dict[str, float]) -> str:
    return "Energy (eV)\n" + table({name.replace("_", " "): f"{value:16.6f}" for name, value in energies.items()})


def format_timings(timings: dict[str, float]) -> str:
    return "Time (s)\n" + table({name: f"{seconds:16.2f}" for name, seconds in timings.items()})


def format_result(result: Result, symbols: tuple[str, ...]) -> str:
    outcome = "converged" if result.converged else "NOT CONVERGED"
    energies = result.energy_terms | {"free energy": result.free_energy}
    energies |= {"zero-width energy": result.zero_width_energy, "Fermi level": result.fermi_level}
    if result.fermi_levels is not None:
        spins = zip(("up", "down"), result.fermi_levels, strict=True)
        energies |= {f"Fermi level, spin {spin}": level for spin, level in spins if np.isfinite(level)}
    if result.gap is not None:
        energies["gap"] = result.gap
    parts = [
        f"SCF {outcome} after {result.iterations} iterations, residual {result.residual:.1e}",
        format_energies(energies),
    ]
    if result.dc_error is not None:
        in_forces = (
            "" if result.dc_force_error is None else f", and {1e3 * result.dc_force_error:.0f} meV/A in the forces"
        )
        parts.append(f"Estimated DC error {1e3 * result.dc_error:.2f} meV/atom{in_forces}")
    if result.magnetization is not None:
        parts.append(f"Magnetization {result.magnetization:.4f}")
    if "hubbard_occupations" in result.from_terms:
        parts.append(format_occupations(result.from_terms["hubbard_occupations"]))
    if result.stress is not None:
        parts.append(
            "Stress (eV/A^3)\n" + "\n".join(" " * 11 + "".join(f"{x:13.6f}" for x in row) for row in result.stress)
        )
    return "\n\n".join([*parts, *format_atoms(symbols, result.to_dict())])
