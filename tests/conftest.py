import os
from importlib import metadata

import pytest
from hypothesis import settings

# The tests run side by side, and are too small to gain from threads.
os.environ["OMP_NUM_THREADS"] = "1"
# For the scripts that tests start, which use the helpers too.
os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [os.environ.get("PYTHONPATH"), os.path.dirname(__file__)]))
settings.register_profile("seeded", derandomize=True, max_examples=40, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_report_header(config):
    if config.option.markexpr == "not slow":
        return 'The quick tests only. Add -m "" to run the slow ones too.'


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def without_spms(monkeypatch):
    """As if the spms extra were not installed."""

    def missing(name):
        raise metadata.PackageNotFoundError(name)

    monkeypatch.setattr(metadata, "distribution", missing)
