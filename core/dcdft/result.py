"""What a ground-state calculation gives, in user units."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields

import numpy as np

from dcdft.base.arrays import Array, Tree

_LEFT_OVER = 0.05  # electrons that may lie outside whole bands, in a system with a gap
_PARTLY_FILLED = 0.25, 0.75  # of what a level can hold
_UNLISTED = "from_terms", "smearing_error"  # fields of a Result that JSON has in another form
ByChannel = Array | Sequence[Sequence[Array]]  # (spins, k-points, bands); channels may differ in their bands


def partly_filled(occupations: ByChannel, fixed_moment: bool, from_lowest: bool = True) -> bool:
    """Whether a level or a band is neither full nor empty. `occupations` are in electrons.

    Bands and electrons can be counted only if the states start `from_lowest`, and are not those of a window.
    """
    capacity = 2 / len(occupations)
    shares = np.concatenate([row for spin in occupations for row in spin]) / capacity
    is_between = bool(((shares > _PARTLY_FILLED[0]) & (shares < _PARTLY_FILLED[1])).any())
    if is_between or not from_lowest:
        return is_between
    full_bands = np.array([[np.sum(row > capacity / 2) for row in spin] for spin in occupations])
    electrons = np.array([[row.sum() for row in spin] for spin in occupations])
    left_over = (electrons - capacity * full_bands).mean(axis=1)  # by spin
    crosses_a_band = np.ptp(full_bands, axis=1).any()
    return bool(crosses_a_band or np.abs(left_over if fixed_moment else left_over.sum()).max() > _LEFT_OVER)


def band_gap(levels: ByChannel, occupations: ByChannel, fixed_moment: bool, from_lowest: bool = True) -> float | None:
    """Between the full and the empty levels; None without both, and zero if they overlap or are `partly_filled`."""
    energies, held = (np.concatenate([row for spin in each for row in spin]) for each in (levels, occupations))
    full = held > 1 / len(occupations)
    if full.all() or not full.any():
        return None
    if partly_filled(occupations, fixed_moment, from_lowest):
        return 0.0
    return max(float(energies[~full].min() - energies[full].max()), 0.0)


def listed_fermi_levels(levels: Array) -> list[float | None]:
    """For JSON, which has null for that of a spin with no electrons."""
    return [level if np.isfinite(level) else None for level in levels.tolist()]


@dataclass(frozen=True, eq=False)
class Result:
    converged: bool
    iterations: int
    residual: float  # ∫|ρ_out - ρ_in| per electron
    free_energy: float  # E - TS, eV
    energy_terms: dict[str, float]  # eV; they add up to the free energy
    forces: Array  # (atoms, 3), eV/Å
    fermi_level: float  # eV
    eigenvalues: Array | None = None  # (spins, k-points, bands), eV
    occupations: Array | None = None  # the same shape, electrons
    stress: Array | None = None  # (3, 3), eV/Å³, with ASE's sign
    magnetization: float | None = None  # N_up - N_down
    dc_error: float | None = None  # estimate of what dividing space adds to the energy, eV per atom
    from_terms: Tree = field(default_factory=dict)  # what terms of the energy report, under keys of their own
    dc_force_error: float | None = None  # and to the forces: the root mean square of their components, eV/Å
    charges: Array | None = None  # (atoms,), Hirshfeld's, e
    magnetic_moments: Array | None = None  # (atoms,), Hirshfeld's, μB; with spin
    dipole: Array | None = None  # (3,), e·Å; its part along the open axes
    vacuum_levels: Array | None = None  # (2,), eV; below and above a neutral slab
    work_functions: Array | None = None  # (2,), eV; those levels less the Fermi level
    fermi_levels: Array | None = None  # (2,), eV; of each spin, if the moment is fixed; -∞ for one with no electrons
    cell_dipole: Array | None = None  # (3,), e·Å; of a periodic cell with a gap, at Γ, up to whole cell vectors
    smearing_error: float = 0.0  # estimate of what the smearing adds to the free energy, eV

    @property
    def zero_width_energy(self) -> float:
        """The estimate of the energy without smearing, eV. The forces are not its derivative."""
        return self.free_energy - self.smearing_error

    @property
    def gap(self) -> float | None:
        """Between the full and the empty states, eV. It is zero if a band or a level is partly filled."""
        if self.eigenvalues is None or self.occupations is None:
            return None
        return band_gap(self.eigenvalues, self.occupations, fixed_moment=self.fermi_levels is not None)

    def to_dict(self) -> Tree:
        """Plain Python values, for JSON. What does not apply is left out."""
        values = {each.name: getattr(self, each.name) for each in fields(self) if each.name not in _UNLISTED}
        values |= self.from_terms | {"gap": self.gap, "zero_width_energy": self.zero_width_energy}
        if self.fermi_levels is not None:
            values["fermi_levels"] = listed_fermi_levels(self.fermi_levels)
        return {
            k: v.tolist() if isinstance(v, np.ndarray | np.generic) else v for k, v in values.items() if v is not None
        }
