"""A count past its limit is refused before the work starts."""

import inspect

import numpy as np
import pytest
from cases import normals
from contract_cases import CASES, margin, problem

import otuq as uq

# These only cap the work, or choose among few values.
_CAPS = {"batch", "chaos.sobol order"} | {
    f"{name} budget" for name in ("wilks.study", "failure_probability", "probability_range", "quantile_range")
}
COUNTS = [
    (name, option)
    for name, case in CASES.items()
    for option, parameter in inspect.signature(case.function).parameters.items()
    if "int" in str(parameter.annotation).split(" | ") and not {option, f"{name} {option}"} & _CAPS
]


@pytest.mark.parametrize(("name", "option"), COUNTS)
def test_every_count_has_a_limit(name, option):
    case, model = CASES[name], uq.Model(margin)
    with pytest.raises(uq.InputError):
        case(model, problem(), seed=1, **{option: 10**12 if name == "monte_carlo" else 10**9})
    assert model.calls == (0 if case.takes("model") else case.table_runs)


def test_retries_and_the_bootstrap_of_a_fit_have_limits():
    with pytest.raises(uq.InputError, match="retries=1,000,000,000 is past the limit of 100"):
        uq.Model(margin, retries=10**9)
    with pytest.raises(uq.InputError, match="bootstrap=1,000,000,000 is past the limit of 100,000"):
        CASES["chaos"](margin, problem(), seed=1).sobol(10**9)


@pytest.mark.parametrize("retries", [0, 1])
@pytest.mark.parametrize("workflow", [uq.simulate, uq.propagate, uq.sobol, uq.shapley, uq.dgsm])
def test_a_vectorised_series_past_the_limit_is_refused_after_one_small_batch(workflow, retries):
    sizes = []

    def series(a):
        sizes.append(len(a))
        assert len(a) <= 250
        return a[:, None] * np.arange(10_000)

    with pytest.raises(uq.InputError, match="10,002 columns are past the limit"):
        workflow(uq.Model(series, vectorized=True, retries=retries), normals("a", "b"), n=2**15)
    assert sizes == [250]


def test_batches_grow_once_the_outputs_are_known_also_with_a_store(tmp_path):
    sizes = []
    model = uq.Model(lambda a: sizes.append(len(a)) or a, vectorized=True, store=tmp_path / "runs.db", version="1")
    runs = uq.simulate(model, normals("a"), n=2000)
    assert (sizes, runs.y.tolist()) == ([250, 1750], runs["a"].tolist())
