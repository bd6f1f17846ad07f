"""Carrying a surrogate's error into an analysis. tests/surrogates/test_error_model.py has the coverage."""

import numpy as np
import pytest

from otuq.runs.surrogate_error import representative_rows


def test_a_few_weighted_rows_stand_for_a_large_sample_and_keep_its_extremes():
    y = np.random.default_rng(0).lognormal(size=200_000)
    rows, weights = representative_rows(-y, y, 2000)
    assert len(rows) < 2000
    assert (weights.sum(), weights @ y[rows], weights @ y[rows] ** 2) == pytest.approx(
        (len(y), y.sum(), y @ y), rel=0.01
    )
    assert set(np.argsort(y)[-100:]) <= set(rows)
