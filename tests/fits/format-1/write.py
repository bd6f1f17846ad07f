"""The script that wrote the files of this folder, when format 1 was the current one. They must never be written again.

Users keep such files, and tests/surrogates/test_saving.py checks that they still load and predict as they did.
"""

import json
import warnings
from pathlib import Path

import numpy as np
import openturns as ot
from scipy import stats

import otuq as uq

HERE = Path(__file__).parent
recorded = {}


def latin(model, inputs, n):
    return uq.simulate(model, inputs, n=n, design="lhs", seed=1)


def save(name, fit, model, x):
    """With what the fit predicts at the points `x`, and what its model gives there."""
    fit.save(HERE / f"{name}.fit")
    true = uq.simulate(model, fit.inputs, points=x).y
    recorded[name] = {"x": x, "mean": fit(x).tolist(), "model": true.tolist(), "q2": fit.q2}
    if hasattr(fit, "predict"):
        recorded[name]["sd"] = fit.predict(x)[1].tolist()


def exact_fits():
    laws = {"a": ot.Normal(1, 0.2), "k": 2, "b": ot.Uniform(3, 5), "n": ot.Poisson(3), "c": stats.triang(0.3)}
    inputs = uq.Inputs(laws, units={"b": "m"})
    runs = latin({"y": "k * a * b + n", "z": "1e-9 * c^2"}, inputs, 30).with_units({"y": "kN"})
    uq.chaos(runs, inputs).save(HERE / "chaos.fit")

    tied = uq.Inputs({"a": ot.Normal(), "b": ot.LogNormal(0, 0.5)}, rank_correlation={("a", "b"): 0.5})
    uq.chaos_by_projection("a + log(b)", tied, degree=2, checks=5).save(HERE / "projection.fit")

    square = uq.Inputs(dict.fromkeys("AB", ot.Uniform(0, 2)))
    uq.regression(latin("1 + 2 * A - 0.5 * A * B", square, 8), effects=["A", "A*B"]).save(HERE / "regression.fit")


def approximate_fits():
    inputs = uq.Inputs({"a": uq.laws.gumbel(mean=2, sd=0.3, low=1), "b": uq.laws.loguniform(low=1e-4, high=1)})
    model, x = "20 + sin(2 * a) + log(b)", {"a": [1.7, 2.1, 2.5], "b": [0.001, 0.03, 0.5]}
    save("kriging", uq.kriging(latin(model, inputs, 20), inputs, trend="linear"), model, x)
    chaos = uq.chaos(latin(model, inputs, 30), inputs, degree=3, method="openturns")
    save("chaos-by-openturns", chaos, model, x)

    line = uq.Inputs({"a": ot.Uniform(0, 3)})
    model, x = "3 + sin(2 * a)", {"a": [0.4, 1.3, 2.2]}
    runs = latin(uq.chaos(latin(model, line, 20), line, degree=7), line, 9)
    runs = runs.with_outputs(runs.y + 0.01 * np.cos(np.arange(9)), ["y"])
    save("kriging-of-a-chaos", uq.kriging(runs, line, trend="chaos", kernel="matern32", noise=True), model, x)

    normal = uq.Inputs({"a": ot.Normal()})
    warped = uq.active_kriging("exp(3 * a)", normal, above=3e3, budget=14, seed=0).surrogate
    save("warped-kriging", warped, "exp(3 * a)", {"a": [2.6, 2.7]})


def laws():
    values = [31.2, 28.4, 35.9, 30.1, 33.0, 27.5, 29.8]
    every = {
        "openturns": ot.WeibullMin(2, 3, 1),
        "truncated": uq.laws.normal(mean=30, sd=8, low=15),
        "histogram": ot.Histogram([0, 1, 3], [0.4, 0.3]),
        "sum": ot.Normal() + 2 * ot.Uniform() + 1,
        "kernel density": ot.KernelSmoothing().build(np.array(values)[:, None]),
        "curvilinear trapezoid": uq.laws.curvilinear_trapezoid(low=1, high=3, slack=0.2),
        "scipy": stats.gamma(2.5, loc=1, scale=0.25),
        "fitted": uq.laws.fit(values, families=["normal"]),
        "scipy values": stats.rv_discrete(values=([1, 4, 9], [0.2, 0.3, 0.5])),
        "discrete": ot.FiniteDiscreteDistribution([[1.5], [2], [7]], [0.2, 0.3, 0.5]),
        "mixture": ot.Mixture([ot.Dirac(0), ot.Exponential(2)], [0.3, 0.7]),
    }
    shape = ot.CorrelationMatrix(2, [1, 0.3, 0.3, 1])
    copulas = [ot.NormalCopula(shape), ot.StudentCopula(4, shape), ot.ClaytonCopula(2), ot.MinCopula(2)]
    inputs = uq.Inputs(every, copula={tuple(every)[2 * k : 2 * k + 2]: each for k, each in enumerate(copulas)})
    uq.kriging(uq.Runs(inputs.sample(5, seed=0), np.ones(5), inputs.names), inputs).save(HERE / "laws.fit")
    recorded["laws"] = {name: law.ppf([0.05, 0.55, 0.95]).tolist() for name, law in inputs.laws.items()}


if __name__ == "__main__":
    if (HERE / "predictions.json").exists():
        raise SystemExit("These files are frozen. A new format gets a new folder.")
    warnings.simplefilter("ignore")
    exact_fits()
    approximate_fits()
    laws()
    (HERE / "predictions.json").write_text(json.dumps(recorded, indent=1) + "\n", encoding="utf-8")
