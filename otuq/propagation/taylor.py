"""Propagation by a Taylor expansion around the means of the inputs."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from otuq._base import plotting
from otuq._base.errors import InputError, ModelError
from otuq._base.formatting import MISSING, Grid, counted, moments_in_words, near, number, unit_suffix, with_unit
from otuq._base.limits import check_size
from otuq._base.validation import Array, Indices, Mask, listed, positive, shown, whole
from otuq.inputs.copulas import GaussianCopula, OpenTurnsCopula
from otuq.inputs.dependence import Profile, actual_correlation
from otuq.inputs.designs import Design
from otuq.inputs.inputs import Inputs, require_inputs
from otuq.models.gradients import SHARE_OF_ROOM, Batches, NoiseProbe, balanced_step
from otuq.models.model import ModelLike, as_model
from otuq.runs.outputs import OutputChoice, constant_output_warnings, varies
from otuq.runs.runs import Runs, RunsResult

if TYPE_CHECKING:
    from matplotlib.axes import Axes


# MERGED The moments of a linear or quadratic function of the inputs. Native: `ot.TaylorExpansionMoments` has no
# second-order variance, and its differences take an absolute step. Everything here is in reduced units: each
# random input less its mean, over its standard deviation.

_INTEGRATION_POINTS_QUADRATIC_MOMENTS = 2**16
_MOMENT_TOLERANCE = 0.05


class ReducedInputs:
    """The moments of the random inputs that an expansion of this `order` needs. No model run is involved."""

    def __init__(self, inputs: Inputs, order: int) -> None:
        self._inputs, self.names, every_law = inputs, inputs.random_names, inputs.laws
        self._order = order
        self.warnings: list[str] = []
        self.laws = [every_law[name] for name in self.names]
        self.columns = [inputs.names.index(name) for name in self.names]
        self.centre = np.array([law.mean() for law in every_law.values()])
        self.sd = np.array([law.std() for law in self.laws])
        shapes = [law.skewness_and_kurtosis() if order == 2 else (0.0, 3.0) for law in self.laws]
        self._skewness, self._kurtosis = np.reshape(shapes, (-1, 2)).T
        for name, sd, kurtosis in zip(self.names, self.sd, self._kurtosis, strict=True):
            if not (math.isfinite(sd) and math.isfinite(kurtosis)):
                moment = "fourth moment" if math.isfinite(sd) else "variance"
                raise InputError(
                    f"input {shown(name)} has no finite {moment}, which an expansion of order {order} needs. "
                    "Truncate its law, or use propagate."
                )

    def reduced(self, x: Array) -> Array:
        """Rows of input values in reduced units."""
        return np.asarray((x - self.centre)[:, self.columns] / self.sd)

    def design(self, size: int) -> Array:
        """Rows of input values, always the same, that integrate what has no closed form."""
        copulas = [group.copula for group in self._inputs.groups]
        is_smooth = all(copula.has_conditionals for copula in copulas if isinstance(copula, OpenTurnsCopula))
        design: Design = "sobol" if is_smooth else "lhs"
        return self._inputs.sample(size, design, seed=0)

    @cached_property
    def _points(self) -> Array:
        points = self.reduced(self.design(_INTEGRATION_POINTS_QUADRATIC_MOMENTS))
        found = (points ** (2 * self._order)).mean(axis=0) / (self._kurtosis if self._order == 2 else 1)
        if missed := [
            name for name, ratio in zip(self.names, found, strict=True) if abs(ratio - 1) > _MOMENT_TOLERANCE
        ]:
            self.warnings.append(
                f"the tails of {listed(missed)} are too heavy for the numerical integration that this dependence "
                "needs, so the sd is unreliable. Truncate the law, or use propagate."
            )
        return points

    @cached_property
    def correlation(self) -> Array:
        """Pearson's correlations of the inputs."""
        matrix, profile = np.eye(len(self.names)), functools.cache(lambda axis: Profile(self.laws[axis]))
        for group in self._inputs.groups:
            axes = [self.names.index(name) for name in group.names]
            if not isinstance(group.copula, GaussianCopula):
                matrix[np.ix_(axes, axes)] = np.corrcoef(self._points[:, axes].T)
                continue
            for (i, first), (j, second) in itertools.combinations(enumerate(axes), 2):
                if fictive := group.copula.matrix[i, j]:
                    matrix[first, second] = matrix[second, first] = actual_correlation(
                        profile(first), profile(second), fictive
                    )
        return matrix

    def mean_shift(self, hessian: Array) -> Array:
        """The mean of ½ z' H z, for each output."""
        return np.asarray(np.einsum("ijk,ij->k", hessian, self.correlation) / 2)

    def variance_shares(self, gradient: Array, hessian: Array | None) -> Array:
        """The covariance of each input's terms with the whole polynomial, shape (inputs, outputs).

        They add up to its variance. An input's terms are z_i g_i + ½ z_i (H z)_i: it has half of each interaction.
        """
        shares = gradient * (self.correlation @ gradient)
        if hessian is None:
            return np.asarray(shares)
        if not self._has_closed_form():
            return np.asarray(
                shares + np.column_stack([self._integrated(g, h) for g, h in zip(gradient.T, hessian.T, strict=True)])
            )
        mixed, own = np.einsum("ijk,jl->ilk", hessian, self.correlation), np.einsum("iik->ik", hessian)
        shares += np.einsum("ijk,jik->ik", mixed, mixed) / 2
        return np.asarray(
            shares + gradient * own * self._skewness[:, None] + own**2 * (self._kurtosis[:, None] - 3) / 4
        )

    def _has_closed_form(self) -> bool:
        """Whether all the inputs that depend on others are jointly normal."""
        axes = [self.names.index(name) for group in self._inputs.groups for name in group.names]
        are_normal = all(abs(Profile(self.laws[axis]).coefficients[0]) > 1 - 1e-12 for axis in axes)
        return are_normal and all(isinstance(group.copula, GaussianCopula) for group in self._inputs.groups)

    def _integrated(self, gradient: Array, hessian: Array) -> Array:
        """What the quadratic terms add to the shares of one output."""
        linear, quadratic = self._points * gradient, self._points * (self._points @ hessian) / 2
        linear, quadratic = linear - linear.mean(axis=0), quadratic - quadratic.mean(axis=0)
        added = (linear + quadratic).T @ quadratic.sum(axis=1) + quadratic.T @ linear.sum(axis=1)
        return np.asarray(added / len(self._points))


# MERGED How far the moments of a Taylor polynomial are from those of the model. Three runs for each input, the
# centre and one on either side, give a surrogate that spans the laws: a sum or a product of parabolas, one
# for each input (dimension reduction: Rahman and Xu 2004; Zhang and Pandey 2013). A few runs that move all
# the inputs choose among its forms, and measure the interactions that it leaves out.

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


_FEWEST_CHECKS = 4
# The shortest steps, in standard deviations, by order. They allow for the rounding of floats, even in an output that is
# 1e10 times its sd.
_SHORTEST_STEPS = {1: 1e-3, 2: 1e-2}
# A step is changed only by more than this factor: the shortest one then still has a slope to 1e-5.
_WORTHWHILE_LENGTHENING = 5
# The check warns past these: the relative error of the sd, and the misfit in standard deviations of the output.
_LARGEST_SD_ERROR = 0.05
_LARGEST_MISFIT = 0.25
# A gap under this share of the output is the rounding of floats.
_ROUNDING = 1e-12
# A second derivative that moves the mean by this many standard deviations is taken again, over a shorter step. At a
# kink it then triples; that of a smooth model changes by less than the given share, or than so many times its noise.
_VISIBLE_CURVATURE = 0.02
_SHORTENING = 3
_SMOOTH_CHANGE = 0.25
_NOISE_MARGIN = 10
# About how many standard deviations of the output the furthest check run lies from the centre, at most.
_FURTHEST_CHECK = 4
_MISFIT = "The misfit is the typical gap between the model and its expansion, at points spread over the inputs' laws."


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Expansion(RunsResult):
    """The moments of the model's Taylor polynomial, whose `value` is that of the model at the means of the inputs.

    `gradient` and `hessian` (at order 2, by pairs of names) are in the user's units. `importance` shares the variance
    among the inputs; under correlation a share can be negative. `misfit` is the root-mean-square gap between the model
    and the polynomial at the check points, in the output's units. `sd_error` is the relative error of `sd` that those
    points show: -0.2 for an sd that is 20 % too low. Neither sees the far tails.
    """

    title = "Taylor expansion"

    mean: Any
    sd: Any
    value: Any
    gradient: dict[str, Any]
    hessian: dict[tuple[str, str], Any] | None
    importance: dict[str, Any]
    misfit: Any
    sd_error: Any
    order: int

    def answer(self) -> str:
        outputs, clauses = self._studied.outputs, []
        mean, sd = outputs.unpack(self.mean), outputs.unpack(self.sd)
        for member in list(outputs.members.values())[:3]:
            c = member.columns[int(sd[member.columns].argmax())]
            name = outputs.columns[c] + ", the most spread of its series," * (member.times is not None)
            clause = moments_in_words(name, mean[c], sd[c], unit_suffix(member.name, self._studied.units))
            error = outputs.unpack(self.sd_error)[c]
            clauses.append(f"{clause}, which is {_in_words(error)}" if abs(error) > _LARGEST_SD_ERROR else clause)
        return f"At {('first', 'second')[self.order - 1]} order, {'; '.join(clauses)}."

    def tables(self) -> list[Grid]:
        outputs, units = self._studied.outputs, self._studied.units
        mean, sd, value, misfit = map(outputs.unpack, (self.mean, self.sd, self.value, self.misfit))
        rows = [
            [
                with_unit(outputs.columns[c], units),
                near(mean[c], sd[c]),
                number(sd[c]),
                near(value[c], sd[c]),
                number(misfit[c], 2),
            ]
            for c in outputs.listed_columns()
        ]
        header = ["output", "mean", "sd", "value at the means", "misfit"]
        tables = [Grid(header, rows, f"From {counted(self.calls, 'run')}", _MISFIT)]
        for member in list(outputs.members.values())[:6] if self.gradient else ():
            c = member.columns[int(sd[member.columns].argmax())]
            shares = {name: outputs.unpack(share)[c] for name, share in self.importance.items()}
            rows = [
                [
                    with_unit(name, units),
                    number(outputs.unpack(self.gradient[name])[c]),
                    MISSING if np.isnan(shares[name]) else f"{100 * shares[name]:z.1f} %",
                ]
                for name in sorted(shares, key=lambda name: -abs(shares[name]))
            ]
            tables.append(Grid(["input", f"derivative of {outputs.columns[c]}", "share of its variance"], rows))
        return tables

    def plot(self, ax: Axes | None = None, *, output: str | None = None) -> Axes:
        """Draw each input's share of the variance; over time for a series."""
        outputs = self._studied.outputs
        member, ax = outputs.shown_one(output), plotting.axes(ax)
        shares = {name: member.take(outputs.unpack(share)) for name, share in self.importance.items()}
        quantity = plotting.literal(f"share of the variance of {member.name}")
        if member.times is None:
            plotting.ranked_bars(ax, {"": shares}, quantity)
        else:
            plotting.curves_by_input(ax, member.times, shares, quantity, self._studied.units)
        return ax

    def views(self) -> list[dict[str, Any]]:
        return self._studied.outputs.views()


def taylor(
    model: ModelLike,
    inputs: Inputs,
    *,
    order: int = 1,
    step: float | None = None,
    checks: int = 10,
    output: OutputChoice = None,
    progress: bool = True,
) -> Expansion:
    """The mean and the standard deviation of the model's Taylor polynomial, with a measure of their error.

    At first order Var Y = g' C g, with g the gradient and C the covariance of the inputs. With d random inputs, the
    central differences cost 2d + 1 runs, or d² + d + 1 at second order.

    Parameters
    ----------
    model, inputs
        The model, and the laws around whose means it is expanded.
    order
        1 or 2.
    step
        The step of the differences, in standard deviations. By default it suits the rounding or the noise of the
        output, which 6 to 18 runs measure. At first order, an output that needs a longer step costs 2d runs more.
    checks
        Runs spread over the laws. With two more for each input, they measure the error of the sd. 0 saves them all.
    output
        The outputs to keep; by default, all.
    progress
        Whether long work shows a progress bar.

    Returns
    -------
    Expansion
        The moments, the derivatives and the errors. It warns when the sd is over 5 % off, and says by how much.

    Raises
    ------
    ModelError
        At second order, if the model has a kink or a jump at the means.

    Examples
    --------
    >>> import otuq as uq
    >>> inputs = uq.Inputs({"R": uq.laws.normal(mean=4, sd=0.3), "S": uq.laws.normal(mean=2, sd=0.4)})
    >>> result = uq.taylor("R - S", inputs)
    >>> round(result.sd, 9), round(result.importance["S"], 9)
    (0.5, 0.64)
    """
    order, checks = whole("order", order), whole("checks", checks, least=0)
    step = None if step is None else positive("step", step)
    if order > 2:
        raise InputError(f"order must be 1 or 2, got {order}.")
    if 0 < checks < _FEWEST_CHECKS:
        raise InputError(f"checks must be 0, or at least {_FEWEST_CHECKS}; got {checks}.")
    space = ReducedInputs(require_inputs(inputs), order)
    d = len(space.names)
    check_size(1 + (2 * d if order == 1 else d * (d + 1)) + checks, len(space.centre))
    at_checks = check_points(inputs, space, checks)
    with as_model(model).running(inputs, output=output, progress=progress) as runner:
        batches = Batches(runner)
        # At second order the noise is needed even for a given step, to tell it from a kink.
        is_probed = bool(d and (step is None or order == 2) and (checks or not runner.has_gradient))
        probe = NoiseProbe(inputs, space.centre, space.sd) if is_probed else None
        stencil, near_centre, checked_y, noise = _run_stencil(batches, space, order, step, probe, at_checks)
        gradient, hessian = stencil.derivatives(near_centre)
        is_kinked = _kinks(batches, stencil, near_centre[0], gradient, hessian, noise)
        every, runs = runner.table(), runner.chosen_table()
    if np.isnan(near_centre).any():
        raise ModelError(f"a derivative cannot skip a run next to the means: {runs.warnings[0]}", runs=every)
    if is_kinked.any():
        column = int(is_kinked.any(axis=0).argmax())
        culprits = listed(name for name, kinked in zip(space.names, is_kinked[:, column], strict=True) if kinked)
        raise ModelError(
            f"{shown(runs.output_names[column])} has a kink or a jump at the means, along {culprits}: its second "
            "derivative changes with the step, so it has no expansion of order 2. Use propagate.",
            runs=every,
        )
    shares = space.variance_shares(gradient, hessian)
    value, sd = near_centre[0], np.sqrt(np.maximum(shares.sum(axis=0), 0))
    mean = value if hessian is None else value + space.mean_shift(hessian)

    def polynomial(x: Array, columns: slice) -> Array:
        z = space.reduced(x)
        linear = value[columns] + z @ gradient[:, columns]
        if hessian is None:
            return np.asarray(linear)
        return np.asarray(linear + np.column_stack([(z @ each * z).sum(axis=1) / 2 for each in hessian.T[columns]]))

    checked = check(space, at_checks, checked_y, polynomial, mean, sd)
    sd_error, doubts = _errors(runs, checked, mean, sd, order)
    if space.names:
        doubts += constant_output_warnings(runs.outputs, varies(runs.y_table[~runs.failed]), "its sd is 0")
    pack, axes = runs.outputs.pack, list(enumerate(space.names))
    with np.errstate(invalid="ignore", divide="ignore"):
        importance = {name: pack(shares[i] / sd**2) for i, name in axes}
    return (
        Expansion(
            mean=pack(mean),
            sd=pack(sd),
            value=pack(value),
            gradient={name: pack(gradient[i] / space.sd[i]) for i, name in axes},
            hessian=None
            if hessian is None
            else {(a, b): pack(hessian[i, j] / space.sd[i] / space.sd[j]) for i, a in axes for j, b in axes},
            importance=importance,
            misfit=pack(checked.misfit),
            sd_error=pack(sd_error),
            order=order,
            runs=runs,
            calls=runs.calls,
            new_calls=runs.new_calls,
            warnings=(*runs.warnings, *doubts, *space.warnings),
        )
        .keeping(every)
        .announced()
    )


class _Stencil:
    """The centre; a step up and a step down for each input; at second order, the same for each pair together."""

    def __init__(self, space: ReducedInputs, order: int, step: float) -> None:
        d, centre = len(space.names), space.centre[space.columns]
        room = np.array(
            [
                min(mean - law.support()[0], law.support()[1] - mean)
                for mean, law in zip(centre, space.laws, strict=True)
            ]
        )
        steps = np.maximum(np.minimum(step * space.sd, SHARE_OF_ROOM * room), 64 * np.spacing(np.abs(centre)))
        # A step that floating point holds exactly, even for an input whose sd is a billionth of its mean.
        steps = (np.abs(centre) + steps) - np.abs(centre)
        self._space, self._order = space, order
        self.steps: Array = steps / space.sd
        self._pairs = np.array(list(itertools.combinations(range(d), 2)) if order == 2 else [], dtype=int).reshape(
            -1, 2
        )
        moves = np.zeros((d + len(self._pairs), len(space.centre)))
        moves[np.arange(d), space.columns] = steps
        moves[d:] = moves[self._pairs[:, 0]] + moves[self._pairs[:, 1]]
        self.points: Array = space.centre + np.vstack([np.zeros(len(space.centre)), moves, -moves])

    def derivatives(self, y: Array) -> tuple[Array, Array | None]:
        """The gradient (inputs, outputs) and the Hessian (inputs, inputs, outputs), in reduced units."""
        d, steps = len(self.steps), self.steps[:, None]
        up, down = np.split(y[1:] - y[0], 2)
        gradient, bend = (up[:d] - down[:d]) / (2 * steps), up + down
        if self._order == 1:
            return gradient, None
        hessian, (i, j) = np.empty((d, d, y.shape[1])), self._pairs.T
        hessian[np.arange(d), np.arange(d)] = bend[:d] / steps**2
        hessian[i, j] = hessian[j, i] = (bend[d:] - bend[i] - bend[j]) / (2 * steps[i] * steps[j])
        return gradient, hessian

    def shorter(self, axes: Indices) -> tuple[Array, Array]:
        """A shorter step up for each of these inputs, then one down; and those steps, in reduced units."""
        space, columns = self._space, np.array(self._space.columns)[axes]
        size = np.abs(space.centre[columns])
        steps = (size + (self.steps * space.sd)[axes] / _SHORTENING) - size
        moves = np.zeros((len(axes), len(space.centre)))
        moves[np.arange(len(axes)), columns] = steps
        return space.centre + np.vstack([moves, -moves]), steps / space.sd[axes]


def _run_stencil(
    batches: Batches, space: ReducedInputs, order: int, step: float | None, probe: NoiseProbe | None, others: Array
) -> tuple[_Stencil, Array, Array, float]:
    """The stencil that suits the noise, the outputs at its points, those at the `others`, and that noise."""
    stencil = _Stencil(space, order, step or _SHORTEST_STEPS[order])
    if probe is None:
        near_centre, at_others = batches.run_together(stencil.points, others)
        return stencil, near_centre, at_others, 0.0
    # A first-order stencil is cheap enough to try at once, so that an output with all its digits takes one batch.
    tried = stencil.points if order == 1 else stencil.points[:1]
    near_centre, at_others, on_line = batches.run_together(tried, others, probe.first_points)
    noise = probe.noise(batches, near_centre[0], on_line)
    if step is None and (suited := balanced_step(noise, order + 2)) > _SHORTEST_STEPS[order] * _WORTHWHILE_LENGTHENING:
        stencil, near_centre = _Stencil(space, order, suited), near_centre[:1]
    return stencil, np.vstack([near_centre, batches.run(stencil.points[len(near_centre) :])]), at_others, noise


def _kinks(
    batches: Batches, stencil: _Stencil, value: Array, gradient: Array, hessian: Array | None, noise: float
) -> Mask:
    """For each input and each output, whether the second derivative depends on the step."""
    is_kinked = np.zeros(gradient.shape, dtype=bool)
    if hessian is None:
        return is_kinked
    curvature, slope = np.einsum("iik->ik", hessian), np.linalg.norm(gradient, axis=0)
    # `noise` is a distance: the output changes over it by about its slope, or by its curvature where that is 0.
    scatter = min(noise, 1) * (slope + np.abs(curvature * stencil.steps[:, None]).max(axis=0, initial=0) / 2)
    scatter += np.spacing(np.abs(value))
    # At a stationary point, only the runs further out tell what is large.
    typical = np.fmax(slope, np.fmax.reduce(np.abs(batches.runner.y - value)) / _FURTHEST_CHECK)
    is_visible = np.abs(curvature) / 2 > _VISIBLE_CURVATURE * typical
    if (axes := np.flatnonzero(is_visible.any(axis=1))).size:
        points, steps = stencil.shorter(axes)
        up, down = np.split(batches.run(points) - value, 2)
        change = np.abs((up + down) / steps[:, None] ** 2 - curvature[axes])
        allowed = _SMOOTH_CHANGE * np.abs(curvature[axes]) + _NOISE_MARGIN * scatter / steps[:, None] ** 2
        is_kinked[axes] = is_visible[axes] & (change > allowed)
    return is_kinked


def _errors(runs: Runs, checked: Check, mean: Array, sd: Array, order: int) -> tuple[Array, list[str]]:
    """The relative error of each output's sd, and the warning that the check calls for."""
    is_exact = np.maximum(checked.misfit, np.abs(checked.sd - sd)) <= _ROUNDING * np.fmax.reduce(np.abs(runs.y_table))
    with np.errstate(invalid="ignore", divide="ignore"):
        sd_error = np.where(is_exact, 0, sd / checked.sd - 1)
    is_off = (np.abs(sd_error) > _LARGEST_SD_ERROR) | (~is_exact & (checked.misfit > _LARGEST_MISFIT * sd))
    if not is_off.any():
        return sd_error, []
    worst = int(np.where(is_off, checked.misfit, -1).argmax())
    size = checked.sd[worst]
    return sd_error, [
        f"the model is too curved for an expansion of order {order}: the sd of {shown(runs.output_names[worst])}, "
        f"{sd[worst]:.3g}, is {_in_words(sd_error[worst])}. Runs spread over the laws give an sd near {size:.3g}, and "
        f"a mean near {near(checked.mean[worst], size)} in place of {near(mean[worst], size)}. Use propagate."
    ]


def _in_words(error: float) -> str:
    if error > 1:
        return f"about {error + 1:.2g} times too high" if error < 99 else "far too high"
    return f"about {100 * abs(error):.0f} % too {'high' if error > 0 else 'low'}"
