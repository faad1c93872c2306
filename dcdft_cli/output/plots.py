"""Figures. They are drawn without a screen."""

from pathlib import Path

from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from dcdft.analysis.table import SplitDos, Table
from dcdft.base.arrays import Array
from dcdft.errors import InputError
from dcdft.io.files import write_error

_DEEPEST_SHOWN = -25.0  # eV; semicore levels lie far below, and would squeeze the rest
_LAST_PEAK = 0.3  # eV; room to show the highest level whole
_LONGEST_LEGEND = 20
_MOST_CURVES = 10  # of the commonest molecules
_COUNTED = "neighbours", "size", "n"  # abscissas that are whole numbers


def check_figure_path(path: Path) -> None:
    kinds = Figure().canvas.get_supported_filetypes()
    if path.suffix[1:].lower() not in kinds or not path.parent.is_dir():
        raise InputError(f"--plot {path}: name a .png, .pdf or .svg file in a folder that exists.")


def _save(figure: Figure, path: Path) -> None:
    try:
        figure.savefig(path, dpi=150)
    except OSError as error:
        raise write_error(path, error) from error


def plot_table(table: Table, path: Path, logarithmic: str = "") -> None:
    """Every column against the first, with one panel per unit. The axes that `logarithmic` names show magnitudes."""
    if not table.columns:
        raise InputError("--plot: this analysis gives single numbers, and no curve. Leave out --plot.")
    if isinstance(table, SplitDos):
        return _plot_split_dos(table, path)
    x, *names = table.columns
    panels: dict[str, list[str]] = {}
    for name in names:
        panels.setdefault(_panel_of(table, name), []).append(name)
    across = 1 + (len(panels) > 3)
    down, named = -(-len(panels) // across), table.columns[x].dtype.kind == "U"
    figure = Figure((3.2 + 3.2 * across, 1.4 + 2.6 * down), layout="constrained")
    for number, (unit, group) in enumerate(panels.items(), 1):
        axes = figure.add_subplot(down, across, number)
        if unit == "molecules":  # a reacting cluster goes through hundreds of formulas
            group = group[:_MOST_CURVES]
        elif len(group) > _MOST_CURVES and x not in ("k", "energy"):
            axes.set_prop_cycle(color=colormaps["tab20"](range(20)).tolist())
        if x in _COUNTED:
            _draw_bars(axes, table.columns[x], {name: table.columns[name] for name in group})
        for name in () if x in _COUNTED else group:
            values = abs(table.columns[name]) if "y" in logarithmic else table.columns[name]
            axes.plot(table.columns[x], values, "o" if named else "o-" if logarithmic else "-", label=name)
        axes.set(**{f"{axis}scale": "log" for axis in logarithmic})
        axes.set_ylabel(table.label(group[0]) if len(group) == 1 else unit)
        axes.tick_params("x", labelrotation=60 * named)
        if number > len(panels) - across:
            axes.set_xlabel(table.label(x))
        if x == "energy" or (x == "k" and unit == "eV"):
            _mark_spin_fermi_levels(axes, table, upright=x == "energy")
        if 1 < len(group) < 8:
            axes.legend(frameon=False)
        elif 1 < len(group) <= _LONGEST_LEGEND and x not in ("k", "energy"):
            axes.legend(frameon=False, fontsize="x-small", loc="upper left", bbox_to_anchor=(1, 1))
    _save(figure, path)


def _panel_of(table: Table, name: str) -> str:
    """Its unit, as a rule. Structure factors have none, but differ widely in size."""
    if next(iter(table.columns)) == "q":
        return name if name == "S_neutron" else "partial S" if "-" in name else "S"
    return table.units.get(name, "")


def _draw_bars(axes: Axes, counts: Array, columns: dict[str, Array]) -> None:
    """Side by side at each count."""
    width = 0.8 / len(columns)
    for number, (name, values) in enumerate(columns.items()):
        axes.bar(counts - 0.4 + (number + 0.5) * width, values, width, label=name)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))


def _mark_spin_fermi_levels(axes: Axes, table: Table, upright: bool) -> None:
    """With a fixed magnetization, each spin is filled to a level of its own."""
    for spin, style in ("up", "--"), ("down", "-."):
        if (level := table.summary.get(f"fermi_level_{spin}")) is not None:
            draw, place = axes.axvline if upright else axes.axhline, level - table.summary["fermi_level"]
            draw(place, color="0.3", linewidth=0.8, linestyle=style, label=f"Fermi level, {spin}")


def _plot_split_dos(table: SplitDos, path: Path) -> None:
    """The shells as lines over the shaded total. Spin down is drawn downwards."""
    signs = {"": 1} if "dos" in table.columns else {"_up": 1, "_down": -1}
    energies = table.columns["energy"]
    shown = (energies > _DEEPEST_SHOWN) & (energies < table.summary["complete_up_to"] + _LAST_PEAK)
    energies = energies[shown]
    figure = Figure((7.2, 4.4), layout="constrained")
    axes = figure.subplots()
    for suffix, sign in signs.items():
        curves = {name: sign * table.columns[name + suffix][shown] for name in ("dos", *table.shells)}
        in_legend = "" if sign > 0 else "_"  # matplotlib leaves out labels that start with an underscore
        axes.fill_between(energies, curves.pop("dos"), color="0.87", label=in_legend + "total")
        for number, (name, values) in enumerate(curves.items()):
            axes.plot(energies, values, f"C{number}", linewidth=1.1, label=in_legend + name.replace("_", " "))
    axes.axvline(0, color="0.4", linewidth=0.7, linestyle=":")
    _mark_spin_fermi_levels(axes, table, upright=True)
    axes.margins(x=0)
    axes.set(xlabel="energy - Fermi level [eV]", ylabel="states/eV" + " (spin down below zero)" * (len(signs) - 1))
    if len(table.shells) <= _LONGEST_LEGEND:
        figure.legend(loc="outside right upper", frameon=False, fontsize="small")
    _save(figure, path)


def plot_layers(positions: Array, energies: Array, ldos: Array, path: Path) -> None:
    """`ldos` is (energies, layers)."""
    figure = Figure((6.4, 4.4), layout="constrained")
    axes = figure.subplots()
    figure.colorbar(axes.pcolormesh(positions, energies, ldos, shading="nearest", cmap="magma"), label="states/eV")
    axes.set(xlabel="position [Å]", ylabel="energy - Fermi level [eV]")
    _save(figure, path)
