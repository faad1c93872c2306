"""Libxc, HSE06 and DFT+U against pw.x 6.7, on one cell of `chain` with the soft potentials as `format_upf` writes them.

pw.x ran at Γ and 40 Ry, with Fermi-Dirac smearing of 0.3 eV. For HSE06 it had screening_parameter = 0.11,
exxdiv_treatment = 'none' and no x_gamma_extrapolation: a kernel that is not cut off.
Its U acted on `atomic` projectors.
"""

import numpy as np
import pytest

from dcdft.xc import libxc
from helpers import chain, merged, solve

# dcdft's input, and pw.x's free energy and forces, in eV and eV/Å.
CASES = {
    "pbesol": (
        {"dft": {"xc": "pbesol"}},
        -113.59828,
        [[-0.7274, -1.8603, 0.0489], [0.3353, 1.5591, -0.2536], [0.3921, 0.3012, 0.2047]],
    ),
    "blyp with spin": (
        {"dft": {"xc": "blyp"}, "system": {"magnetization": 2}},
        -112.78175,
        [[-1.2787, -1.8227, 0.5529], [-0.0846, 1.1582, -0.5004], [1.3633, 0.6645, -0.0524]],
    ),
    "hse06": (
        {"dft": {"xc": "hse06", "exchange_cutoff": 30}},
        -132.05114,
        [[-0.0117, -1.0363, 0.0731], [0.5781, 1.3362, -0.2151], [-0.5665, -0.2999, 0.1420]],
    ),
    "hubbard": (
        {"hubbard": {"H": {"shell": "1s", "u": 4.0}}},
        -129.89975,
        [[-0.3775, -1.9863, 0.1740], [0.1726, 1.5399, -0.3065], [0.2049, 0.4464, 0.1325]],
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
@pytest.mark.filterwarnings(
    "ignore:.*was made for", "ignore:The cell is too small", "ignore:.*so U has lost its meaning"
)
def test_energy_and_forces(case):
    tables, energy, forces = CASES[case]
    if "dft" in tables and not libxc.is_available():
        pytest.skip("needs the libxc extra")
    result = solve(chain(1), **merged({"dft": {"accuracy": "high", "spacing": 0.2}}, tables))
    assert result.free_energy == pytest.approx(energy, abs=3e-3)
    # pw.x takes out the net force.
    assert np.allclose(result.forces - result.forces.mean(axis=0), forces, atol=0.02)
