"""Never false: at every step, both workflows agree with the full evaluation of the same draws."""

from dataclasses import dataclass

import numpy as np
import openturns as ot
import pytest
from cases import ignoring_warnings, on_arrays, seeds
from scipy import stats

import otuq as uq

LAWS = [
    uq.laws.normal(mean=0, sd=1),
    uq.laws.uniform(low=-2, high=2),
    uq.laws.lognormal(mean=1, sd=0.8),
    uq.laws.poisson(mean=2),
    stats.binom(1, 0.3),
]


@dataclass
class RandomStudy:
    """A random code that keeps to its `directions`, give or take the `tolerance` among its `options`."""

    code: object
    inputs: uq.Inputs
    options: dict
    failure_rate: float

    @classmethod
    def of(cls, seed):
        source = np.random.default_rng(seed)
        dimension = int(source.integers(1, 6))
        names = [f"x{index}" for index in range(dimension)]
        dependence = {}
        if dimension > 1 and source.random() < 0.6:
            copulas = [ot.ClaytonCopula(3), ot.GumbelCopula(2), ot.FrankCopula(-6)]
            dependence = {"copula": {tuple(names[:2]): copulas[source.integers(3)]}}
        laws = {name: LAWS[source.integers(3 if dependence and name < "x2" else 5)] for name in names}
        inputs = uq.Inputs(laws | {"wave": LAWS[source.choice([0, 3])], "idle": LAWS[0], "g": 9.81}, **dependence)

        signs = source.choice([-1, 1], dimension)
        planes = source.exponential(size=(dimension, 3)) ** 2
        shapes = [
            lambda z: z @ planes[:, 0],
            lambda z: (z @ planes).min(axis=1),
            lambda z: np.exp((z @ planes).max(axis=1) / planes.sum()),
            lambda z: z @ planes[:, 0] + 3 * (z[:, 0] > 0.5),
            lambda z: np.floor(z @ planes[:, 0] / planes[:, 0].sum() * 2),
        ]
        shape = shapes[source.integers(len(shapes))]
        height, drift = source.choice([0, 0, 0.3]), source.uniform(-0.5, 0.5)
        noise = source.choice([0, 0, 0, 0.02])

        def code(x):
            wave = x[:, dimension]
            ripple = noise * np.sin(1e4 * x[:, :dimension].sum(axis=1))
            return shape(x[:, :dimension] * signs) + height * (np.sin(2 * wave) + drift * wave) + ripple

        slopes = (height * (drift - 2), height * (drift + 2) if source.random() < 0.8 else np.inf)
        options = {
            "directions": dict(zip(names, signs.tolist(), strict=True)) | {"wave": slopes, "idle": 0},
            "budget": int(source.choice([1, 3, 12, 30, 60])),
            "batch": int(source.choice([1, 1, 4, 50])),
            "tolerance": 2 * noise,
            "seed": seed,
        }
        return cls(code, inputs, options, source.choice([0, 0, 0.15]))

    def call(self, workflow, **options):
        def failing(x):
            return np.where(np.modf(1e3 * np.abs(x.sum(axis=1)))[0] < self.failure_rate, np.nan, self.code(x))

        with ignoring_warnings():
            result = workflow(on_arrays(failing, on_failure="skip"), self.inputs, **self.options, **options)
        assert result.calls == len(result.runs) <= self.options["budget"]
        return result

    def outputs(self, n):
        return self.code(self.inputs.sample(n, seed=self.options["seed"]))


@pytest.mark.statistical
@pytest.mark.parametrize("seed", seeds(80))
def test_the_events_of_the_full_sample_lie_between_the_counts_at_every_step(seed):
    study = RandomStudy.of(seed)
    source = np.random.default_rng([1, seed])
    # An output that occurs, so that ties are common.
    threshold = np.quantile(study.outputs(500), source.choice([0.01, 0.3, 0.99]), method="lower")
    event = source.choice(["above", "below"])
    result = study.call(uq.monotone_monte_carlo, **{event: threshold}, n=int(source.choice([1, 40, 3000])))
    y = study.outputs(result.n)
    truth = np.sum(y >= threshold if event == "above" else y <= threshold)
    history = result.history
    assert np.all((history.events <= truth) & (truth <= history.events + history.undecided))
    exact = stats.binomtest(int(truth), result.n).proportion_ci()
    assert np.all((history.low <= exact.low + 1e-9) & (exact.high - 1e-9 <= history.high))
    assert np.all(np.diff(history.undecided) <= 0)
    assert (history.events[-1], history.undecided[-1]) == (result.events, result.undecided)
    assert result.interval == (history.low[-1], history.high[-1])


@pytest.mark.statistical
@pytest.mark.parametrize("seed", seeds(60))
def test_the_bounds_lie_outside_the_order_statistics_of_the_full_sample_at_every_step(seed):
    study = RandomStudy.of(1000 + seed)
    source = np.random.default_rng([2, seed])
    side = str(source.choice(["upper", "lower", "both"]))
    options = {"coverage": source.choice([0.6, 0.95, 0.995]), "side": side, "order": [1, 4, None][source.integers(3)]}
    result = study.call(uq.monotone_wilks, **options)
    assert result.n == uq.wilks.size(result.coverage, order=result.order, side=side)
    ranked = np.sort(study.outputs(result.n))[np.subtract(result.ranks, 1)]
    assert np.all(result.history.lower <= (-np.inf if side == "upper" else ranked[0]))
    assert np.all(result.history.upper >= (np.inf if side == "lower" else ranked[-1]))
    assert (result.history.lower[-1], result.history.upper[-1]) == (result.lower, result.upper)
