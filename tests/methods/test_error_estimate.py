"""The estimate of what lean DC adds to the energy, where many bands are partly filled."""

import pytest

from helpers import chain, converge, engine_for, solve


@pytest.mark.parametrize("tolerance", [1e-5, 3e-6])
@pytest.mark.filterwarnings("ignore:The cell is too small")
def test_no_error_is_found_where_the_buffer_covers_the_cell(tolerance):
    engine = engine_for(chain(3), domains={"method": "lean", "counts": [2, 1, 1]}, scf={"tolerance": tolerance})
    assert converge(engine, thorough=True).dc_error == pytest.approx(0, abs=1e-4)


@pytest.mark.filterwarnings("ignore:The cell is too small", "ignore:Dividing the system adds an error")
def test_the_error_of_a_narrow_buffer_is_found_to_a_millielectronvolt():
    atoms, dft = chain(6), {"grid": [48, 9, 8]}
    engine = engine_for(atoms, dft=dft, domains={"method": "lean", "counts": [6, 1, 1], "buffer": 3.2})
    divided, whole = converge(engine, thorough=True), solve(atoms, dft=dft)
    assert divided.dc_error == pytest.approx((divided.free_energy - whole.free_energy) / len(atoms), abs=1e-3)
