"""The commented input file that dcdft init writes."""

import os
import shlex
import textwrap
from pathlib import Path

from dcdft.base.units import BOHR
from dcdft.io.input_keys import input_keys
from dcdft.io.inputs import format_tables, is_path
from dcdft.io.toml_text import format_value
from dcdft.model.settings import LISTS, Settings
from dcdft.plan.choices import Plan

_ALWAYS = ("system", "pseudopotentials", "dft", "domains", "scf", "run")


def _comment(text: str) -> list[str]:
    return textwrap.wrap(text, 100, initial_indent="# ", subsequent_indent="# ")


def command_line(task: str, name: str) -> str:
    """As it would be typed in a shell. What cannot be shown, which TOML forbids in a comment, becomes a wildcard."""
    name = f"./{name}" if name.startswith("-") else name
    pieces = "".join(character if character.isprintable() else "\0" for character in name).split("\0")
    return f"dcdft {task} " + "?".join(shlex.quote(piece) if piece else "" for piece in pieces)


def _relative(target: str, folder: Path) -> str:
    """A path that reads back as the same file: a leading ~ would be a home folder, and a lone - standard input."""
    name = os.path.relpath(target, folder)
    return f"./{name}" if name.startswith("~") or name == "-" else name


def with_automatic_kpoints(settings: Settings) -> Settings:
    """Unless they name a mesh."""
    if "kpoints" in settings.dft.model_fields_set:
        return settings
    return settings.model_copy(update={"dft": settings.dft.model_copy(update={"kpoints": "auto"})})


def commented_input(plan: Plan, task: str, path: Path, settings: Settings | None = None) -> str:
    """What the settings name stands as it is. The rest is behind #, with the value that now applies.

    `settings` are those that the plan was made from, if they differ from its own.
    """
    given, system = plan.settings.model_dump(exclude_unset=True), plan.system
    automatic_mesh = settings is not None and settings.dft.kpoints == "auto"
    chosen = {
        ("system", "periodic"): list(system.periodic),
        ("system", "charge"): system.charge,
        ("system", "magnetization"): system.magnetization,
        ("dft", "xc"): plan.functional.name,
        ("dft", "spacing"): round(float(plan.grid.spacings.max()) * BOHR + 5e-4, 3),
        ("dft", "grid"): plan.grid.shape,
        ("dft", "order"): plan.grid.order,
        ("domains", "counts"): plan.partition.counts,
        ("scf", "tolerance"): plan.tolerance,
    }
    lines = _comment(f"{system.formula}, {plan.electrons:g} valence electrons.")
    lines += [f"# Run with: {command_line(task, path.name)}"]
    lines += _comment(
        'To change an option, take away its #. Bare numbers are in the unit named; "0.5 bohr" names another.'
    )
    for section, keys in input_keys(system.elements).items():
        if section not in (*_ALWAYS, task, *given):
            continue
        if section in LISTS:
            lines += ["", format_tables({section: given[section]}).rstrip()]
            continue
        lines += ["", f"[{section}]"]
        for key in keys:
            value = given.get(section, {}).get(key.name)
            lines += ["", *_comment(key.meaning + (f" In {key.unit}." if key.unit else ""))]
            if (section, key.name) == ("dft", "kpoints") and automatic_mesh:
                lines.append(f'kpoints = "auto"  # now {format_value(plan.settings.dft.mesh)}')
            elif value is not None:
                value = _relative(value, path.resolve().parent) if is_path(section, key.name) else value
                lines.append(f"{key.name} = {format_value(value)}")
            else:
                value = chosen.get((section, key.name), key.default)
                lines.append(f"# {key.name} =" + ("" if value is None else f" {format_value(value)}"))
    return "\n".join(lines) + "\n"
