"""Models whose sensitivities have closed forms."""

import itertools
import math

import numpy as np

import otuq as uq

ISHIGAMI = "sin(x1) * (1 + 0.1 * x3^4) + 7 * sin(x2)^2"
_ONE, _TWO, _JOINT = (1 + 0.1 * math.pi**4 / 5) ** 2 / 2, 49 / 8, 0.01 * math.pi**8 * (1 / 18 - 1 / 50)
ISHIGAMI_VARIANCE = _ONE + _TWO + _JOINT
ISHIGAMI_FIRST = {"x1": _ONE / ISHIGAMI_VARIANCE, "x2": _TWO / ISHIGAMI_VARIANCE, "x3": 0}
ISHIGAMI_JOINT = _JOINT / ISHIGAMI_VARIANCE
ISHIGAMI_TOTAL = {"x1": ISHIGAMI_FIRST["x1"] + ISHIGAMI_JOINT, "x2": ISHIGAMI_FIRST["x2"], "x3": ISHIGAMI_JOINT}

FLOOD_FIRST = {"Q": 0.345, "Ks": 0.134, "Zv": 0.190, "Zm": 0.003, "Hd": 0.284, "Cb": 0.035, "L": 0, "B": 0}
FLOOD_TOTAL = FLOOD_FIRST | {"Q": 0.354, "Ks": 0.142, "Zm": 0.004}


def centred(*names, half=1.0, **dependence):
    return uq.Inputs(dict.fromkeys(names, uq.laws.uniform(low=-half, high=half)), **dependence)


def ishigami_inputs():
    return centred("x1", "x2", "x3", half=math.pi)


def g_function(*weights):
    """Sobol's function on [-1, 1]^d: its formula, its inputs, and its first-order and total indices."""
    names, parts = [f"x{i + 1}" for i in range(len(weights))], 1 / (3 * (1 + np.array(weights)) ** 2)
    formula = " * ".join(f"(2 * abs({name}) + {a}) / {1 + a}" for name, a in zip(names, weights, strict=True))
    whole = (1 + parts).prod()
    indices = (parts / (whole - 1), parts * whole / (1 + parts) / (whole - 1))
    return formula, centred(*names), *(dict(zip(names, each, strict=True)) for each in indices)


def morris_function(seed):
    """Morris's function of 20 inputs on [0, 1] (1991), with its small coefficients drawn as he drew them."""
    source = np.random.default_rng(seed)
    singles, pairs = source.normal(size=20), np.triu(source.normal(size=(20, 20)), 1)
    singles[:10], pairs[:6, :6] = 20, np.triu(np.full((6, 6), -15), 1)

    def function(x):
        w = 2 * x - 1
        w[:, [2, 4, 6]] = 2.2 * x[:, [2, 4, 6]] / (x[:, [2, 4, 6]] + 0.1) - 1
        triples = sum(w[:, list(three)].prod(axis=1) for three in itertools.combinations(range(5), 3))
        return w @ singles + ((w @ pairs) * w).sum(axis=1) - 10 * triples + 5 * w[:, :4].prod(axis=1)

    return uq.Model(function, vectorized=True)


def held(intervals, truth):
    """For each index above 0.01, whether its interval holds it."""
    return [intervals[name][0] <= value <= intervals[name][1] for name, value in truth.items() if value > 0.01]


def fitted(model, inputs, n, seed=0, **options):
    return uq.chaos(uq.simulate(model, inputs, n=n, design="lhs", seed=seed), inputs, **options)
