"""Past bases that are kept as small departures, and steps that move only some functions."""

from types import SimpleNamespace

import numpy as np
import pytest

from dcdft.methods.recombined.basis import past
from dcdft.methods.recombined.basis.enrichment import _with_some_moved
from dcdft.methods.recombined.basis.prediction import predict_states

ONE_DOMAIN = SimpleNamespace(mine=[0], each=lambda function: {0: function(0)})
POINTS, STATES = 500, 5


def random(seed, shape, dtype):
    parts = np.random.default_rng(seed).normal(size=(2, *shape))
    return (parts[0] + 1j * parts[1] if np.dtype(dtype).kind == "c" else parts[0]).astype(dtype)


def states_at(time, dtype):
    return sum(random(power, (POINTS, STATES), dtype) * (0.02 * time) ** power for power in range(3)) / POINTS**0.5


def step_at(time, dtype):
    """A basis of any size that holds the states, with its full functions first, as enrichment leaves them."""
    states = states_at(time, dtype)
    spanning = np.hstack(
        [states @ random(10 + time, (STATES, STATES), dtype), random(20 + time, (POINTS, 2 + time), dtype)]
    )
    functions = np.linalg.qr(spanning)[0]
    return past.PastStep({0: np.ascontiguousarray(functions)}, {0: functions.conj().T @ states})


@pytest.mark.parametrize("dtype", ["f4", "f8", "c8"])
@pytest.mark.parametrize("saved", ["not", "as it is", "in full"])
def test_states_that_are_quadratic_in_time_are_predicted(dtype, saved):
    steps = []
    for time in range(4):
        steps = past.with_newest(step_at(time, dtype), steps, ONE_DOMAIN)
    present = steps[0].functions
    if saved != "not":
        full = {
            str(3 - time): {name: each[0] for name, each in vars(step_at(time, dtype)).items()} for time in range(4)
        }
        steps = past.loaded({0: full if saved == "in full" else past.domain_tree(steps, 0, present[0])}, 4, present)
    found = {}
    basis = SimpleNamespace(ownership=ONE_DOMAIN, dtype=np.dtype(dtype), set_functions=found.update)
    rows = predict_states(basis, steps, [4, -6, 4, -1], lambda _, step, *__: step.rows.__getitem__, 1e-5)
    move = np.linalg.norm(states_at(4, dtype) - states_at(3, dtype))
    assert np.linalg.norm(found[0] @ rows[0] - states_at(4, dtype)) < 1e-3 * move


@pytest.mark.parametrize("dtype", ["f8", "c16"])
def test_moving_some_functions_keeps_all_orthonormal_and_moves_the_states_with_them(dtype):
    space = np.linalg.qr(random(0, (POINTS, 20), dtype))[0]
    functions, moves = np.ascontiguousarray(space[:, :12]), space[:, 12:] @ random(1, (8, 3), dtype)
    combinations = np.linalg.qr(random(2, (12, 3), dtype))[0]
    moved, transfer = _with_some_moved(functions, combinations, moves)
    assert np.allclose(moved.conj().T @ moved, np.eye(12))
    assert np.allclose(moved @ transfer, functions + moves @ combinations.conj().T)
