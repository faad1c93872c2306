"""The work of dcdft pseudo."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import Any

from dcdft.analysis.table import Table
from dcdft.base.arrays import Tree
from dcdft.base.units import BOHR, HARTREE
from dcdft.errors import InputError, warn
from dcdft.io.files import check_new_file, write_text
from dcdft.model.elements import element_symbol
from dcdft.plan.accuracy import ACCURACIES
from dcdft.pseudo.generator.atoms import format_configuration
from dcdft.pseudo.generator.construction import Construction
from dcdft.pseudo.generator.recipe import recipe_for
from dcdft.pseudo.library import elements_in, load_pseudopotentials, read_pseudopotential
from dcdft.pseudo.model import RADII, Pseudopotential
from dcdft.pseudo.resolution import plane_wave_cutoff
from dcdft.pseudo.upf_writer import format_upf
from dcdft_cli.output.plots import check_figure_path, plot_table
from dcdft_cli.output.report import table

_POOR_TRANSFER = 0.1  # eV


def _describe(pseudo: Pseudopotential) -> Tree:
    return {
        "element": pseudo.element,
        "origin": pseudo.origin,
        "valence": pseudo.valence,
        "functional": pseudo.functional,
        "projectors": ["spdfg"[ell] for ell in pseudo.momenta],
        "core_correction": bool(pseudo.core_density.any()),
        "spacing": {name: accuracy.spacing([pseudo]) * BOHR for name, accuracy in ACCURACIES.items()},
        "cutoff": {name: plane_wave_cutoff(pseudo, accuracy.grid_energy) for name, accuracy in ACCURACIES.items()},
    }


def _format_description(found: Tree) -> str:
    rows = {
        "valence electrons": f"{found['valence']:g}",
        "functional": found["functional"].upper() or "not named",
        "projectors": " ".join(found["projectors"]) or "none",
        "core correction": "yes" if found["core_correction"] else "no",
    }
    for name, spacing in found["spacing"].items():
        rows[f"{name} accuracy"] = f"spacing {spacing:.3f} A; plane waves would need {found['cutoff'][name]:g} Ry"
    return f"{found['element']}: {found['origin']}\n{table(rows)}"


def _draw(pseudo: Pseudopotential, path: Path) -> None:
    near = RADII < 6
    curves = {"radius": (RADII, "bohr"), "local": (pseudo.local, "hartree")}
    for number, (ell, values) in enumerate(zip(pseudo.momenta, pseudo.projectors, strict=True), 1):
        curves[f"projector_{number}_{'spdfg'[ell]}"] = RADII * values, "r β"
    if pseudo.core_density.any():
        curves["core_density"] = pseudo.core_density, "1/bohr³"
    plot_table(Table.with_units({name: (values[near], unit) for name, (values, unit) in curves.items()}), path)


def run_show(source: str, element: str | None, library: str, xc: str, as_json: bool, plot: Path | None) -> None:
    if plot:
        check_figure_path(plot)
    if source.isalpha() and not Path(source).is_file():
        symbol = element_symbol(source)
        pseudo = load_pseudopotentials([symbol], {"library": library}, xc)[symbol]
    else:
        held = {element_symbol(element)} if element else elements_in(Path(source))
        if len(held) != 1:
            cause = "holds several elements" if held else "is not a UPF, psp8 or CP2K file that names its element"
            raise InputError(f"{source}: {cause}. Name one with --element.")
        pseudo = read_pseudopotential(Path(source), held.pop(), xc)
    found = _describe(pseudo)
    print(json.dumps(found) if as_json else _format_description(found))
    if plot:
        _draw(pseudo, plot)


def _atomic_tests(built: Construction) -> Tree:
    """Pairs of all-electron and pseudo values, in eV."""
    ground = built.atom, built.pseudo_atom(built.valence)
    excitations = {}
    for valence in built.excitations().values():
        excited = built.all_electron(valence), built.pseudo_atom(valence)
        excitations[format_configuration(valence)] = [
            (a.energy - b.energy) * HARTREE for a, b in zip(excited, ground, strict=True)
        ]
    levels = {f"{n}{'spdf'[ell]}": [atom.states[n, ell][0] * HARTREE for atom in ground] for n, ell in built.valence}
    return {"all_electron_energy": built.atom.energy * HARTREE, "levels": levels, "excitations": excitations}


def run_generate(
    element: str, output: Path | None, overwrite: bool, as_json: bool, plot: Path | None, **options: Any
) -> None:
    options["local"] = options["local"] and "spdf".index(options["local"])
    recipe = recipe_for(
        element_symbol(element), **{k: value for k, value in options.items() if value not in (None, ())}
    )
    output = output or Path(f"{recipe.element}.{recipe.xc}-tm.upf")
    check_new_file(output, overwrite)
    if plot:
        check_figure_path(plot)
    built = Construction(recipe)
    built.check_ghosts()
    pseudo, tests = built.tabulate(str(output)), _atomic_tests(built)
    pairs = {f"level {name}": pair for name, pair in tests["levels"].items()}
    pairs |= {f"to {name}": pair for name, pair in tests["excitations"].items()}
    if (error := max(abs(exact - found) for exact, found in pairs.values())) > _POOR_TRANSFER:
        warn(f"The pseudo-atom is off by {error:.2f} eV. Use smaller radii, or a partial core.")
    report = "\n\n".join([
        "Troullier-Martins recipe (bohr)\n" + table({key: str(value) for key, value in asdict(recipe).items()}),
        f"{'Atom (eV)':<28}{'all-electron':>14}{'pseudo':>14}\n"
        + table({k: f"{a:14.5f}{b:14.5f}" for k, (a, b) in pairs.items()}),
        "No ghost states.",
    ])  # fmt: skip
    write_text(output, format_upf(pseudo, report, recipe.relativistic))
    found = _describe(pseudo)
    print(
        json.dumps(found | tests | {"recipe": asdict(recipe)})
        if as_json
        else f"{_format_description(found)}\n\n{report}"
    )
    if plot:
        _draw(pseudo, plot)
