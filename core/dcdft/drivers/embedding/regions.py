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
from dcdft.model.eam import EamTables
from dcdft.model.neighbours import shortest_images
from dcdft.model.settings import EmbedSettings, Settings
from dcdft.model.system import System, numbered_atoms
from dcdft.plan.accuracy import ACCURACIES
from dcdft.plan.builder import make_plan, settle_electrons
from dcdft.plan.choices import Embedding, Plan
from dcdft.pseudo.library import load_local_pseudopotentials, pseudopotentials_for
from dcdft.pseudo.model import Pseudopotential
from dcdft.pseudo.species import ION_CLEARANCE
from dcdft.xc.functionals import functional_named

_FACE_SHIFT = 1e-6  # bohr: an atom on a lower face of embed.box is inside, and one on an upper face is outside
_LEAST_CLEARANCE = 2 / BOHR  # of an atom from the confining box, on any grid
_DEFAULT_VACUUM = 3.5  # Å around the region, with quantum coupling
_CLEARANCE_ALLOWANCE = 1.04  # that vacuum is at least this many times what the ions need
_IMAGE_GAP = 4 / BOHR  # between the confining box and its periodic image


def _select(embed: EmbedSettings, system: System, frame: Frame) -> tuple[Array, Array]:
    """The quantum atoms, and their images that lie together."""
    given = [name for name in ("box", "radius", "atoms", "column") if getattr(embed, name)]
    if len(given) != 1 or (embed.centre is None) != (embed.radius is None):
        raise InputError(
            "[embed] must choose the quantum region in one way: box, centre with radius, atoms, or column."
        )
    if embed.box or embed.centre is not None:
        middle = np.array(np.mean(embed.box, axis=0) if embed.box else embed.centre) / BOHR
        offsets = shortest_images(system.positions - middle, system.cell, system.periodic)
        chosen = _within_shape(embed, offsets)
    else:
        chosen = _marked_atoms(embed, system, frame)
        middle = system.positions[chosen.argmax()]
        offsets = shortest_images(system.positions - middle, system.cell, system.periodic)
    if chosen.all() or not chosen.any():
        empty = "classical" if chosen.any() else "quantum"
        raise InputError(f"embed.{given[0]} leaves the {empty} region empty. Correct it.")
    return np.flatnonzero(chosen), (middle + offsets)[chosen]


def _within_shape(embed: EmbedSettings, offsets: Array) -> Array:
    """Marks the atoms in the box or sphere, from their offsets (atoms, 3) from its middle."""
    if embed.box:
        half_widths = np.diff(embed.box, axis=0)[0] / (2 * BOHR)
        return ((offsets >= -half_widths - _FACE_SHIFT) & (offsets < half_widths - _FACE_SHIFT)).all(axis=1)
    assert embed.radius is not None
    return np.linalg.norm(offsets, axis=1) <= embed.radius / BOHR


def _marked_atoms(embed: EmbedSettings, system: System, frame: Frame) -> Array:
    """Marks the atoms that are chosen by number, or by a column of the structure file."""
    if not embed.column:
        return numbered_atoms(embed.atoms, len(system), "embed.atoms")
    values = frame.columns.get(embed.column.lower())
    if values is None or values.ndim != 1:
        remedy = suggestion(embed.column, frame.columns) if frame.columns else "Add one, with 1 for quantum atoms."
        raise InputError(f"embed.column: the structure has no column '{embed.column}' of single values. {remedy}")
    return np.isin(values, ["1", "T"]) if values.dtype.kind == "U" else values == 1


def plan_embedding(settings: Settings, whole: System, frame: Frame) -> Plan:
    """The plan for the quantum region, with the whole system as its `embedding`."""
    settings, whole = settle_electrons(settings, whole)
    indices, positions = _select(settings.embed, whole, frame)
    classical_elements = Counter(np.delete(whole.symbols, indices).tolist())
    host = classical_elements.most_common(1)[0][0]
    tables = _classical_potential(settings.embed, set(classical_elements))
    _check_coupling(settings, host, len(classical_elements))

    elements = dict.fromkeys([*(whole.symbols[i] for i in indices), host])
    pseudos = pseudopotentials_for(list(elements), settings)
    plan = _plan_region(settings, whole, indices, positions, pseudos)

    host_pseudo = pseudos[host]
    if settings.embed.coupling == "quantum":
        _check_image_gap(whole, plan)
        if len(host_pseudo.momenta):  # classical atoms have no orbitals for projectors to act on
            host_pseudo = load_local_pseudopotentials([host], {}, settings.dft.xc)[host]
    return replace(plan, embedding=Embedding(whole, indices, tables, host_pseudo))


def _classical_potential(embed: EmbedSettings, elements: set[str]) -> EamTables:
    source = Path(embed.potential or str(resources.files(__package__) / "aluminium.eam.alloy"))
    tables = read_eam(source)
    if unknown := elements - set(tables.elements):
        raise InputError(
            f"{embed.potential or 'The built-in potential'} has no {' or '.join(sorted(unknown))}, "
            "which the classical region holds. "
            "Name a file that has it in embed.potential, or move those atoms into the quantum region."
        )
    return tables


def _check_coupling(settings: Settings, host: str, classical_elements: int) -> None:
    embed, dft = settings.embed, settings.dft
    quantum = embed.coupling == "quantum"
    hybrid = dft.xc is not None and functional_named(dft.xc).is_hybrid
    if quantum and (classical_elements > 1 or hybrid or settings.system.charge):
        raise InputError(
            'embed.coupling = "quantum" needs one element in the classical region, '
            'an LDA or GGA, and no charge. Use "classical".'
        )
    if dft.stress or settings.relax.cell != "fixed" or settings.md.changes_cell:
        raise InputError("An embedded system has no stress. Keep the cell fixed.")
    if embed.coupling == "periodic" and not embed.box:
        raise InputError('embed.coupling = "periodic" needs embed.box, with edges that are periods of the crystal.')
    needs_crystal = embed.rescale or (quantum and embed.atomic_density == "crystal")
    if needs_crystal:
        host_state(host)  # refuses a host that is neither fcc nor bcc


def _plan_region(
    settings: Settings, whole: System, indices: Array, positions: Array, pseudos: dict[str, Pseudopotential]
) -> Plan:
    """The quantum atoms by themselves: repeated in their box, confined in one, or with vacuum around them."""
    embed = settings.embed
    periodic = embed.coupling == "periodic"
    corners = embed.box if periodic else embed.confining_box
    lengths = np.diff(corners, axis=0)[0] / BOHR if corners else np.zeros(3)
    region = System(
        symbols=tuple(whole.symbols[i] for i in indices),
        positions=positions,
        cell=np.diag(lengths),
        periodic=(periodic,) * 3,
        masses=whole.masses[indices],
        moments=whole.moments[indices],
        movable=whole.movable[indices],
        charge=whole.charge,
        magnetization=whole.magnetization,
    )
    if not corners:
        if embed.coupling == "quantum" and settings.system.vacuum is None:
            settings = _with_default_vacuum(settings, pseudos)
        return make_plan(settings, region, pseudos)

    corner = np.array(corners[0]) / BOHR
    if not periodic:
        _check_confinement(positions - corner, lengths, indices, _LEAST_CLEARANCE)
    plan = replace(make_plan(settings, region, pseudos), origin=corner)
    if not periodic:  # again, now that the grid tells how wide the ions are
        _check_confinement(positions - corner, lengths, indices, ION_CLEARANCE * plan.filter_spacing)
    return plan


def _with_default_vacuum(settings: Settings, pseudos: dict[str, Pseudopotential]) -> Settings:
    dft = settings.dft
    spacing = dft.spacing or ACCURACIES[dft.accuracy].spacing(pseudos.values()) * BOHR
    vacuum = max(_DEFAULT_VACUUM, _CLEARANCE_ALLOWANCE * ION_CLEARANCE * spacing)
    return settings.model_copy(update={"system": settings.system.model_copy(update={"vacuum": vacuum})})


def _check_image_gap(whole: System, plan: Plan) -> None:
    periodic = list(whole.periodic)
    periods = np.linalg.norm(whole.cell[periodic], axis=1)
    box_lengths = np.linalg.norm(plan.grid.cell, axis=1)[periodic]
    if (periods < box_lengths + _IMAGE_GAP).any():
        raise InputError(
            f"The confining box comes within {_IMAGE_GAP * BOHR:g} Å of its periodic image. "
            "Use a larger cell or a smaller region."
        )


def _check_confinement(positions: Array, lengths: Array, indices: Array, clearance: float) -> None:
    room = np.minimum(positions, lengths - positions).min(axis=1)
    if room.min() < clearance:
        place = "outside" if room.min() < 0 else f"only {room.min() * BOHR:.2f} Å inside"
        raise InputError(
            f"Quantum atom {indices[room.argmin()] + 1} lies {place} embed.confining_box. "
            "Leave 3 Å or more around the region."
        )
