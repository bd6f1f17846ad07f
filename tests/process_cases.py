"""What the tests of kriging and of monotonicity share."""

import numpy as np
from cases import uniforms

import otuq as uq

# It replaces the code of Bect and others (2014), which is not public.
STAND_IN = "exp(x1) * (1 + x3) - 2 * log(1 + 2 * x2) + 0.5 * sin(2 * pi * x4) + 2 * (x6 - 0.15 * x3)^2 - x7 / (1 + x1)"
CUBE = uniforms(*(f"x{index}" for index in range(1, 8)))
QUICK = {"draws": 10, "paths": 100}
PLANE = uq.Inputs({"a": uq.laws.uniform(low=0, high=3), "b": uq.laws.uniform(low=10, high=30)})
WAVE = "sin(2 * a) + cos(b / 4) + a * b / 30"


def latin(model, inputs, n, seed=0):
    return uq.simulate(model, inputs, n=n, design="lhs", seed=seed)


def matern52(first, second, lengths):
    s = np.sqrt(5) * np.linalg.norm((first[:, None] - second) / lengths, axis=2)
    return (1 + s + s**2 / 3) * np.exp(-s)


def prior_path(seed, lengths, features=1000):
    """A path of the Matérn 5/2 process and its gradient, by random Fourier features: its spectrum is Student's law."""
    source = np.random.default_rng(seed)
    waves = source.standard_normal((features, len(lengths))) / np.sqrt(source.chisquare(5, (features, 1)) / 5) / lengths
    phases, sizes = source.uniform(0, 2 * np.pi, features), source.standard_normal(features) * np.sqrt(2 / features)
    return lambda x: np.cos(x @ waves.T + phases) @ sizes, lambda x: -(np.sin(x @ waves.T + phases) * sizes) @ waves
