"""Messages between ranks."""

from pathlib import Path

import pytest

from helpers import assert_ranks_agree


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [2, 3])
def test_exchanges_reach_the_right_ranks(ranks):
    assert_ranks_agree(Path(__file__).with_name("exchanges_on_ranks.py"), ranks)
