"""What a model returns is read as rows or as columns, never by a guess."""

import numpy as np
import pandas as pd
import pytest

import otuq as uq

INPUTS = uq.Inputs({"a": uq.laws.uniform(low=0, high=1), "k": 10, "b": uq.laws.uniform(low=0, high=1)})


def test_a_vectorised_tuple_is_columns_even_when_square():
    runs = uq.simulate(uq.Model(lambda a, b: (a, b), vectorized=True, output_names=["p", "q"]), INPUTS, n=2, seed=0)
    assert np.array_equal(runs["q"], runs["b"])


def test_a_vectorised_list_is_never_transposed_by_a_square_batch():
    model = uq.Model(lambda a, b: [a, b], vectorized=True)
    runs = uq.simulate(model, INPUTS, n=16_386, seed=0)
    assert np.array_equal(runs.y, runs.x[:, [0, 2]])
    with pytest.raises(uq.ModelError, match="rows or columns"):
        uq.simulate(model, INPUTS, n=2)


def test_a_pandas_series_keeps_its_names():
    assert uq.simulate(lambda a: pd.Series({"lo": a, "hi": 1}), INPUTS, n=2).output_names == ["lo", "hi"]


def test_a_vectorised_model_that_reduces_its_batch_is_an_error():
    with pytest.raises(uq.ModelError, match="one row for each run"):
        uq.simulate(uq.Model(lambda x: np.sum(x), vectorized=True, on_failure="skip"), INPUTS, n=5)
