"""Reading structure files in tests."""

import warnings
from pathlib import Path

from dcdft.api import plan_for
from dcdft.base.units import ATOMIC_TIME, BOHR
from dcdft.errors import DcdftWarning
from dcdft.io.structures import read_system
from dcdft.model.settings import SystemSettings
from helpers import DATA, soft

SAMPLES = DATA / "structures"
SPEED = BOHR / ATOMIC_TIME  # Å/fs


def sample(name):
    return (SAMPLES / name).read_text()


def _with_warnings(function, *arguments):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", DcdftWarning)
        result = function(*arguments)
    return result, "\n".join(str(warning.message) for warning in caught if warning.category is DcdftWarning)


def read_noting(name, text=None, **settings):
    """The system in a sample, or in `text` saved under that name, and the warnings."""
    Path(name).write_text(sample(name) if text is None else text)
    return _with_warnings(read_system, SystemSettings(structure=name, **settings))


def read(name, text=None, **settings):
    """The system, which must raise no warning."""
    system, warned = read_noting(name, text, **settings)
    assert not warned
    return system


def plan_noting(name, text=None, **tables):
    Path(name).write_text(sample(name) if text is None else text)
    return _with_warnings(plan_for, name, soft(**tables))
