"""Fields that are spread over ranks."""

from pathlib import Path

import pytest

from helpers import assert_ranks_agree


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [4, 8])
def test_spread_fields_equal_whole_ones(ranks):
    assert_ranks_agree(Path(__file__).with_name("spread_fields.py"), ranks)
