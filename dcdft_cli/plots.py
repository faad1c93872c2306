"""Figures. They are drawn without a screen."""

from pathlib import Path

from matplotlib.figure import Figure

from dcdft.analysis.table import Table
from dcdft.arrays import Array
from dcdft.errors import InputError
from dcdft.io.files import write_error


def check_figure_path(path: Path) -> None:
    kinds = Figure().canvas.get_supported_filetypes()
    if path.suffix[1:].lower() not in kinds or not path.parent.is_dir():
        raise InputError(f"--plot {path}: name a .png, .pdf or .svg file in a folder that exists.")


def _save(figure: Figure, path: Path) -> None:
    try:
        figure.savefig(path, dpi=150)
    except OSError as error:
        raise write_error(path, error) from error


def plot_table(table: Table, path: Path, logarithmic: bool = False) -> None:
    """Every column against the first, with one panel per unit. A logarithmic plot shows magnitudes."""
    if not table.columns:
        raise InputError("--plot: this analysis gives single numbers, and no curve. Leave out --plot.")
    x, *names = table.columns
    panels: dict[str, list[str]] = {}
    for name in names:
        panels.setdefault(table.units.get(name, ""), []).append(name)
    figure = Figure((6.4, 1.4 + 2.6 * len(panels)), layout="constrained")
    for axes, (unit, group) in zip(
        figure.subplots(len(panels), sharex=True, squeeze=False)[:, 0], panels.items(), strict=True
    ):
        for name in group:
            if logarithmic:
                axes.semilogy(table.columns[x], abs(table.columns[name]), "o-", label=name)
            else:
                axes.plot(table.columns[x], table.columns[name], label=name)
        axes.set_ylabel(table.label(group[0]) if len(group) == 1 else unit)
        if 1 < len(group) < 8:
            axes.legend(frameon=False)
    axes.set_xlabel(table.label(x))
    _save(figure, path)


def plot_layers(positions: Array, energies: Array, ldos: Array, path: Path) -> None:
    """`ldos` is (energies, layers)."""
    figure = Figure((6.4, 4.4), layout="constrained")
    axes = figure.subplots()
    figure.colorbar(axes.pcolormesh(positions, energies, ldos, shading="nearest", cmap="magma"), label="states/eV")
    axes.set(xlabel="position [Å]", ylabel="energy - Fermi level [eV]")
    _save(figure, path)
