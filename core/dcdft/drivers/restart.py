"""A plan's record in a checkpoint, and the test that a restart is of the same calculation."""

import json
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from dcdft.base.arrays import Tree
from dcdft.base.units import BOHR
from dcdft.errors import DcdftWarning, InputError
from dcdft.grids.grid import Grid
from dcdft.grids.refinement import FEWEST_POINTS
from dcdft.model.constraints import blocking
from dcdft.model.eam import EamTables
from dcdft.model.neighbours import shortest_images
from dcdft.model.settings import Settings
from dcdft.model.system import READER_VERSION, System
from dcdft.plan.builder import Resolved, make_plan, settle_electrons, with_electrons
from dcdft.plan.choices import Embedding, Plan
from dcdft.pseudo.made_for import lda_or_pbe
from dcdft.pseudo.model import Pseudopotential


def plan_record(plan: Plan) -> Tree:
    """The input, and the choices made from it, so that no later default can change a saved run."""
    grid, partition = plan.grid, plan.partition
    parts = plan.embedding
    return {
        "embedding": parts
        and {
            "whole": parts.whole.to_tree(),
            "indices": parts.indices,
            "tables": parts.tables.to_tree(),
            "host": parts.host.to_tree(),
        },
        "input": plan.settings.model_dump_json(),
        "system": plan.system.to_tree(),
        "pseudopotentials": {element: pseudo.to_tree() for element, pseudo in plan.pseudopotentials.items()},
        "choices": {
            "steps": grid.steps,
            "shape": np.array(grid.shape),
            "order": grid.order,
            "origin": plan.origin,
            "xc_shape": np.array(plan.xc_shape),
            "xc_points": plan.xc_points,
            "filter_spacing": plan.filter_spacing,
            "method": plan.method,
            "counts": np.array(partition.counts),
            "buffer": partition.buffer,
            "primary_buffer": partition.primary_buffer,
            "tiles": np.array(plan.tiles),
            "tile_buffer": plan.tile_buffer,
            "xc": plan.functional.name,
            "may_use_symmetry": int(plan.may_use_symmetry),
        },
    }


def saved_settings(record: Mapping[str, Any]) -> Settings:
    return Settings.model_validate(json.loads(record["input"]))


def saved_system(record: Mapping[str, Any]) -> System:
    return System.from_tree(dict(record["system"]))


def saved_plan(record: Mapping[str, Any], settings: Settings | None = None) -> Plan:
    """The plan that a checkpoint was written with, from the checkpoint alone."""
    system, choices = saved_system(record), record["choices"]
    pseudos = {
        element: Pseudopotential(**record["pseudopotentials"][element]) for element in record["pseudopotentials"]
    }
    resolved = Resolved(
        grid=Grid(choices["steps"], tuple(choices["shape"].tolist()), system.periodic, choices["order"]),
        origin=choices["origin"],
        xc_shape=tuple(choices["xc_shape"].tolist()),
        xc_points=choices.get("xc_points", FEWEST_POINTS),  # formats 1 and 2 have none
        filter_spacing=choices["filter_spacing"],
        method=choices["method"],
        counts=tuple(choices["counts"].tolist()),
        buffer=choices["buffer"],
        primary_buffer=choices["primary_buffer"],
        tiles=tuple(choices["tiles"].tolist()) if "tiles" in choices else (1, 1, 1),  # format 1 has none
        tile_buffer=choices.get("tile_buffer", 0.0),
        # A checkpoint that does not say was begun when the default could only be LDA or PBE.
        xc=choices.get("xc") or saved_settings(record).dft.xc or lda_or_pbe(pseudos.values()),
    )
    plan = make_plan(settings or saved_settings(record), system, pseudos, resolved)
    plan = replace(plan, may_use_symmetry=bool(choices.get("may_use_symmetry", False)))
    if "embedding" not in record:
        return plan
    parts = record["embedding"]
    whole, tables = System.from_tree(dict(parts["whole"])), EamTables.from_tree(parts["tables"])
    whole = settle_electrons(plan.settings, whole)[1]
    return replace(plan, embedding=Embedding(whole, parts["indices"], tables, Pseudopotential(**parts["host"])))


# Options that only steer a run, or that only say where its atoms came from.
_FREE_TABLES = {"scf", "md", "relax", "lcfo", "run", "pseudopotentials"}  # the last is compared by content
_FREE_KEYS = {
    "system": {"structure", "frame", "units", "species", "velocities", "cell", "periodic", "fixed"},
    "dft": {"bands", "precision", "poisson", "stress", "symmetry"},
    "embed": {"task", "potential"},
}


def continued_plan(record: Mapping[str, Any], new: Plan, source: str) -> Plan:
    """The saved plan, under the new input's settings. Refuses an input for anything else, naming the difference."""
    old = saved_plan(record)
    read_earlier = old.whole.reader_version < READER_VERSION
    if read_earlier:
        new = _as_read_earlier(old, new, source)
    difference = _system_difference(old.whole, new.whole)
    if difference and read_earlier:
        difference += " (if the structure file is unchanged, the dcdft that began this run misread it)"
    if old.embedding and new.embedding and not np.array_equal(old.embedding.tables.pairs, new.embedding.tables.pairs):
        difference = difference or "the classical potential has changed"
    for element, pseudo in old.pseudopotentials.items():
        if not difference and not pseudo.resembles(new.pseudopotentials.get(element, pseudo)):
            difference = f"the pseudopotential for {element} was {pseudo.origin}, and is now a different one"
    for section in (name for name in Settings.model_fields if name not in _FREE_TABLES):
        free = _FREE_KEYS.get(section, set())
        before, after = (plan.settings.model_dump()[section] for plan in (old, new))
        for key in sorted({*before, *after} - free):
            if not difference and before.get(key) != after.get(key):
                difference = f"{section}.{key} was {_shown(before.get(key))}, and is now {_shown(after.get(key))}"
    if difference:
        raise InputError(
            f"{source}: cannot restart, as the input is for a different calculation: {difference}. "
            "Restore the input, or start afresh in another folder."
        )
    return replace(old, settings=new.settings)


def _as_read_earlier(old: Plan, new: Plan, source: str) -> Plan:
    """`new`, without what the structure file says that an earlier dcdft passed over, so that its run can go on."""
    before, now, saved, given = old.whole, new.whole, old.settings.system, new.settings.system
    if before.symbols != now.symbols:
        return new
    unread = {
        "masses": not np.allclose(before.masses, now.masses),
        "fixed directions": saved.fixed == given.fixed and not _same_constraints(before, now),
        "charge": not before.charge and bool(now.charge) and "charge" not in given.model_fields_set,
        "magnetization": before.magnetization is None
        and now.magnetization is not None
        and "magnetization" not in given.model_fields_set,
    }
    if differing := [name for name, differs in unread.items() if differs]:
        message = (
            f"{source}: an earlier dcdft began this run, and took other values from the structure file for: "
            f"{', '.join(differing)}. The run goes on as it began. Start afresh to use the file's."
        )
        warnings.warn(message, DcdftWarning, stacklevel=3)
    # Rounding may have put a CIF's atom on the opposite face of the cell.
    positions = before.positions + shortest_images(now.positions - before.positions, now.cell, now.periodic)
    whole = replace(now, positions=positions, masses=before.masses)
    if unread["fixed directions"]:
        whole = replace(whole, movable=before.movable, fixed_directions=before.fixed_directions)
    charge = 0.0 if unread["charge"] else now.charge
    magnetization = None if unread["magnetization"] else now.magnetization
    new = replace(new, settings=with_electrons(new.settings, charge, magnetization))
    return replace(new, embedding=replace(new.embedding, whole=whole)) if new.embedding else replace(new, system=whole)


def _same_constraints(old: System, new: System) -> bool:
    before, now = (0 if each.fixed_directions is None else blocking(each.fixed_directions) for each in (old, new))
    return np.array_equal(old.movable, new.movable) and np.allclose(before, now, atol=1e-6)


def _shown(value: Any) -> str:
    return "left out" if value is None else json.dumps(value)


def _system_difference(old: System, new: System) -> str:
    if old.symbols != new.symbols:
        reordered = " in another order" if old.formula == new.formula else ""
        return f"the atoms were {old.formula}, and are now {new.formula}{reordered}"
    if old.periodic != new.periodic or not np.allclose(old.cell, new.cell, rtol=0, atol=1e-6):
        return "the cell or its periodicity has changed"
    shifts = np.linalg.norm(old.positions - new.positions, axis=1)
    if shifts.max() > 1e-6:
        return f"atom {shifts.argmax() + 1} starts {shifts.max() * BOHR:.3g} Å from where it did"
    if not np.allclose(old.masses, new.masses) or not _same_constraints(old, new):
        return "the masses or the fixed atoms have changed"
    return ""
