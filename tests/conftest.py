import itertools

import cases
import matplotlib
import pytest
from hypothesis import HealthCheck, settings
from matplotlib import pyplot

matplotlib.use("Agg")

LONG_MARKERS = {"statistical", "integration", "slow"}


def pytest_addoption(parser):
    parser.addoption("--thorough", action="store_true", help="run the slow tests too, with every seed and case")
    parser.addoption("--quick", action="store_true", help="leave out the statistical and the integration tests")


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
    if config.getoption("quick"):
        items[:] = [item for item in items if not LONG_MARKERS & {marker.name for marker in item.iter_markers()}]
    if cases.IS_THOROUGH:
        return
    for _, group in itertools.groupby(items, lambda item: item.nodeid.partition("[")[0]):
        for place, item in enumerate(group):
            # Every third case still has each value of each axis, since no axis has a multiple of three values.
            if item.get_closest_marker("slow") or (item.get_closest_marker("grid") and place % 3):
                item.add_marker(pytest.mark.skip(reason="it runs with --thorough"))


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.fixture
def here(tmp_path, monkeypatch):
    """A new folder, as the current one."""
    monkeypatch.chdir(tmp_path)
    return tmp_path
