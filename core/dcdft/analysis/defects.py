"""The finite-size correction of a charged defect: Kumagai and Oba, Phys. Rev. B 89, 195205 (2014).

    E_corr = E_PC - q ΔV,    ΔV = ⟨V_defective - V_perfect - V_PC⟩,

where E_PC takes out the energy of a screened point charge q among its images, and V_PC is their potential. The mean is
over the atoms outside the largest sphere around the defect that overlaps none of its images. Potentials are those that
a positive charge feels.
"""

from collections import Counter

import numpy as np
from ase import Atoms
from ase.geometry import minkowski_reduce
from scipy import fft, ndimage

from dcdft.analysis.comparable import check_comparable
from dcdft.analysis.defect_sites import Pairing, centre_of, nearest_images, pair_with_sites
from dcdft.analysis.electronic import SavedRun
from dcdft.analysis.point_charge import image_energy, screened_potential
from dcdft.analysis.table import SitePotentials
from dcdft.base.arrays import Array
from dcdft.base.units import BOHR, HARTREE
from dcdft.errors import InputError, warn
from dcdft.grids.grid import Grid
from dcdft.result import band_gap

_PROBE_WIDTH = 0.3 / BOHR  # of the Gaussian over which an atom's potential is averaged
_ON_THE_SPHERE = 0.01 / BOHR  # symmetry often puts atoms there, and rounding must not decide for them
_LEAST_PAIRED = 0.5  # of the atoms
_WIDEST_SPREAD = 0.2  # eV, of q ΔV among the sampled atoms


def site_potentials(grid: Grid, field: Array, positions: Array) -> Array:
    """Gaussian averages of a periodic field around positions (n, 3), which are measured from the grid's first point."""
    smooth = fft.irfftn(fft.rfftn(field) * np.exp(-grid.squared_wave_numbers() * _PROBE_WIDTH**2 / 2), grid.shape)
    return ndimage.map_coordinates(smooth, (positions @ grid.to_index).T, order=5, mode="grid-wrap")


def kumagai_oba(
    cell: Array, dielectric: Array, charge: float, vectors: Array, potentials: Array, radius: float | None = None
) -> SitePotentials:
    """From V_defective - V_perfect at `vectors` (n, 3) from the defect. Takes atomic units, and gives Å, V and eV."""
    radius = radius or float(np.linalg.norm(minkowski_reduce(cell)[0], axis=1).min()) / 2
    distances = np.linalg.norm(nearest_images(vectors, cell), axis=1)
    sampled = distances > radius + _ON_THE_SPHERE
    if not sampled.any():
        raise InputError(
            f"No atom lies over {radius * BOHR:.2f} Å from the defect; the farthest is at {distances.max() * BOHR:.2f} "
            "Å. Take a larger cell, or a smaller --radius."
        )
    model = charge * screened_potential(cell, dielectric, vectors)
    rest = (potentials - model) * HARTREE
    alignment, spread = float(rest[sampled].mean()), float(rest[sampled].std())
    point_charge = -(charge**2) * image_energy(cell, dielectric) * HARTREE
    if abs(charge) * spread > _WIDEST_SPREAD:
        warn(
            f"Far from the defect, the potential scatters by {spread:.2f} V about a point charge's, so the correction "
            "is doubtful. Look at --plot: the charge may not be localised, the cell too small, or --dielectric wrong."
        )
    return SitePotentials.with_units(
        {
            "distance": (distances * BOHR, "Å"),
            "potential": (potentials * HARTREE, "V"),
            "model": (model * HARTREE, "V"),
            "difference": (rest, "V"),
            "sampled": (sampled.astype(int), ""),
        },
        charge=(charge, "e"),
        correction=(point_charge - charge * alignment, "eV"),
        point_charge_correction=(point_charge, "eV"),
        alignment=(alignment, "V"),
        alignment_spread=(spread, "V"),
        radius=(radius * BOHR, "Å"),
    )


def defect_correction(
    perfect: SavedRun,
    defective: SavedRun,
    dielectric: Array,
    chemical_potentials: dict[str, float],
    site: tuple[float, float, float] | None = None,
    radius: float | None = None,
) -> SitePotentials:
    """With a row for each atom of the host, nearest first. `site` and `radius` are in Å, the potentials in eV."""
    repeats, plan = check_comparable(perfect, defective), defective.plan
    cell, charge, copies = plan.grid.cell, plan.settings.system.charge, round(abs(np.linalg.det(repeats)))
    added = Counter(plan.system.symbols)
    added.subtract(perfect.plan.system.symbols * copies)
    missing = [element for element, count in added.items() if count and element not in chemical_potentials]
    if chemical_potentials and missing:
        raise InputError(f"The defect adds or removes {', '.join(missing)}. Give --chemical-potential for each.")
    pairing = pair_with_sites(_atoms(perfect), repeats, _atoms(defective))
    centre, atoms = _centre(pairing, defective, site), pairing.atoms
    change = _potentials(defective)[atoms] - _potentials(perfect)[pairing.partners]
    table = kumagai_oba(cell, dielectric, charge, defective.positions[atoms] - centre, change, radius and radius / BOHR)
    extent = np.linalg.norm(nearest_images(np.vstack([centre, pairing.changes]) - centre, cell), axis=1).max() * BOHR
    if extent > table.summary["radius"]:
        warn(
            f"{defective.path}: it differs from the perfect cell as far as {extent:.1f} Å from the defect's site, "
            "where the potential is sampled. Check the site, or take a larger cell."
        )
    difference = defective.results["free_energy"] - copies * perfect.results["free_energy"]
    corrected = difference + table.summary["correction"]
    energies = {"energy_difference": difference, "corrected_difference": corrected} | _band_edges(perfect, charge)
    if not missing and ("valence_band_maximum" in energies or not charge):
        of_atoms = sum(count * chemical_potentials[element] for element, count in added.items() if count)
        energies["formation_energy"] = corrected - of_atoms + charge * energies.get("valence_band_maximum", 0.0)
    place = {f"site_{axis}": value for axis, value in zip("xyz", centre * BOHR, strict=True)}
    columns = table.columns | {"atom": atoms + 1, "element": np.array(plan.system.symbols)[atoms]}
    order = np.lexsort([atoms, columns["distance"].round(6)])
    return SitePotentials(
        {name: values[order] for name, values in columns.items()},
        table.summary | place | {f"added_{element}": count for element, count in added.items() if count} | energies,
        table.units | dict.fromkeys(place, "Å") | dict.fromkeys(energies, "eV"),
    )


def _atoms(run: SavedRun) -> Atoms:
    return Atoms(run.plan.system.symbols, run.positions, cell=run.plan.grid.cell, pbc=True)


def _potentials(run: SavedRun) -> Array:
    return -site_potentials(run.plan.grid, run.field("electrostatic"), run.positions - run.plan.origin)


def _centre(pairing: Pairing, defective: SavedRun, site: tuple[float, float, float] | None) -> Array:
    paired, count = len(pairing.atoms), len(defective.positions)
    if paired < _LEAST_PAIRED * count:
        raise InputError(
            f"{defective.path}: only {paired} of its {count} atoms lie on sites of the perfect crystal. "
            "Build the defective cell from the perfect one, without shifting or turning it."
        )
    if site is not None:
        if not np.isfinite(site).all():
            raise InputError("--site: give three finite numbers, in Å.")
        return np.array(site) / BOHR
    if not len(pairing.changes):
        raise InputError(
            f"{defective.path}: no atom is missing, added or replaced. Say where the charge is with --site X Y Z."
        )
    return centre_of(pairing.changes, defective.plan.grid.cell)


def _band_edges(perfect: SavedRun, charge: float) -> dict[str, float]:
    """On the run's own k-points, in eV. Warns if a charged defect has to do without them."""
    if "eigenvalues" not in perfect.results:
        if charge:
            warn(
                f"{perfect.path}: this run has no levels of the whole system, so there is no formation energy. "
                "Run the perfect crystal undivided, in its unit cell with k-points."
            )
        return {}
    levels, held = (np.array(perfect.results[key]) for key in ("eigenvalues", "occupations"))
    gap = band_gap(levels, held, perfect.plan.occupier.fixes_moment)
    if gap == 0:
        if charge:
            warn(
                f"{perfect.path}: the perfect crystal has no gap. A metal screens a charge wholly, so the correction "
                "means nothing, and there is no formation energy. For an insulator, narrow the smearing."
            )
        return {}
    if charge and any(perfect.plan.settings.dft.kpoint_shift):
        warn(
            f"{perfect.path}: shifted k-points often miss the top of the valence band, and the formation energy is "
            "then off by as much. Take that level from a run with a mesh on Γ, and add q times it to "
            "corrected_difference."
        )
    return {"valence_band_maximum": float(levels[held > 1 / len(held)].max())} | ({"gap": gap} if gap else {})
