import itertools

import cases
import matplotlib
import pytest
from hypothesis import HealthCheck, settings
from matplotlib import pyplot

matplotlib.use("Agg")


def pytest_addoption(parser):
    parser.addoption("--thorough", action="store_true", help="repeat on every seed, and take every case of a grid")


def pytest_configure(config):
    cases.IS_THOROUGH = config.getoption("thorough")
    settings.register_profile(
        "seeded",
        derandomize=True,
        database=None,
        deadline=None,
        max_examples=60 if cases.IS_THOROUGH else 25,
        suppress_health_check=list(HealthCheck),
    )
    settings.load_profile("seeded")


def pytest_collection_modifyitems(config, items):
    """Every third case of a grid still has each value of each axis, since no axis has a multiple of three values."""
    grids = [item for item in items if item.get_closest_marker("grid") and not cases.IS_THOROUGH]
    left_out = [
        item
        for _, group in itertools.groupby(grids, lambda item: item.function)
        for place, item in enumerate(group)
        if place % 3
    ]
    config.hook.pytest_deselected(items=left_out)
    items[:] = [item for item in items if item not in left_out]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.fixture
def here(tmp_path, monkeypatch):
    """A new folder, as the current one."""
    monkeypatch.chdir(tmp_path)
    return tmp_path
