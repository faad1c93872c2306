"""Splits a system into its quantum and classical regions, with no heavy work."""

from collections import Counter
from dataclasses import replace
from importlib import resources
from pathlib import Path

import numpy as np

from dcdft.base.arrays import Array
from dcdft.base.units import BOHR
from dcdft.drivers.embedding.crystal import host_state
from dcdft.errors import InputError, suggestion
from dcdft.io.eam import read_eam
from dcdft.io.structure_files.frame import Frame
from dcdft.io.structures import read_frame, system_from_file, warn_of_remarks
from dcdft.model.neighbours import shortest_images
from dcdft.model.settings import EmbedSettings, Settings
from dcdft.model.system import System, numbered_atoms
from dcdft.plan.accuracy import ACCURACIES
from dcdft.plan.builder import make_plan, settle_electrons
from dcdft.plan.choices import Embedding, Plan
from dcdft.pseudo.library import load_local_pseudopotentials, pseudopotentials_for
from dcdft.pseudo.species import ION_CLEARANCE
from dcdft.xc.functionals import functional_named


def plan_from_input(settings: Settings) -> Plan:
    """The plan for the input's structure file; with a quantum region, the plan for that region."""
    frame = read_frame(settings.system)
    system = system_from_file(frame, settings.system)
    warn_of_remarks(frame, settings)
    return plan_embedding(settings, system, frame) if settings.embed != EmbedSettings() else make_plan(settings, system)


def _select(embed: EmbedSettings, system: System, frame: Frame) -> tuple[Array, Array]:
    """The quantum atoms, and their images that lie together."""
    given = [name for name in ("box", "radius", "atoms", "column") if getattr(embed, name)]
    if len(given) != 1 or (embed.centre is None) != (embed.radius is None):
        raise InputError(
            "[embed] must choose the quantum region in one way: box, centre with radius, atoms, or column."
        )
    if embed.atoms:
        chosen = numbered_atoms(embed.atoms, len(system), "embed.atoms")
    elif embed.column:
        values = frame.columns.get(embed.column.lower())
        if values is None or values.ndim != 1:
            remedy = suggestion(embed.column, frame.columns) if frame.columns else "Add one, with 1 for quantum atoms."
            raise InputError(f"embed.column: the structure has no column '{embed.column}' of single values. {remedy}")
        chosen = np.isin(values, ["1", "T"]) if values.dtype.kind == "U" else values == 1
    centre = np.mean(embed.box, axis=0) if embed.box else embed.centre
    middle = system.positions[chosen.argmax()] if centre is None else np.array(centre) / BOHR
    offsets = shortest_images(system.positions - middle, system.cell, system.periodic)
    if embed.box:
        half_widths = np.diff(embed.box, axis=0)[0] / (2 * BOHR)
        chosen = ((offsets >= -half_widths - 1e-6) & (offsets < half_widths - 1e-6)).all(axis=1)
    elif embed.radius:
        chosen = np.linalg.norm(offsets, axis=1) <= embed.radius / BOHR
    if chosen.all() or not chosen.any():
        raise InputError(
            f"embed.{given[0]} leaves the {'classical' if chosen.any() else 'quantum'} region empty. Correct it."
        )
    return np.flatnonzero(chosen), (middle + offsets)[chosen]


def plan_embedding(settings: Settings, whole: System, frame: Frame) -> Plan:
    settings, whole = settle_electrons(settings, whole)
    embed, dft = settings.embed, settings.dft
    indices, positions = _select(embed, whole, frame)
    outer = Counter(np.delete(whole.symbols, indices).tolist())
    host = outer.most_common(1)[0][0]
    source = Path(embed.potential or str(resources.files(__package__) / "aluminium.eam.alloy"))
    tables = read_eam(source)
    if unknown := set(outer) - set(tables.elements):
        raise InputError(
            f"{embed.potential or 'The built-in potential'} has no {' or '.join(sorted(unknown))}, "
            "which the classical region holds. "
            "Name a file that has it in embed.potential, or move those atoms into the quantum region."
        )
    quantum = embed.coupling == "quantum"
    hybrid = dft.xc is not None and functional_named(dft.xc).is_hybrid
    if quantum and (len(outer) > 1 or hybrid or settings.system.charge):
        raise InputError(
            'embed.coupling = "quantum" needs one element in the classical region, '
            'LDA or PBE, and no charge. Use "classical".'
        )
    if dft.stress or settings.relax.cell != "fixed" or settings.md.ensemble == "npt":
        raise InputError("An embedded system has no stress. Keep the cell fixed.")
    if embed.coupling == "periodic" and not embed.box:
        raise InputError('embed.coupling = "periodic" needs embed.box, with edges that are periods of the crystal.')
    if embed.rescale or (quantum and embed.atomic_density == "crystal"):
        host_state(host)
    symbols = tuple(whole.symbols[i] for i in indices)
    pseudos = pseudopotentials_for(list(dict.fromkeys([*symbols, host])), settings)
    corners = embed.box if embed.coupling == "periodic" else embed.confining_box
    corner, cell = (
        (np.array(corners[0]) / BOHR, np.diag(np.diff(corners, axis=0)[0]) / BOHR)
        if corners
        else (np.zeros(3), np.zeros((3, 3)))
    )
    if corners and embed.coupling != "periodic":
        _check_confinement(positions - corner, np.diag(cell), indices, 2 / BOHR)
    elif quantum and settings.system.vacuum is None:
        spacing = dft.spacing or ACCURACIES[dft.accuracy].spacing(pseudos.values()) * BOHR
        margin = max(3.5, 1.04 * ION_CLEARANCE * spacing)
        settings = settings.model_copy(update={"system": settings.system.model_copy(update={"vacuum": margin})})
    columns = whole.masses[indices], whole.moments[indices], whole.movable[indices]
    region = System(symbols, positions, cell, (embed.coupling == "periodic",) * 3, *columns)
    plan = make_plan(settings, replace(region, charge=whole.charge, magnetization=whole.magnetization), pseudos)
    if corners:
        plan = replace(plan, origin=corner)
    if corners and embed.coupling != "periodic":
        _check_confinement(positions - corner, np.diag(cell), indices, ION_CLEARANCE * plan.filter_spacing)
    periods = np.linalg.norm(whole.cell[list(whole.periodic)], axis=1)
    if quantum and (periods < np.linalg.norm(plan.grid.cell, axis=1)[list(whole.periodic)] + 4 / BOHR).any():
        raise InputError(
            "The confining box comes within 4 Å of its periodic image. Use a larger cell or a smaller region."
        )
    local = (
        pseudos[host]
        if not len(pseudos[host].momenta) or not quantum
        else load_local_pseudopotentials([host], {}, dft.xc)[host]
    )
    return replace(plan, embedding=Embedding(whole, indices, tables, local))


def _check_confinement(positions: Array, lengths: Array, indices: Array, clearance: float) -> None:
    room = np.minimum(positions, lengths - positions).min(axis=1)
    if room.min() < clearance:
        place = "outside" if room.min() < 0 else f"only {room.min() * BOHR:.2f} Å inside"
        raise InputError(
            f"Quantum atom {indices[room.argmin()] + 1} lies {place} embed.confining_box. "
            "Leave 3 Å or more around the region."
        )
