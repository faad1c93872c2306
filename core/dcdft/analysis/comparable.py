"""Whether the energy of a perfect crystal can be subtracted from that of a cell with a defect."""

import numpy as np

from dcdft.analysis.electronic import SavedRun
from dcdft.base.arrays import Array
from dcdft.base.units import BOHR
from dcdft.errors import InputError, warn
from dcdft.plan.choices import Plan

_SAME_CELL = 1e-3 / BOHR  # files round their cells
_SAME_POINT = 1e-2  # grid steps


def check_comparable(perfect: SavedRun, defective: SavedRun) -> Array:
    """The defective cell's vectors in the perfect one's, as whole numbers (3, 3).

    Refuses another crystal or theory, and warns of numerical errors that do not cancel.
    """
    for run in perfect, defective:
        if run.plan.embedding or not all(run.plan.grid.periodic):
            raise InputError(f"{run.path}: the correction is for a fully periodic cell, without [embed].")
    if charge := perfect.plan.settings.system.charge:
        raise InputError(f"{perfect.path}: the perfect cell has a charge of {charge:g}. Name the neutral one first.")
    host, plan, both = perfect.plan, defective.plan, f"{perfect.path} and {defective.path}"
    repeats = np.rint(plan.grid.cell @ np.linalg.inv(host.grid.cell)).astype(int)
    if abs(repeats @ host.grid.cell - plan.grid.cell).max() > _SAME_CELL:
        raise InputError(
            f"{both}: the second cell is neither the first nor a supercell of it. "
            "Name the perfect cell first, and keep the cell fixed when the defect relaxes."
        )
    if differences := _differences_of_theory(host, plan):
        raise InputError(f"{both} differ in {' and '.join(differences)}. Run both with the same.")
    if not _have_same_grid(host, plan):
        warn(
            f"{both} are discretised differently, so the grid's error in every atom enters their difference. "
            "Give one run dft.match, with the folder of the other."
        )
    if not _have_same_kpoints(host, plan, repeats):
        warn(
            f"{both} have k-points that are not equivalent, so the error of sampling the whole crystal enters their "
            "difference. Give a cell that is n times as long 1/n as many dft.kpoints."
        )
    if _smearing(host) != _smearing(plan):
        warn(f"{both} differ in their smearing, which enters their difference. Run both with the same.")
    if len(host.partition) > 1 or len(plan.partition) > 1:
        copies = abs(np.linalg.det(repeats))
        errors = [abs(run.results.get("dc_error", 0.0)) * len(run.plan.system) for run in (perfect, defective)]
        size = f", which is estimated at {largest:.2g} eV," if (largest := max(errors[0] * copies, errors[1])) else ""
        warn(f"{both}: the error of dividing into domains{size} need not cancel. Check it with other domains.")
    return repeats


def _differences_of_theory(host: Plan, plan: Plan) -> list[str]:
    shared = [element for element in host.pseudopotentials if element in plan.pseudopotentials]

    def theory(each: Plan) -> dict[str, object]:
        dft, hubbard = each.settings.dft, each.settings.model_dump()["hubbard"]
        return {
            "the functional": each.functional.name,
            "dft.method or dft.kinetic": dft.kinetic if each.method == "orbital-free" else None,
            "dft.dispersion": dft.dispersion,
            "[hubbard]": [hubbard.get(element) for element in shared],
        }

    return [name for name, value in theory(host).items() if value != theory(plan)[name]] + [
        f"the pseudopotential of {element}"
        for element in shared
        if not host.pseudopotentials[element].resembles(plan.pseudopotentials[element])
    ]


def _have_same_grid(host: Plan, plan: Plan) -> bool:
    """The same points, which other axes may span."""
    in_steps = np.vstack([plan.grid.steps, plan.origin - host.origin]) @ host.grid.to_index
    coincide = abs(in_steps - in_steps.round()).max() < _SAME_POINT and np.isclose(host.grid.dv, plan.grid.dv, 1e-3)
    return bool(coincide) and host.discretisation.treats_atoms_like(plan.discretisation)


def _have_same_kpoints(host: Plan, plan: Plan, repeats: Array) -> bool:
    """Whether the perfect cell's mesh is the whole of what folds onto the supercell's."""
    small, large = host.settings.dft, plan.settings.dft
    points = (np.indices(small.mesh).reshape(3, -1).T + np.divide(small.kpoint_shift, 2)) / small.mesh
    on_mesh = points @ repeats.T * large.mesh - np.divide(large.kpoint_shift, 2)
    as_many = len(points) == np.prod(large.mesh) * round(abs(np.linalg.det(repeats)))
    return bool(as_many) and np.allclose(on_mesh, on_mesh.round())


def _smearing(plan: Plan) -> tuple[str, float]:
    return plan.occupier.smearing, 0.0 if plan.occupier.smearing == "none" else plan.occupier.width
