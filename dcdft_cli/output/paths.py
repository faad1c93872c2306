"""The report and the figure of a path."""

from pathlib import Path

import numpy as np
from ase.utils.forcecurve import fit_raw
from matplotlib.figure import Figure

from dcdft.base.arrays import Tree
from dcdft.base.units import BOHR, FORCE, HARTREE
from dcdft.io.files import reporting_write_errors
from dcdft.model.surface import Point
from dcdft_cli.output.report import table


def format_path(results: Tree) -> list[str]:
    title = "Path " + ("converged" if results["converged"] else "NOT CONVERGED")
    if "energies" not in results:
        return [title]
    energies = np.array(results["energies"])
    rows = {
        "steps": f"{results['steps']}",
        "largest force": f"{results['max_force']:.5f} eV/A" if "max_force" in results else "",
        "barrier": f"{results['barrier']:.4f} eV",
        "reverse barrier": f"{results['reverse_barrier']:.4f} eV",
    }
    images = [
        f"{number:7d}{distance:14.3f}{energy:18.6f}{energy - energies[0]:17.4f}"
        for number, (distance, energy) in enumerate(zip(results["distances"], energies, strict=True))
    ]
    return [f"{title}\n{table(rows)}", "\n".join(["  image  distance (A)  free energy (eV)  from first (eV)", *images])]


def plot_path(points: list[Point], path: Path) -> None:
    """The curve is cubic between the images, with the slopes that their forces give."""
    fit = fit_raw(
        [point.energy * HARTREE for point in points],
        [point.forces * FORCE for point in points],
        [point.positions * BOHR for point in points],
    )
    figure = Figure((6.4, 4.0), layout="constrained")
    axes = figure.subplots()
    axes.plot(fit.fit_path, fit.fit_energies, "C0-", fit.path, fit.energies, "C0o")
    axes.set(xlabel="distance along the path [Å]", ylabel="energy [eV]", title=f"barrier {max(fit.energies):.3f} eV")
    with reporting_write_errors(path):
        figure.savefig(path, dpi=150)
