"""The options of a model."""

from concurrent.futures import ThreadPoolExecutor

import pytest

import otuq as uq

pytestmark = pytest.mark.usefixtures("here")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"workers": 0}, "workers must be a whole number"),
        ({"workers": 10**6}, "past the limit"),
        ({"executor": ThreadPoolExecutor}, "executor must be"),
        ({"executor": "tcp://scheduler"}, "executor must be"),
        ({"retries": -1}, "retries must be"),
        ({"store": 3}, "path of a file"),
        ({"version": 1.10}, "version must be a text"),
        ({"deterministic": True}, "goes with a store"),
    ],
)
def test_a_bad_option_is_refused(options, message):
    with pytest.raises(uq.InputError, match=message):
        uq.Model("a", **options)
