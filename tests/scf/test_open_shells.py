"""A spin with no density, levels that are partly filled, and a moment that is held fixed."""

import json
import warnings

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk

from dcdft import DcdftWarning, Result
from dcdft.api import plan_for
from dcdft.xc import libxc
from helpers import soft, solve


@pytest.mark.slow
@pytest.mark.parametrize("xc", ["pbe", "pbe0", "blyp"])
@pytest.mark.parametrize("fixed", [{"magnetization": 1}, {}], ids=["fixed", "free"])
@pytest.mark.filterwarnings("ignore:The cell is too small")
def test_forces_at_full_polarisation_are_the_slope_of_the_energy(xc, fixed):
    if xc == "blyp" and not libxc.is_available():
        pytest.skip("needs the libxc extra")

    def ion(x=0.0, z=0.0):
        atoms = Atoms("H2", [[2.4, 2.6, 2], [2.4 + x, 2.6, 3.3 + z]], cell=[5, 5, 6], pbc=True, magmoms=[0.5, 0.5])
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*made for")
            return solve(atoms, system={"charge": 1} | fixed, dft={"xc": xc, "smearing_width": 0.05})

    # The grid pushes the ion sideways, and by symmetry along y as it does along -x.
    across, along = ((ion(**{axis: -0.01}).free_energy - ion(**{axis: 0.01}).free_energy) / 0.02 for axis in "xz")
    assert ion().forces[1] == pytest.approx([across, -across, along], abs=0.01)


def test_an_unpaired_electron_without_spin_is_named():
    radical = Atoms("SiH", [[0, 0, 0], [0, 0, 1.5]])
    with pytest.warns(DcdftWarning, match="odd, but the run has no spin"):
        plan_for(radical, soft())
    with warnings.catch_warnings(action="error"):
        plan_for(radical, soft(dft={"spin": False}))
        plan_for(radical, soft(system={"magnetization": 1}))
        plan_for(radical, soft(system={"charge": 1}))
        plan_for(bulk("Al"), soft(dft={"kpoints": [6, 6, 6]}))


def test_an_open_shell_with_an_even_number_of_electrons_is_named_and_has_no_gap():
    with pytest.warns(DcdftWarning, match="partly filled"):
        result = solve(Atoms("Si"), thorough=True, dft={"accuracy": "low"})
    assert result.gap == 0


def with_levels(levels, occupations, **more):
    return Result(True, 1, 0.0, 0.0, {}, np.zeros((1, 3)), 0.0, np.array(levels, float), np.array(occupations), **more)


@pytest.mark.parametrize(
    ("levels", "occupations", "gap"),
    [
        ([[[-1, 0, 5]]], [[[2, 1.9, 0.1]]], 5),  # warm
        ([[[-1, 0, 5]]], [[[2, 1.001, 0]]], 0),  # a radical
        ([[[-1, 4, 4, 4]]], [[[2, 1 / 3, 1 / 3, 1 / 3]]], 0),  # doped
        ([[[-1, 1], [-2, -0.5], [1, 2]]], [[[2, 0], [2, 2], [0, 0]]], 0),  # a band crosses the Fermi level
        ([[[-1, 0, 3]], [[-1, 2, 3]]], [[[1, 1, 0]], [[1, 0, 0]]], 2),
    ],
)
def test_only_full_bands_leave_a_gap(levels, occupations, gap):
    assert with_levels(levels, occupations).gap == gap


@pytest.mark.filterwarnings("ignore:The cell is too small")
def test_a_fixed_moment_has_a_fermi_level_for_each_spin():
    result = solve(bulk("Al"), system={"magnetization": 1}, dft={"kpoints": [3, 3, 3]})
    assert result.fermi_level == result.fermi_levels[0] > result.fermi_levels[1] + 1
    assert result.gap == 0
    for levels, occupations, fermi_level in zip(
        result.eigenvalues, result.occupations, result.fermi_levels, strict=True
    ):
        assert np.allclose(occupations, 1 / (1 + np.exp((levels - fermi_level) / 0.3)))


def test_a_spin_with_no_electrons_has_no_fermi_level():
    result = with_levels([[[-1, 1]], [[0, 1]]], [[[1, 0]], [[0, 0]]], fermi_levels=np.array([0, -np.inf]))
    assert json.loads(json.dumps(result.to_dict(), allow_nan=False))["fermi_levels"] == [0, None]
