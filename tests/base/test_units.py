"""Quantities with units."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from dcdft.base.units import BOHR, parse_quantity


@given(st.floats(-1e6, 1e6), st.sampled_from(["", " ", "  "]))
def test_quantities_round_trip(value, gap):
    assert parse_quantity(f"{value!r}{gap}bohr", "length") == pytest.approx(value * BOHR)
