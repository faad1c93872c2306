"""A plan's record in a checkpoint, and the test that a restart is of the same calculation."""

import json
import zlib
from collections.abc import Mapping
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from dcdft.base.arrays import Tree
from dcdft.base.units import BOHR
from dcdft.drivers.engine import Engine, saved_density
from dcdft.drivers.restart_rules import Effect, changes
from dcdft.errors import InputError, warn
from dcdft.grids.grid import Grid
from dcdft.grids.refinement import FEWEST_POINTS
from dcdft.model.constraints import blocking
from dcdft.model.eam import EamTables
from dcdft.model.neighbours import shortest_images
from dcdft.model.settings import Settings
from dcdft.model.system import READER_VERSION, System
from dcdft.plan.accuracy import wants_stress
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
        "input": json.dumps(plan.settings.model_dump()),  # unlike pydantic's, this takes a path that is not UTF-8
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
            "solver": plan.solver,
            "state_radius": plan.state_radius,
            "tiles": np.array(plan.tiles),
            "tile_buffer": plan.tile_buffer,
            "xc": plan.functional.name,
            "may_use_symmetry": int(plan.may_use_symmetry),
        },
    }


def saved_settings(record: Mapping[str, Any]) -> Settings:
    try:
        return Settings.model_validate(json.loads(record["input"]))
    except ValueError:
        raise InputError(
            "The checkpoint's input cannot be read: it is damaged, or has keys of a newer dcdft. Upgrade dcdft, "
            "or put checkpoint.previous.h5 in the checkpoint's place."
        ) from None


def load_electrons(engine: Engine, saved: Mapping[str, Any]) -> bool:
    """From a checkpoint. Returns whether that included the orbitals: for a new dft.bands, they start afresh."""
    electrons, bands = saved["electrons"], engine.plan.settings.dft.bands
    if bands is None or bands == saved_settings(saved["plan"]).dft.bands:
        engine.load(electrons)
        return True
    engine.move(electrons["positions"], electrons["cell"])
    engine.density = saved_density(electrons, engine.grid)
    return False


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
        solver=choices.get("solver", "tiles" if np.prod(choices.get("tiles", 1)) > 1 else "whole"),
        state_radius=choices.get("state_radius", 0.0),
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


@cache
def source_fingerprint() -> int:
    """Differs between any two builds of dcdft, which may give different energies under one version number."""
    checksum = 0
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        checksum = zlib.crc32(path.read_bytes(), checksum)
    return checksum


def continued_plan(record: Mapping[str, Any], new: Plan, source: str, dynamics: bool = False) -> Plan:
    """The saved plan, under the new input's settings. Refuses an input for anything else, naming the difference."""
    old = saved_plan(record)
    read_earlier = old.whole.reader_version < READER_VERSION
    if read_earlier:
        new = _as_read_earlier(old, new, source, dynamics)
    difference = _system_difference(old, new, dynamics)
    if difference and read_earlier:
        difference += " (if the structure file is unchanged, the dcdft that began this run misread it)"
    refused = [str(change) for change in changes(old.settings, new.settings) if change.effect is Effect.REFUSED]
    for element, pseudo in old.pseudopotentials.items():
        if not difference and not pseudo.resembles(new.pseudopotentials.get(element, pseudo)):
            difference = f"the pseudopotential for {element} was {pseudo.origin}, and is now a different one"
    if (old.settings.dft.match or new.like) and not old.discretisation.treats_atoms_like(new.discretisation):
        refused.append("dft.match now gives another discretisation")
    difference = difference or "; ".join(refused) or _embedding_difference(old.embedding, new.embedding)
    if difference:
        raise InputError(
            f"{source}: cannot restart, as the input is for a different calculation: {difference}. "
            "Restore the input, or start afresh in another folder."
        )
    if wants_stress(new.settings) and not wants_stress(old.settings) and new.filter_spacing < 0.99 * old.filter_spacing:
        warn(
            f"{source}: the run keeps its grid spacing of {old.filter_spacing * BOHR:.3f} Å, but the stress needs "
            f"{new.filter_spacing * BOHR:.3f} Å to meet dft.accuracy. For that, start a new run from the last geometry."
        )
    return replace(old, settings=new.settings, like=new.like)


def _as_read_earlier(old: Plan, new: Plan, source: str, dynamics: bool) -> Plan:
    """`new`, without what the structure file says that an earlier dcdft passed over, so that its run can go on."""
    before, now, saved, given = old.whole, new.whole, old.settings.system, new.settings.system
    if before.symbols != now.symbols:
        return new
    unread = {
        "moments": not before.moments.any() and old.spins < new.spins and bool(now.moments.any()),
        "masses": not np.allclose(before.masses, now.masses),
        "velocities": dynamics and saved.velocities == given.velocities and not _same_velocities(before, now),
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
        warn(message)
    # Rounding may have put a CIF's atom on the opposite face of the cell.
    positions = before.positions + shortest_images(now.positions - before.positions, now.cell, now.periodic)
    whole = replace(now, positions=positions, masses=before.masses)
    if unread["moments"]:
        whole = replace(whole, moments=before.moments)
    if unread["velocities"]:
        whole = replace(whole, velocities=before.velocities)
    if unread["fixed directions"]:
        whole = replace(whole, movable=before.movable, fixed_directions=before.fixed_directions)
    charge = 0.0 if unread["charge"] else now.charge
    magnetization = None if unread["magnetization"] else now.magnetization
    new = replace(new, settings=with_electrons(new.settings, charge, magnetization))
    return replace(new, embedding=replace(new.embedding, whole=whole)) if new.embedding else replace(new, system=whole)


def _same_constraints(old: System, new: System) -> bool:
    before, now = (0 if each.fixed_directions is None else blocking(each.fixed_directions) for each in (old, new))
    return np.array_equal(old.movable, new.movable) and np.allclose(before, now, atol=1e-6)


def _same_velocities(old: System, new: System) -> bool:
    if old.velocities is None or new.velocities is None:
        return old.velocities is new.velocities
    return np.allclose(old.velocities, new.velocities, rtol=1e-5, atol=1e-9)


def _embedding_difference(old: Embedding | None, new: Embedding | None) -> str:
    if not (old and new):
        return ""
    if not np.array_equal(old.indices, new.indices):
        return "the quantum region has other atoms"
    tables = new.tables.to_tree()
    if not all(np.array_equal(values, tables[name]) for name, values in old.tables.to_tree().items()):
        return "the classical potential has changed"
    return "" if old.host.resembles(new.host) else f"the pseudopotential for {old.host.element} has changed"


def _system_difference(old_plan: Plan, new_plan: Plan, dynamics: bool) -> str:
    old, new = old_plan.whole, new_plan.whole
    if old.symbols != new.symbols:
        reordered = " in another order" if old.formula == new.formula else ""
        return f"the atoms were {old.formula}, and are now {new.formula}{reordered}"
    if old.periodic != new.periodic or not np.allclose(old.cell, new.cell, rtol=0, atol=1e-6):
        return "the cell or its periodicity has changed"
    shifts = np.linalg.norm(old.positions - new.positions, axis=1)
    if shifts.max() > 1e-6:
        return f"atom {shifts.argmax() + 1} starts {shifts.max() * BOHR:.3g} Å from where it did"
    changed = {
        "masses": not np.allclose(old.masses, new.masses),
        "fixed atoms": not _same_constraints(old, new),
        "starting magnetic moments": max(old_plan.spins, new_plan.spins) == 2
        and not np.allclose(old.moments, new.moments, atol=1e-6),
        "starting velocities": dynamics and not _same_velocities(old, new),
    }
    names = [name for name, differs in changed.items() if differs]
    return f"the {' and the '.join(names)} have changed" if names else ""
