"""How far the moments of a Taylor polynomial are from those of the model.

Three runs for each input, the centre and one on either side, give a surrogate that spans the laws: a sum or a product
of parabolas, one for each input (dimension reduction: Rahman and Xu 2004; Zhang and Pandey 2013). A few runs that move
all the inputs choose among its forms, and measure the interactions that it leaves out.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from otuq.core.checks import Array, Indices, Mask
from otuq.core.inputs import Inputs
from otuq.propagation.quadratic_moments import ReducedInputs

# The outer nodes of the three-point Gauss-Hermite rule.
_AXIAL_SCORE = math.sqrt(3)
# A discrete input is checked at the quantiles of this tail, since a rare value can carry all of its variance.
_RARE = 1e-3
# Points on which the surrogate is integrated: they give an sd to about 1 %.
_INTEGRATION_POINTS = 2**12
# Directions that the dependence leaves this little of are not fitted.
_SMALLEST_SINGULAR_VALUE = 1e-6
# A margin is a product plus a constant. These sizes of the product are tried, in spreads of the output.
_PRODUCT_SIZES = np.geomspace(0.5, 30, 14)
_DEEPEST_SCORE = 8.0
_COLUMNS_AT_ONCE = 256


@dataclass(frozen=True, eq=False)
class Check:
    """For each output: the model's own `mean` and `sd`, as the check tells them, and the polynomial's `misfit`."""

    mean: Array
    sd: Array
    misfit: Array


def check_points(inputs: Inputs, space: ReducedInputs, count: int) -> Array:
    """Two points for each input, then `count` that move them all."""
    if not (count and space.names):
        return np.empty((0, len(inputs.names)))
    return np.vstack([_axial_points(space), _spread_points(inputs, space, count)])


def check(
    space: ReducedInputs, x: Array, y: Array, polynomial: Callable[[Array, slice], Array], mean: Array, sd: Array
) -> Check:
    """Compare the outputs `y` at the `check_points` with a polynomial of this `mean` and `sd`.

    `polynomial` takes rows of input values and some columns of the output.
    """
    is_finished = ~np.isnan(y).any(axis=1)
    is_axial = (np.arange(len(x)) < 2 * len(space.names))[is_finished]
    if is_axial.all():
        return Check(*np.full((3, len(sd)), np.nan))
    x, y, design = x[is_finished], y[is_finished], space.design(_INTEGRATION_POINTS)
    parabolas = [_Parabolas.of(space, variable, x, is_axial, design) for variable in (ReducedInputs.reduced, _moves)]
    found = []
    for start in range(0, len(sd), _COLUMNS_AT_ONCE):
        columns = slice(start, start + _COLUMNS_AT_ONCE)
        value, taylor = polynomial(space.centre[None], columns)[0], polynomial(design, columns)
        gaps = y[:, columns] - polynomial(x, columns)
        surrogate, left = _best_surrogate(parabolas, y[:, columns] - value, gaps, taylor - value, value)
        shift = (value + surrogate - taylor).mean(axis=0) + left.mean(axis=0)
        variance = _variance(surrogate, taylor, sd[columns]) + left.var(axis=0)
        found.append([shift, variance, np.sqrt((gaps[~is_axial] ** 2).mean(axis=0))])
    shift, variance, misfit = np.hstack(found)
    return Check(mean + shift, np.sqrt(variance), misfit)


@dataclass(frozen=True, eq=False)
class _Parabolas:
    """A sum of parabolas, one for each input, that is 0 at the centre and passes through the axial points."""

    is_axial: Mask
    inverse: Array
    at_checks: Array
    at_design: Array

    @classmethod
    def of(
        cls, space: ReducedInputs, variable: Callable[..., Array], x: Array, is_axial: Mask, design: Array
    ) -> _Parabolas:
        terms, at_design = (np.hstack([t, t**2]) for t in (variable(space, x), variable(space, design)))
        inverse = np.asarray(np.linalg.pinv(terms[is_axial], _SMALLEST_SINGULAR_VALUE), dtype=float)
        return cls(is_axial, inverse, terms[~is_axial], at_design)

    def through(self, values: Array, terms: Array) -> Array:
        """At the points of these `terms`, the parabolas through the axial rows of `values`."""
        return np.asarray(terms @ (self.inverse @ values[self.is_axial]))

    def product(self, changes: Array, size: Array, terms: Array) -> Array:
        """The same for a product of factors, whose value at the centre is `size`, plus a constant."""
        return np.asarray(size * np.expm1(self.through(np.log1p(changes / size), terms)))


def _best_surrogate(
    parabolas: list[_Parabolas], changes: Array, gaps: Array, taylor: Array, value: Array
) -> tuple[Array, Array]:
    """For each output, the form nearest to the model: its changes over the design, and what it leaves at the checks."""
    sizes = np.vstack([value, np.outer(np.append(_PRODUCT_SIZES, -_PRODUCT_SIZES), changes.std(axis=0))])
    forms, residuals = [], []
    with np.errstate(all="ignore"):
        for each in parabolas:
            forms.append(taylor + each.through(gaps, each.at_design))
            residuals.append(gaps[~each.is_axial] - each.through(gaps, each.at_checks))
            tried = np.array([changes[~each.is_axial] - each.product(changes, size, each.at_checks) for size in sizes])
            best = _least_squares(tried)
            forms.append(each.product(changes, np.choose(best, sizes), each.at_design))
            residuals.append(np.where(np.isfinite(forms[-1].var(axis=0)), np.choose(best, tried), np.inf))
        best = _least_squares(np.array(residuals))
    return np.choose(best, forms), np.choose(best, residuals)


def _least_squares(residuals: Array) -> Indices:
    return np.asarray(np.nan_to_num((residuals**2).sum(axis=1), nan=np.inf).argmin(axis=0))


def _variance(surrogate: Array, taylor: Array, sd: Array) -> Array:
    """The surrogate's variance. The polynomial, whose `sd` is exact, is a control variate for the integration."""
    own, control = ((each - each.mean(axis=0)) ** 2 for each in (surrogate, taylor))
    with np.errstate(all="ignore"):
        scaled = control / control.mean(axis=0) - 1
        weight = (own * scaled).mean(axis=0) / (control * scaled).mean(axis=0)
    correction = np.clip(np.nan_to_num(weight), 0, 1) * (sd**2 - control.mean(axis=0))
    return np.asarray(np.maximum(own.mean(axis=0) + correction, 0))


def _moves(space: ReducedInputs, x: Array) -> Array:
    return _scores(space, x) - _scores(space, space.centre[None])


def _scores(space: ReducedInputs, x: Array) -> Array:
    """The normal score of each continuous input, and the reduced value of any other."""
    scores = space.reduced(x)
    for axis, (column, law) in enumerate(zip(space.columns, space.laws, strict=True)):
        if law.is_continuous:
            scores[:, axis] = np.clip(special.ndtri(law.cdf(x[:, column])), -_DEEPEST_SCORE, _DEEPEST_SCORE)
    return scores


def _axial_points(space: ReducedInputs) -> Array:
    """Each input moves up and down, and takes those that are correlated with it along."""
    strengths, axes = np.linalg.eigh(space.correlation)
    root = np.round(axes * np.sqrt(np.maximum(strengths, 0)) @ axes.T, 12)
    moves, centre = _AXIAL_SCORE * np.vstack([root, -root]), _scores(space, space.centre[None])[0]
    x = np.tile(space.centre, (len(moves), 1))
    for axis, (column, law) in enumerate(zip(space.columns, space.laws, strict=True)):
        if law.is_continuous:
            is_moved = moves[:, axis] != 0
            x[is_moved, column] = law.from_normal(centre[axis] + moves[is_moved, axis])
        else:
            x[[axis, axis + len(root)], column] = law.ppf([1 - _RARE, _RARE])
    return x


def _spread_points(inputs: Inputs, space: ReducedInputs, count: int) -> Array:
    """A small Latin hypercube, always the same, whose levels are set so that each input has its full spread."""
    x, scores = inputs.sample(count, "lhs", seed=0), special.ndtri((np.arange(count) + 0.5) / count)
    for column, law in zip(space.columns, space.laws, strict=True):
        values = law.from_normal(scores / scores.std())
        if law.is_discrete and values.std() < law.std() / 2:
            values[[0, -1]] = law.ppf([_RARE, 1 - _RARE])
        x[x[:, column].argsort(), column] = values
    return x
