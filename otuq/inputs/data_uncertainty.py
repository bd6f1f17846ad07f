"""How much an answer owes to the few measurements behind its fitted laws.

A predictive law is an average of plausible laws. The answer under each of them follows from the draws already made,
weighted by the ratio of the two densities, so no run is needed. The spread of those answers is a credible interval.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from otuq._base.formatting import outwards, percent
from otuq._base.validation import Array
from otuq.inputs.copulas import SMALLEST_LEVEL, Copula
from otuq.inputs.distribution import both_tails, normal_score
from otuq.inputs.inputs import Inputs
from otuq.inputs.predictive import PredictiveLaw

# Few values hide a power tail, and the simpler families then take most of the weight. Without this factor on the laws
# that have one, the interval held a tail of 1e-3 for only 80 % of samples of 30 values from a GEV of shape 0.15.
_POWER_TAIL_FACTOR = 6.0
# Each of the others is a choice, not tuned.
_LAWS = 400  # plausible laws: ten lie beyond each end of a 95 % interval
MOST_FAILURES = 1000  # draws that are reweighted
# The edges of the cells in which the ratio of densities is constant, as normal scores of the predictive law.
_EDGES = np.linspace(-8, 8, 401)
_FURTHEST_SCORE = 30.0


def fitted_laws(inputs: Inputs) -> dict[str, PredictiveLaw]:
    """The inputs whose laws were fitted to measurements."""
    return {name: law for name, law in inputs.laws.items() if isinstance(law, PredictiveLaw)}


def probability_interval(
    inputs: Inputs, x: Array, weights: Array, probability: float, confidence: float
) -> tuple[float, float] | None:
    """The range of a `probability` over the plausible laws, from weighted rows `x` of the inputs that show its event.

    None if no law was fitted, or if no row shows the event.
    """
    if not (fitted_laws(inputs) and probability and weights.sum() > 0):
        return None
    if len(x) > MOST_FAILURES:
        x, weights = _thinned(x, weights)
    probabilities = probability * (_density_ratios(inputs, x) @ weights) / weights.sum()
    low, high = np.clip(_ends(probabilities, confidence), 0, 1).tolist()
    return min(low, probability), max(high, probability)


def quantile_intervals(inputs: Inputs, x: Array, weights: Array, y: Array, levels: Array, confidence: float) -> Array:
    """The same for quantiles of the outputs `y` of a weighted sample. The axes are the two ends, levels and outputs.

    An end is infinite if the sample does not reach it.
    """
    ratios = _density_ratios(inputs, x) * weights
    ratios /= np.maximum(ratios.sum(axis=1, keepdims=True), SMALLEST_LEVEL)
    found = np.empty((2, len(levels), y.shape[1]))
    for column, values in enumerate(y.T):
        order = np.argsort(values)
        # Each row stands for the middle of its weight. A level past the first or the last is out of reach.
        reached = np.cumsum(ratios[:, order], axis=1) - ratios[:, order] / 2
        quantiles = [np.interp(levels, each, values[order], -np.inf, np.inf) for each in reached]
        found[..., column] = _ends(np.array(quantiles), confidence)
    return found


def input_quantile_interval(law: PredictiveLaw, levels: Array, confidence: float) -> Array:
    """The two ends of the interval on each of these quantiles of a fitted quantity itself."""
    scores = _plausible_scores(law, np.random.default_rng(0))
    own = np.array([np.interp(special.ndtri(levels), each, _EDGES) for each in scores])
    return law.from_normal(_ends(own, confidence))


def data_sentence(interval: tuple[float, float] | None, confidence: float) -> str:
    """What a printed probability adds, with its leading space; nothing without an interval."""
    if interval is None:
        return ""
    low, high = outwards(interval[0], 2, False), outwards(interval[1], 2, True)
    return f" The few data behind the fitted laws leave it between {low} and {high}, at {percent(confidence)}."


def _ends(values: Array, confidence: float) -> Array:
    tail = (1 - confidence) / 2
    return np.array([np.quantile(values, tail, 0, method="lower"), np.quantile(values, 1 - tail, 0, method="higher")])


def _thinned(x: Array, weights: Array) -> tuple[Array, Array]:
    """Systematic resampling. A control variate has negative weights, which keep their sign."""
    sizes = np.cumsum(np.abs(weights))
    rows = np.searchsorted(sizes, (np.arange(MOST_FAILURES) + 0.5) / MOST_FAILURES * sizes[-1])
    return x[rows], np.sign(weights[rows])


def _density_ratios(inputs: Inputs, x: Array) -> Array:
    """The joint density of each plausible law over that of the inputs: a row for each, a column for each point."""
    # Which laws are drawn is a rule of quadrature, so no seed of the user's comes into it.
    source = np.random.default_rng(0)
    columns = dict(zip(inputs.names, x.T, strict=True))
    logs = np.zeros((_LAWS, len(x)))
    own, plausible, at_edges = {}, {}, _joint_scores(inputs, source)
    for name, law in inputs.laws.items():
        if name in at_edges or any(name in group.names for group in inputs.groups):
            own[name] = normal_score(*both_tails(law, columns[name], SMALLEST_LEVEL))
        if name in at_edges:
            scores = at_edges[name]
            cells = np.clip(np.searchsorted(_EDGES, own[name]) - 1, 0, len(_EDGES) - 2)
            with np.errstate(divide="ignore"):
                logs += np.log(_cell_masses(scores) / _cell_masses(_EDGES))[:, cells]
            shares = np.clip((own[name] - _EDGES[cells]) / np.diff(_EDGES)[cells], 0, 1)
            plausible[name] = scores[:, cells] * (1 - shares) + scores[:, cells + 1] * shares
    for group in inputs.groups:
        if group.resampled or not plausible.keys().isdisjoint(group.names):
            scores = np.stack([np.broadcast_to(plausible.get(n, own[n]), logs.shape) for n in group.names], axis=-1)
            copulas = group.resampled or (group.copula,)
            for index, copula in enumerate(copulas):
                logs[index :: len(copulas)] += _log_density(copula, scores[index :: len(copulas)])
            logs -= _log_density(group.copula, np.column_stack([own[name] for name in group.names]))
    return np.asarray(np.exp(np.where(np.isfinite(logs), np.minimum(logs, _FURTHEST_SCORE), -np.inf)))


def _joint_scores(inputs: Inputs, source: np.random.Generator) -> dict[str, Array]:
    """The `_plausible_scores` of each fitted input. Laws that rest on the same measurements err together."""
    laws = fitted_laws(inputs)
    by_law = {law: _plausible_scores(law, source) for law in dict.fromkeys(laws.values())}
    found = {name: by_law[law] for name, law in laws.items()}
    for group in (group for group in inputs.groups if group.resampled):
        # If columns have the correlation r, the errors of their centres have it too, and those of their spreads r².
        draws = normal_score(*group.copula.draw(source.uniform(1e-9, 1, (4 * _LAWS, len(group.names))), source))
        matrix = np.corrcoef(draws, rowvar=False)
        errors = np.stack(
            [source.multivariate_normal(np.zeros(len(group.names)), m, _LAWS) for m in (matrix, matrix**2)], -1
        )
        found |= {name: _matched(found[name], errors[:, k]) for k, name in enumerate(group.names) if name in found}
    return found


def _matched(scores: Array, errors: Array) -> Array:
    """The plausible laws, in the order that best gives their centres and their spreads the ranks of these errors."""
    from scipy import optimize, spatial, stats

    low, high = np.transpose([np.interp([-1, 1], each, _EDGES) for each in scores])
    own, wanted = (stats.rankdata(each, axis=0) for each in (np.column_stack([high + low, high - low]), errors))
    return np.asarray(scores[optimize.linear_sum_assignment(spatial.distance.cdist(wanted, own, "sqeuclidean"))[1]])


def _log_density(copula: Copula, scores: Array) -> Array:
    if not copula.has_density:
        return np.zeros(scores.shape[:-1])
    rows = np.clip(scores, _EDGES[0], _EDGES[-1]).reshape(-1, copula.dimension)
    with np.errstate(all="ignore"):
        return copula.log_density(special.ndtr(rows), special.ndtr(-rows)).reshape(scores.shape[:-1])


def _cell_masses(scores: Array) -> Array:
    """The probability between each two scores, from the tail in which it is precise."""
    masses = np.where(scores[..., 1:] < 0, np.diff(special.ndtr(scores)), -np.diff(special.ndtr(-scores)))
    return np.asarray(np.maximum(masses, 0))


def _plausible_scores(law: PredictiveLaw, source: np.random.Generator) -> Array:
    """For each of `_LAWS` draws from the posterior, the normal score that it gives to each edge."""
    edges = law.from_normal(_EDGES)
    families = law.posterior.drawn(_LAWS, _POWER_TAIL_FACTOR)
    below, above = (np.vstack([getattr(family, tail)(edges) for family in families]) for tail in ("cdf", "sf"))
    if law.follows_values:
        below, above = _bootstrapped(law, below, above, source)
    scores = np.nan_to_num(normal_score(np.clip(below, 0, 1), np.clip(above, 0, 1)))
    return source.permutation(np.clip(scores, -_FURTHEST_SCORE, _FURTHEST_SCORE))


def _bootstrapped(law: PredictiveLaw, below: Array, above: Array, source: np.random.Generator) -> tuple[Array, Array]:
    """Where no family fits: a Bayesian bootstrap of the values, with the families' shapes for the tails past them."""
    size = law.posterior.measurements.size
    first, last = np.searchsorted(_EDGES, special.ndtri([1 / (size + 1), size / (size + 1)]))
    masses = _cell_masses(np.concatenate([[-np.inf], _EDGES[first : last + 1], [np.inf]]))
    # Where values were censored, each of the others stands for several.
    places, observed, shares = law.posterior.measurements.observed_classes()
    counts = masses * np.interp(law.from_normal(_EDGES[first - 1 : last + 1]), places, observed / shares)
    drawn = source.gamma(counts, masses / counts, (_LAWS, len(masses)))
    inner = np.cumsum(drawn, axis=1)[:, :-1] / drawn.sum(axis=1, keepdims=True)
    with np.errstate(invalid="ignore"):
        lower = np.nan_to_num(below[:, :first] / below[:, [first]]) * inner[:, :1]
        upper = np.nan_to_num(above[:, last + 1 :] / above[:, [last]]) * (1 - inner[:, -1:])
    return np.hstack([lower, inner, 1 - upper]), np.hstack([1 - lower, 1 - inner, upper])
