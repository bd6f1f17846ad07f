"""Calibration: a kriging of 200 runs against long chains on the code itself, and emcee against OpenTURNS' sampler."""

import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import openturns as ot
from openturns.usecases import chaboche_model, flood_model
from rows import Row
from scipy import stats

import otuq as uq

SEEDS = range(5)
BUDGET = 200


class Case(NamedTuple):
    """The `model` takes the `priors` in their order, then the one condition, which is the first of the columns."""

    model: Callable[..., Any]
    priors: dict[str, Any]
    observed: dict[str, Any]
    noise: float | None

    def log_posterior(self, values: np.ndarray) -> np.ndarray:
        """Written apart from otuq's, for rows of the parameters."""
        condition, measured = self.observed.values()
        with np.errstate(invalid="ignore"):
            squares = ((self.model(*values.T[:, :, None], condition) - measured) ** 2).sum(axis=1)
        logs = -squares / (2 * self.noise**2) if self.noise else -len(measured) / 2 * np.log(squares)
        logs += sum(law.logpdf(column) for law, column in zip(self.priors.values(), values.T, strict=True))
        return np.nan_to_num(logs, nan=-np.inf)

    def calibrated(self, seed: int, budget: int | None = None) -> uq.Calibration:
        model = uq.Model(self.model, vectorized=True, output_names=list(self.observed)[1:])
        with warnings.catch_warnings(action="ignore", category=uq.UQWarning):
            options = {"observed": self.observed, "noise": self.noise, "budget": budget, "seed": seed}
            return uq.calibrate(model, uq.Inputs(self.priors), **options)


def height(Ks, Zv, Zm, Q):
    return (Q / (300 * Ks * np.sqrt((Zm - Zv) / 5000))) ** 0.6


def stress(R, C, Gamma, strain):
    return R - C * np.expm1(-Gamma * strain) / Gamma


def columns(sample: ot.Sample, *names: str) -> dict[str, np.ndarray]:
    return dict(zip(names, np.array(sample).T, strict=True))


# The data and the laws of OpenTURNS' two use cases.
FLOOD = Case(
    height,
    {"Ks": stats.truncnorm(-4, np.inf, 30, 7.5), "Zv": stats.uniform(49, 2), "Zm": stats.uniform(54, 2)},
    columns(flood_model.FloodModel().data, "Q", "H"),
    0.1,
)
CHABOCHE = Case(
    stress,
    {"R": stats.lognorm(11 / 750, scale=750e6), "C": stats.norm(2750e6, 250e6), "Gamma": stats.norm(10, 2)},
    columns(chaboche_model.ChabocheModel().data, "strain", "stress"),
    10e6,
)
CASES = {
    "flood": FLOOD,
    "flood, noise estimated": FLOOD._replace(noise=None),
    "Chaboche": CHABOCHE,
    "Chaboche, wide priors": CHABOCHE._replace(
        priors={"R": stats.uniform(500e6, 500e6), "C": stats.uniform(1000e6, 6000e6), "Gamma": stats.uniform(1, 29)},
        noise=None,
    ),
}


def long_chains(case: Case, chains: int = 200, steps: int = 4000) -> np.ndarray:
    """Plain random-walk Metropolis on the code. The second half of the steps is kept, and sets no proposal."""
    source = np.random.default_rng(0)
    draws = np.column_stack([law.rvs(200_000, random_state=source) for law in case.priors.values()])
    logs = case.log_posterior(draws)
    x = source.choice(draws, chains, p=np.exp(logs - logs.max()) / np.exp(logs - logs.max()).sum())
    logs, kept = case.log_posterior(x), []
    for step in range(steps):
        if step < steps // 2:
            root = np.linalg.cholesky(np.cov(x, rowvar=False))
        trial = x + 0.8 * source.standard_normal(x.shape) @ root.T
        trial_logs = case.log_posterior(trial)
        moves = np.log(source.random(chains)) < trial_logs - logs
        x, logs = np.where(moves[:, None], trial, x), np.where(moves, trial_logs, logs)
        kept.append(x)
    return np.vstack(kept[steps // 2 :])


def calibration() -> Iterator[Row]:
    for name, case in CASES.items():
        reference = long_chains(case)
        mean, sd = reference.mean(axis=0), reference.std(axis=0)
        kriged, direct = ([case.calibrated(seed, budget) for seed in SEEDS] for budget in (BUDGET, None))
        runs = (max(each.calls for each in found) for found in (kriged, direct))
        yield Row(f"{name}: runs", next(runs), "without a budget", next(runs), "runs", most=BUDGET)
        means = (np.abs([[*each.mean.values()] for each in found] - mean) / sd for found in (kriged, direct))
        yield Row("  worst mean, off by", next(means).max(), "without a budget", next(means).max(), "sd", most=0.2)
        sds = (100 * np.abs([[*each.sd.values()] for each in found] / sd - 1) for found in (kriged, direct))
        yield Row("  worst sd, off by", next(sds).max(), "without a budget", next(sds).max(), "%", most=20)


def openturns_chain(case: Case, draws: int = 40_000) -> tuple[int, float]:
    """The points that OpenTURNS' adaptive random walk evaluates, and its effective size.

    It starts at the posterior's mean, and proposes from its covariance, which it would not know in real use.
    """
    import emcee

    reference = long_chains(case, steps=600)
    root, mean, size = np.linalg.cholesky(np.cov(reference, rowvar=False)), reference.mean(axis=0), reference.shape[1]
    density = ot.PythonFunction(size, 1, lambda z: [max(case.log_posterior((mean + root @ z)[None])[0], -1e300)])
    ot.RandomGenerator.SetSeed(0)
    sampler = ot.RandomWalkMetropolisHastings(
        density, ot.Interval([-50] * size, [50] * size), [0] * size, ot.Normal(size)
    )
    sampler.setBurnIn(2000)
    chain = np.array(sampler.getSample(draws))[2000:]
    return draws, len(chain) / emcee.autocorr.integrated_time(chain[:, None], quiet=True).max()


def calibration_samplers() -> Iterator[Row]:
    for name in ("flood", "Chaboche"):
        case = CASES[name]
        ours = case.calibrated(0)
        points, size = openturns_chain(case)
        per_draw = ours.calls / len(next(iter(case.observed.values()))) / ours.effective_size
        yield Row(f"{name}: points for a draw", per_draw, "OpenTURNS, tuned", points / size, "")


GROUPS = (calibration, calibration_samplers)
