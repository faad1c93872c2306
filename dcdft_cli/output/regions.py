"""What a report adds for an embedded system."""

from pathlib import Path

import numpy as np

from dcdft.analysis.table import Table
from dcdft.base.arrays import Tree
from dcdft.base.units import BOHR
from dcdft.model.neighbours import shortest_images
from dcdft.plan.choices import Plan
from dcdft_cli.output.report import table


def describe_regions(plan: Plan, results: Tree, report: str, folder: Path | None) -> tuple[Tree, str]:
    """Adds the largest force and displacement in each region. Plots them in `folder`."""
    assert plan.embedding is not None
    whole, quantum = plan.whole, np.isin(np.arange(len(plan.whole)), plan.embedding.indices)
    columns = {"force": np.linalg.norm(results["forces"], axis=1)}
    if "positions" in results:
        columns["displacement"] = np.linalg.norm(results["positions"] - whole.positions * BOHR, axis=1)
    regions = {
        name: {f"max_{key}": float(values[marks].max()) for key, values in columns.items()}
        for name, marks in (("quantum", quantum), ("classical", ~quantum))
    }
    rows = {f"{name} {key[4:]}": f"{value:.4f}" for name, found in regions.items() for key, value in found.items()}
    match = {name.replace("_", " "): f"{value:.4f}" for name, value in results.get("matching", {}).items()}
    if folder:
        from dcdft_cli.output.plots import plot_table

        offsets = shortest_images(whole.positions - plan.system.positions.mean(axis=0), whole.cell, whole.periodic)
        shells, shell_of = np.unique((np.linalg.norm(offsets, axis=1) * BOHR).round(1), return_inverse=True)
        largest = {name: np.zeros(len(shells)) for name in columns}
        for name, values in columns.items():
            np.maximum.at(largest[name], shell_of, values)
        units = {"distance": "Å", "force": "eV/Å", "displacement": "Å"}
        plot_table(Table({"distance": shells} | largest, units=units), folder / "regions.png")
    text = f"{report}\n\nHost crystal (A, GPa)\n{table(match)}\n\nLargest in each region (eV/A, A)\n{table(rows)}"
    return results | {"regions": regions, "quantum_atoms": (plan.embedding.indices + 1).tolist()}, text
