"""The path that a nudged elastic band starts from. In atomic units."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from ase.build import minimize_rotation_and_translation
from ase.geometry import find_mic
from scipy.optimize import minimize

from dcdft.base.arrays import Array
from dcdft.base.units import BOHR
from dcdft.errors import InputError, warn
from dcdft.io.structure_files.formats import frames_of
from dcdft.io.structures import atoms_from_system, system_from_file
from dcdft.model.neighbours import nearest_neighbours, neighbour_pairs
from dcdft.model.settings import Settings
from dcdft.model.system import System, check_distances

_SAME_PLACE = 1e-3 / BOHR
_SHORTEST_PATH = 0.01 / BOHR
_CLEARLY_NEARER = 0.1 / BOHR  # a hop of half a cell keeps the direction that the files give it
_LONGEST_BOND = 5 / BOHR
_TETHER = 0.02  # of each atom to the straight path, so that soft motions do not wander


def first_path(settings: Settings, system: System) -> Array:
    """The positions (images + 2, atoms, 3), ends included. No atom jumps by a period from one to the next."""
    neb = settings.neb
    if neb.final is None:
        raise InputError('neb.final is missing. Add [neb] with final = "FILE.xyz", the structure at the far end.')
    between = _read(neb.via, "neb.via", settings, system) if neb.via else []
    corners = [system.positions]
    for positions, source in [*between, _read(neb.final, "neb.final", settings, system)[-1]]:
        following = _following(corners[-1], positions, source, settings, system)
        if abs(following - corners[-1]).max() > _SHORTEST_PATH:
            corners.append(following)
        elif len(corners) > 1:
            corners[-1] = following
    if len(corners) == 1:
        raise InputError(f"neb.final: {neb.final} is the same structure as system.structure. Name the other end.")
    count = neb.images + 2
    path = np.array(corners) if len(corners) == count else _evenly_spaced(np.array(corners), count)
    if neb.interpolation == "idpp" and not neb.via:
        path = _with_even_distances(path, system)
    for number, positions in enumerate(path[1:-1], 1):
        try:
            check_distances(replace(system, positions=positions), f"Image {number} of the first path")
        except InputError as error:
            raise InputError(
                f"{str(error).partition(' Remove')[0]} Check that both ends list their atoms in the same order, "
                "or lead the path round with neb.via."
            ) from None
    return path


def _read(name: str, key: str, settings: Settings, system: System) -> list[tuple[Array, str]]:
    """The positions in each frame of a file, read as system.structure was, with words that name the frame."""
    found, section = [], settings.system.model_copy(update={"structure": name})
    for number, frame in enumerate(frames_of(Path(name))):
        source = f"{key}: {name}" + f", frame {number}" * (number > 0)
        if len(frame.symbols) != len(system):
            raise InputError(
                f"{source}: has {len(frame.symbols)} atoms, and system.structure {len(system)}. Correct it."
            )
        has_cell = frame.cell is not None or section.cell or not any(system.periodic)
        other = system_from_file(frame, section if has_cell else section.model_copy(update={"cell": _cell_of(system)}))
        if other.symbols != system.symbols:
            atom = int(np.not_equal(other.symbols, system.symbols).argmax())
            raise InputError(
                f"{source}: atom {atom + 1} is {other.symbols[atom]}, but {system.symbols[atom]} in system.structure. "
                "List the same atoms in the same order."
            )
        if abs(other.cell - system.cell)[list(system.periodic)].max(initial=0) > _SAME_PLACE:
            raise InputError(f"{source}: its cell is not that of system.structure. Give the whole path one cell.")
        if (other.charge or system.charge) != system.charge or other.magnetization not in (None, system.magnetization):
            raise InputError(
                f"{source}: its charge or magnetization is not that of system.structure. Set system.charge and "
                "system.magnetization, which hold for the whole path."
            )
        unused = {
            "starting moments": other.moments.any() and not np.allclose(other.moments, system.moments),
            "fixed atoms": (system.movable & ~other.movable).any(),
        }
        if names := " and ".join(what for what, differs in unused.items() if differs):
            warn(f"{key}: {name} has other {names} than system.structure, whose own hold for the whole path.")
        found.append((other.positions, source))
    if not found:
        raise InputError(f"{key}: {name} holds no structure. Check the file.")
    return found


def _cell_of(system: System) -> list[list[float]]:
    return (system.cell * BOHR).tolist()


def _following(before: Array, positions: Array, source: str, settings: Settings, system: System) -> Array:
    """The copy of `positions` that lies nearest to the structure `before`."""
    moves = positions - before
    if any(system.periodic):
        shortest, lengths = find_mic(moves, system.cell, system.periodic)
        is_wrapped = lengths < np.linalg.norm(moves, axis=1) - _CLEARLY_NEARER
        if lengths.max() > _SHORTEST_PATH:  # or the whole path is a hop by one period
            moves = np.where(is_wrapped[:, None], shortest, moves)
    elif system.degrees_of_freedom == moves.size and not any(settings.dft.electric_field):
        target, turned = (atoms_from_system(replace(system, positions=each)) for each in (before, positions))
        minimize_rotation_and_translation(target, turned)
        moves = turned.positions / BOHR - before
    held = np.linalg.norm(moves - system.free_part(moves), axis=1)
    if held.max() > _SAME_PLACE:
        raise InputError(
            f"{source}: atom {held.argmax() + 1} is fixed, but lies {held.max() * BOHR:.3f} Å from where it does in "
            "system.structure. Put it back, or set it free."
        )
    return before + system.free_part(moves)


def distances_along(path: Array) -> Array:
    """From the first of the structures (count, atoms, 3) to each, in straight lines through those between."""
    return np.concatenate([[0], np.linalg.norm(np.diff(path, axis=0), axis=(1, 2)).cumsum()])


def _evenly_spaced(corners: Array, count: int) -> Array:
    distances = distances_along(corners)
    wanted = np.linspace(0, distances[-1], count)
    weights = np.transpose([np.interp(wanted, distances, unit) for unit in np.eye(len(corners))])
    return np.tensordot(weights, corners, 1)


def _with_even_distances(path: Array, system: System) -> Array:
    """Bends a straight path by the image-dependent pair potential: Smidstrup et al., J. Chem. Phys. 140, 214106 (2014).

    ASE's form sees only the nearest copy of each atom, which breaks the symmetry of a small cell, and costs the
    square of the atoms. This one sums over neighbours.
    """
    bonds = nearest_neighbours(path[0], system.cell, system.periodic, _LONGEST_BOND)[0]
    bond, shares = min(bonds.min(), _LONGEST_BOND), np.linspace(0, 1, len(path))[1:-1]
    return np.array([path[0], *(_bent_image(path[0], path[-1], share, bond, system) for share in shares), path[-1]])


def _bent_image(start: Array, end: Array, share: float, bond: float, system: System) -> Array:
    """Minimises Σ (d - goal)² / d⁴ across the straight path, with lengths in units of the shortest `bond`."""
    straight, hop = start + share * (end - start), (end - start) / bond
    first, second, vectors = neighbour_pairs(straight, system.cell, system.periodic, _LONGEST_BOND)
    vectors, change, along = vectors / bond, hop[second] - hop[first], hop / np.linalg.norm(hop)
    if np.linalg.norm(vectors, axis=1).min(initial=np.inf) < _SAME_PLACE:  # atoms that meet have no way out
        return straight
    at_start, at_end = (np.linalg.norm(vectors + x * change, axis=1) for x in (-share, 1 - share))
    goals = (1 - share) * at_start + share * at_end

    def across(values: Array) -> Array:
        free = system.free_part(values.reshape(-1, 3))
        return free - along * np.vdot(along, free)

    def potential(values: Array) -> tuple[float, Array]:
        moves = across(values)
        pairs = vectors + moves[second] - moves[first]
        lengths = np.linalg.norm(pairs, axis=1)
        excess, slope = lengths - goals, 2 * _TETHER * moves
        pulls = (2 * excess * (1 - 2 * excess / lengths) / lengths**5)[:, None] * pairs
        np.add.at(slope, second, 2 * pulls)  # every pair is listed in both orders
        return (excess**2 / lengths**4).sum() + _TETHER * (moves**2).sum(), across(slope).ravel()

    return straight + bond * across(minimize(potential, np.zeros(straight.size), jac=True, method="L-BFGS-B").x)
