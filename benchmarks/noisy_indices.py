"""Sobol indices and Shapley effects of noisy codes, against closed forms and against the noise left in."""

from collections.abc import Iterator

import numpy as np
from chaos_and_indices import quietly
from rows import Row

import otuq as uq

SEEDS = range(200)
INPUTS = uq.Inputs(dict.fromkeys("abc", uq.laws.uniform(low=-1, high=1)))
# Of a + b + 1.5 a b, whose variance is 11/12. It never reads c.
FIRST, TOTAL, SHAPLEY = np.array([[4, 4, 0], [7, 7, 0], [5.5, 5.5, 0]]) / 11
NOISES = {
    "even noise": lambda x: 0.256 * np.random.standard_normal(len(x)),
    "strong noise": lambda x: np.random.standard_normal(len(x)),
    "noise in a corner": lambda x: 1.2 * (x[:, 0] > 0.9) * np.random.standard_normal(len(x)),
    "noise in one run of 20": lambda x: 1.2 * (np.random.random(len(x)) < 0.05) * np.random.standard_normal(len(x)),
}


def noisy(noise) -> uq.Model:
    return uq.Model(lambda x: x[:, 0] + x[:, 1] + 1.5 * x[:, 0] * x[:, 1] + noise(x), vectorized=True)


def missed(results: list, field: str, truth: np.ndarray) -> float:
    """By the worst of the inputs."""
    ends = np.array([list(getattr(result, f"{field}_interval").values()) for result in results])
    return 100 * ((truth < ends[..., 0]) | (truth > ends[..., 1])).mean(axis=0).max()


def noisy_indices() -> Iterator[Row]:
    for name, noise in NOISES.items():
        results = [quietly(uq.sobol, noisy(noise), INPUTS, seed=seed) for seed in SEEDS]
        effects = [quietly(uq.shapley, noisy(noise), INPUTS, n=1024, seed=seed) for seed in SEEDS]
        idle = np.mean([abs(result.total["c"]) for result in results])
        share = np.mean([result.noise for result in results])
        yield Row(f"{name}: total index of an idle input", idle, "with the noise left in", share, "", most_ratio=0.25)
        for found, field, truth in (
            (results, "first", FIRST),
            (results, "total", TOTAL),
            (effects, "effects", SHAPLEY),
        ):
            yield Row(f"{name}: {field}, missed", missed(found, field, truth), "as stated", 5, "%", most=10)
        yield Row(f"{name}: runs", np.mean([result.calls for result in results]), "the design", 5 * 1024, "")


GROUPS = [noisy_indices]
