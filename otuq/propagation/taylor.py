"""`taylor`: the moments of the model's Taylor polynomial around the means of the inputs, and their error.

The file goes from the workflow to its three parts: the derivatives, the moments of the polynomial, and the check of
those moments. All three work in reduced units: each random input less its mean, over its standard deviation.

Native, because `ot.TaylorExpansionMoments` has no second-order variance, takes an absolute step of 1e-5 on a Python
model, and gives no sign that an expansion is wrong.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from otuq._base import plotting
from otuq._base.errors import InputError, ModelError
from otuq._base.formatting import MISSING, Grid, counted, moments_in_words, near, number, unit_suffix, with_unit
from otuq._base.limits import check_size
from otuq._base.validation import Array, Indices, Mask, listed, positive, shown, whole
from otuq.inputs.copulas import GaussianCopula, OpenTurnsCopula
from otuq.inputs.dependence import HermiteExpansion, actual_correlation
from otuq.inputs.inputs import Inputs, require_inputs
from otuq.models.gradients import DifferenceStencil, InputDifferences, balanced_step
from otuq.models.model import ModelLike, as_model
from otuq.runs.outputs import Output, OutputChoice, constant_output_warnings, varies
from otuq.runs.runs import Runs, RunsResult

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Unless a comment says otherwise, these constants are choices, not tuned.

# The shortest steps, in standard deviations, by order. They allow for the rounding of floats, even in an output that is
# 1e10 times its sd.
_SHORTEST_STEPS = {1: 1e-3, 2: 1e-2}
# Noise lengthens the step only if it calls for over this factor: below that, the shortest still gives a slope to 1e-5.
_WORTHWHILE_LENGTHENING = 5
# A formula's gradient is compared with those this many standard deviations away, on both sides.
_NEIGHBOUR_DISTANCE = 1e-7
# It has a kink if it differs from their mean by more than this share of the largest derivative.
_GRADIENT_JUMP = 1e-4
# A second derivative that moves the mean by this many standard deviations is taken again, over a shorter step.
_VISIBLE_CURVATURE = 0.02
# That step is so many times shorter. At a kink, the second derivative grows by the same factor.
_SHORTENING = 3
# The second derivative of a smooth model changes by less than this share, plus `_NOISE_MARGIN` times its noise.
_SMOOTH_CHANGE = 0.25
_NOISE_MARGIN = 10
# About how many standard deviations of the output the furthest check run lies from the centre, at most.
_FURTHEST_CHECK = 4

# The points that integrate the moments of dependent inputs that are not jointly normal.
_MOMENT_POINTS = 2**16
# The call warns if they miss a known moment of one input by this share.
_MOMENT_TOLERANCE = 0.05
# A law is normal if its correlation with its own normal score is above this.
_NORMAL_CORRELATION = 1 - 1e-12

_FEWEST_CHECKS = 4
# The outer nodes of the three-point Gauss-Hermite rule.
_AXIAL_SCORE = math.sqrt(3)
# A discrete input is checked at the quantiles of this tail, since a rare value can carry all of its variance.
_RARE = 1e-3
# The points that integrate the check's surrogate: they give an sd to about 1 %.
_SURROGATE_POINTS = 2**12
# Directions in which dependent inputs vary less than this are not fitted.
_SMALLEST_SINGULAR_VALUE = 1e-6
# An output such as a safety margin is a product plus a constant. The check's surrogate tries these values of the
# product at the centre, in sds of the output and with both signs.
_PRODUCT_SIZES = np.geomspace(0.5, 30, 14)
# Normal scores are clipped here, short of the infinite ones at the ends of a support.
_DEEPEST_SCORE = 8.0
# The columns of a long series that are checked together, which bounds the memory.
_COLUMNS_AT_ONCE = 256
# The check warns past this relative error of the sd.
_LARGEST_SD_ERROR = 0.05
# It also warns past this misfit, in standard deviations of the output.
_LARGEST_MISFIT = 0.25
# A gap under this share of the output is the rounding of floats.
_ROUNDING = 1e-12

_OUTPUTS_IN_THE_ANSWER = 3
_OUTPUTS_WITH_A_TABLE = 6
_MISFIT = "The misfit is the typical gap between the model and its expansion, at points spread over the inputs' laws."


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Expansion(RunsResult):
    """The moments of the model's Taylor polynomial.

    Attributes
    ----------
    mean, sd
        Those of the polynomial, under the laws of the inputs.
    value
        The model's output at the means of the inputs.
    gradient, hessian
        The derivatives in the user's units, by name and by pair of names. `hessian` is None at first order.
    importance
        Each input's share of the variance. Under correlation a share can be negative.
    misfit
        The root-mean-square gap between the model and the polynomial at the check points, in the output's units.
    sd_error
        The relative error of `sd` that those points show: -0.2 for 20 % too low. They do not reach the far tails.
    order
        1 or 2.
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

    def _most_spread_column(self, member: Output) -> int:
        return member.columns[int(self._studied.outputs.unpack(self.sd)[member.columns].argmax())]

    def answer(self) -> str:
        outputs = self._studied.outputs
        mean, sd, sd_error = map(outputs.unpack, (self.mean, self.sd, self.sd_error))
        clauses = []
        for member in list(outputs.members.values())[:_OUTPUTS_IN_THE_ANSWER]:
            column = self._most_spread_column(member)
            name = outputs.columns[column]
            if member.times is not None:
                name += ", the most spread of its series,"
            clause = moments_in_words(name, mean[column], sd[column], unit_suffix(member.name, self._studied.units))
            if abs(sd_error[column]) > _LARGEST_SD_ERROR:
                clause += f", which is {_error_in_words(sd_error[column])}"
            clauses.append(clause)
        return f"At {'first' if self.order == 1 else 'second'} order, {'; '.join(clauses)}."

    def tables(self) -> list[Grid]:
        outputs = self._studied.outputs
        mean, sd, value, misfit = map(outputs.unpack, (self.mean, self.sd, self.value, self.misfit))
        rows = [
            [
                with_unit(outputs.columns[column], self._studied.units),
                near(mean[column], sd[column]),
                number(sd[column]),
                near(value[column], sd[column]),
                number(misfit[column], 2),
            ]
            for column in outputs.listed_columns()
        ]
        header = ["output", "mean", "sd", "value at the means", "misfit"]
        moments = Grid(header, rows, f"From {counted(self.calls, 'run')}", _MISFIT)
        members = list(outputs.members.values())[:_OUTPUTS_WITH_A_TABLE] if self.gradient else []
        return [moments, *(self._importance_table(self._most_spread_column(member)) for member in members)]

    def _importance_table(self, column: int) -> Grid:
        outputs = self._studied.outputs
        shares = {name: outputs.unpack(share)[column] for name, share in self.importance.items()}
        rows = [
            [
                with_unit(name, self._studied.units),
                number(outputs.unpack(self.gradient[name])[column]),
                MISSING if np.isnan(shares[name]) else f"{100 * shares[name]:z.1f} %",
            ]
            for name in sorted(shares, key=lambda name: -abs(shares[name]))
        ]
        return Grid(["input", f"derivative of {outputs.columns[column]}", "share of its variance"], rows)

    def plot(self, ax: Axes | None = None, *, output: str | None = None) -> Axes:
        """Draw each input's share of the variance; over time for a series.

        Parameters
        ----------
        ax
            The axes to draw on; by default, those of a new figure.
        output
            The output to draw; by default, the first.

        Returns
        -------
        Axes
            The axes drawn on.
        """
        outputs = self._studied.outputs
        member = outputs.shown_one(output)
        ax = plotting.axes(ax)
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

    Parameters
    ----------
    model, inputs
        The model, and the laws around whose means it is expanded.
    order
        1 or 2.
    step
        The step of the differences, in standard deviations. By default it suits the rounding or the noise of the
        output, which 6 to 18 runs measure, and a formula has exact derivatives. At first order, an output that needs
        a longer step costs 2d runs more.
    checks
        The number of runs spread over the laws. With two more for each input, they measure the error of the sd. 0
        skips the check.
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

    Notes
    -----
    At first order Var Y = gᵀ C g, with g the gradient and C the covariance of the inputs. With d random inputs,
    central differences cost 2d + 1 runs, or d² + d + 1 at second order. A formula takes 3 runs, or 2d + 1.

    Examples
    --------
    >>> import otuq as uq
    >>> inputs = uq.Inputs({"R": uq.laws.normal(mean=4, sd=0.3), "S": uq.laws.normal(mean=2, sd=0.4)})
    >>> result = uq.taylor("R - S", inputs)
    >>> round(result.sd, 9), round(result.importance["S"], 9)
    (0.5, 0.64)
    """
    order = whole("order", order)
    checks = whole("checks", checks, least=0)
    step = None if step is None else positive("step", step)
    if order > 2:
        raise InputError(f"order must be 1 or 2, got {order}.")
    if 0 < checks < _FEWEST_CHECKS:
        raise InputError(f"checks must be 0, or at least {_FEWEST_CHECKS}; got {checks}.")
    space = _ReducedInputs(require_inputs(inputs), order)
    d = len(space.names)
    check_size(1 + (2 * d if order == 1 else d * (d + 1)) + checks, len(space.centre))
    check_x = _check_points(space, checks)

    with as_model(model).running(inputs, output=output, progress=progress) as runner:
        differences = InputDifferences(runner, inputs, space.sd)
        if runner.has_gradient and step is None and d:
            polynomial, check_y = _exact_derivatives(differences, space, check_x)
        else:
            polynomial, check_y = _finite_differences(differences, space, step, check_x)
        runs = runner.chosen_table()
        if not polynomial.is_finite and runs.failed.any():
            raise ModelError(f"a derivative cannot skip a run next to the means: {runs.warnings[0]}")
        if not polynomial.is_finite:
            raise ModelError("the model has no finite derivative at the means, so it has no expansion. Use propagate.")
        every_output = runner.table()

    shares = space.variance_shares(polynomial)
    mean = space.mean(polynomial)
    sd = np.sqrt(np.maximum(shares.sum(axis=0), 0))
    check = _check(space, polynomial, check_x, check_y, mean, sd)
    sd_error, notes = _sd_error(runs, check, mean, sd, order)
    if d:
        notes += constant_output_warnings(runs.outputs, varies(runs.y_table[~runs.failed]), "its sd is 0")

    pack = runs.outputs.pack
    axes = list(enumerate(space.names))
    hessian = None
    if polynomial.hessian is not None:
        hessian = {(a, b): pack(polynomial.hessian[i, j] / space.sd[i] / space.sd[j]) for i, a in axes for j, b in axes}
    with np.errstate(invalid="ignore", divide="ignore"):
        importance = {name: pack(shares[i] / sd**2) for i, name in axes}
    result = Expansion(
        mean=pack(mean),
        sd=pack(sd),
        value=pack(polynomial.value),
        gradient={name: pack(polynomial.gradient[i] / space.sd[i]) for i, name in axes},
        hessian=hessian,
        importance=importance,
        misfit=pack(check.misfit),
        sd_error=pack(sd_error),
        order=order,
        runs=runs,
        calls=runs.calls,
        new_calls=runs.new_calls,
        warnings=(*runs.warnings, *notes, *space.warnings),
    )
    return result.keeping(every_output).announced()


# The derivatives


@dataclass(frozen=True, eq=False)
class _TaylorPolynomial:
    """In reduced units. The last axis of each array is that of the outputs."""

    value: Array
    gradient: Array
    hessian: Array | None = None

    @property
    def is_finite(self) -> bool:
        return all(np.isfinite(part).all() for part in (self.value, self.gradient, self.hessian) if part is not None)

    def changes(self, z: Array, columns: slice) -> Array:
        """The polynomial less its `value` at the rows of `z`, for these columns of the output."""
        changes = z @ self.gradient[:, columns]
        if self.hessian is not None:
            changes += np.column_stack([(z @ each * z).sum(axis=1) / 2 for each in self.hessian.T[columns]])
        return np.asarray(changes)


def _finite_differences(
    differences: InputDifferences, space: _ReducedInputs, step: float | None, check_x: Array
) -> tuple[_TaylorPolynomial, Array]:
    """The polynomial by central differences, and the outputs at `check_x`, which are run in the first batch."""
    centre = space.centre
    is_second_order = space.order == 2
    shortest = _SHORTEST_STEPS[space.order]
    stencil = differences.stencil(centre, step or shortest, is_second_order)
    # At second order the noise is needed even for a given step, to tell it from a kink.
    needs_noise = (step is None or is_second_order) and not differences.runner.has_gradient
    if not (needs_noise and space.names):
        noise = 0.0
        (value,), at_stencil, check_y = differences.run(centre[None], stencil.points, check_x)
    else:
        # A first-order stencil is cheap enough to try at once, so that an output with all its digits takes one batch.
        tried = stencil.points[:0] if is_second_order else stencil.points
        (value,), at_stencil, check_y, on_line = differences.run(
            centre[None], tried, check_x, differences.noise_points(centre)
        )
        noise = differences.noise(centre, value, on_line)
        suited = balanced_step(noise, space.order + 2)
        is_lengthened = step is None and suited > _WORTHWHILE_LENGTHENING * shortest
        if is_lengthened:
            stencil = differences.stencil(centre, suited, is_second_order)
        if is_lengthened or is_second_order:
            (at_stencil,) = differences.run(stencil.points)
    changes = at_stencil - value
    polynomial = _TaylorPolynomial(
        value, stencil.gradient(changes), stencil.hessian(changes) if is_second_order else None
    )
    _refuse_kinks(differences, stencil, polynomial, noise, space.names)
    return polynomial, check_y


def _exact_derivatives(
    differences: InputDifferences, space: _ReducedInputs, check_x: Array
) -> tuple[_TaylorPolynomial, Array]:
    """The same for a formula. Mixed derivatives are differences of its gradient, so no run moves two inputs."""
    centre = space.centre
    stencil = differences.stencil(centre, _SHORTEST_STEPS[space.order])
    if space.order == 1:
        neighbours = differences.on_line(centre, np.array([_NEIGHBOUR_DISTANCE, -_NEIGHBOUR_DISTANCE]))
    else:
        neighbours = stencil.points
    (value,), at_neighbours, check_y = differences.run(centre[None], neighbours, check_x)
    gradients = differences.exact_gradients(np.vstack([centre, neighbours]))
    gradient = gradients[0]
    if space.order == 1:
        if not _are_continuous(gradients):
            # At a kink the exact gradient is that of one side, whereas central differences treat both sides alike.
            gradient = stencil.gradient(differences.run(stencil.points)[0] - value)
        return _TaylorPolynomial(value, gradient), check_y
    d = len(gradient)
    with np.errstate(invalid="ignore"):
        hessian = stencil.gradient((gradients[1:] - gradient).reshape(2 * d, -1)).reshape(d, d, -1)
        hessian = (hessian + hessian.swapaxes(0, 1)) / 2
    # The diagonal comes from the values, since no gradient shows a jump.
    hessian[np.arange(d), np.arange(d)] = stencil.curvatures(at_neighbours - value)
    polynomial = _TaylorPolynomial(value, gradient, hessian)
    _refuse_kinks(differences, stencil, polynomial, 0.0, space.names)
    return polynomial, check_y


def _are_continuous(gradients: Array) -> bool:
    """Whether the first of these gradients lies half way between the other two."""
    if not np.isfinite(gradients).all():
        return False
    jumps = np.abs(gradients[0] - gradients[1:].mean(axis=0))
    return bool((jumps <= _GRADIENT_JUMP * np.abs(gradients).max(axis=(0, 1))).all())


def _refuse_kinks(
    differences: InputDifferences,
    stencil: DifferenceStencil,
    polynomial: _TaylorPolynomial,
    noise: float,
    names: list[str],
) -> None:
    """Take the large second derivatives again over a shorter step, and refuse if they change."""
    if polynomial.hessian is None:
        return
    value = polynomial.value
    curvatures = np.einsum("iik->ik", polynomial.hessian)
    slope = np.linalg.norm(np.nan_to_num(polynomial.gradient, posinf=0, neginf=0), axis=0)
    # At a stationary point, only the runs further out tell what is large.
    spread = np.fmax(slope, np.fmax.reduce(np.abs(differences.runner.y - value)) / _FURTHEST_CHECK)
    is_visible = np.abs(curvatures) / 2 > _VISIBLE_CURVATURE * spread
    axes = np.flatnonzero(is_visible.any(axis=1))
    if not axes.size:
        return
    shorter = differences.shortened(stencil, axes, _SHORTENING)
    changes = differences.run(shorter.points)[0] - value
    # `noise` is a distance along the inputs. The slope, or the curvature if that is 0, turns it into an output noise.
    steepness = slope + np.abs(curvatures * stencil.steps[0, :, None]).max(axis=0) / 2
    scatter = min(noise, 1) * steepness + np.spacing(np.abs(value))
    allowed = _SMOOTH_CHANGE * np.abs(curvatures[axes]) + _NOISE_MARGIN * scatter / shorter.steps[0, :, None] ** 2
    is_kinked = is_visible[axes] & (np.abs(shorter.curvatures(changes) - curvatures[axes]) > allowed)
    if is_kinked.any():
        column = int(is_kinked.any(axis=0).argmax())
        raise ModelError(
            f"{shown(differences.runner.outputs.columns[column])} has a kink or a jump at the means, along "
            f"{listed(names[axis] for axis in axes[is_kinked[:, column]])}: its second derivative changes with the "
            "step, so it has no expansion of order 2. Use propagate."
        )


# The moments of the polynomial


class _ReducedInputs:
    """The moments of the random inputs that an expansion of this `order` needs. No model run is involved."""

    def __init__(self, inputs: Inputs, order: int) -> None:
        every_law = inputs.laws
        self.inputs = inputs
        self.order = order
        self.names = inputs.random_names
        self.laws = [every_law[name] for name in self.names]
        self.columns = [inputs.names.index(name) for name in self.names]
        self.centre = np.array([law.mean() for law in every_law.values()])
        self.sd = np.array([law.std() for law in self.laws])
        self.warnings: list[str] = []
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

    def scores(self, x: Array) -> Array:
        """The normal score of each continuous input, and the reduced value of any other."""
        scores = self.reduced(x)
        for axis, (column, law) in enumerate(zip(self.columns, self.laws, strict=True)):
            if law.is_continuous:
                scores[:, axis] = np.clip(special.ndtri(law.cdf(x[:, column])), -_DEEPEST_SCORE, _DEEPEST_SCORE)
        return scores

    def centred_scores(self, x: Array) -> Array:
        """The `scores`, less those of the centre."""
        return self.scores(x) - self.scores(self.centre[None])

    def design(self, size: int) -> Array:
        """Rows of input values, always the same, that integrate what has no closed form."""
        copulas = [group.copula for group in self.inputs.groups]
        is_smooth = all(copula.has_conditionals for copula in copulas if isinstance(copula, OpenTurnsCopula))
        return self.inputs.sample(size, "sobol" if is_smooth else "lhs", seed=0)

    @functools.cached_property
    def _moment_points(self) -> Array:
        points = self.reduced(self.design(_MOMENT_POINTS))
        ratios = (points ** (2 * self.order)).mean(axis=0) / (self._kurtosis if self.order == 2 else 1)
        missed = [name for name, ratio in zip(self.names, ratios, strict=True) if abs(ratio - 1) > _MOMENT_TOLERANCE]
        if missed:
            self.warnings.append(
                f"the tails of {listed(missed)} are too heavy for the numerical integration that this dependence "
                "needs, so the sd is unreliable. Truncate the law, or use propagate."
            )
        return points

    @functools.cached_property
    def correlation(self) -> Array:
        """Pearson's correlations of the inputs."""
        matrix = np.eye(len(self.names))
        for group in self.inputs.groups:
            axes = [self.names.index(name) for name in group.names]
            if not isinstance(group.copula, GaussianCopula):
                matrix[np.ix_(axes, axes)] = np.corrcoef(self._moment_points[:, axes].T)
                continue
            expansions = [HermiteExpansion(self.laws[axis]) for axis in axes]
            for i, j in itertools.combinations(range(len(axes)), 2):
                if group.copula.matrix[i, j]:
                    pearson = actual_correlation(expansions[i], expansions[j], group.copula.matrix[i, j])
                    matrix[axes[i], axes[j]] = matrix[axes[j], axes[i]] = pearson
        return matrix

    def mean(self, polynomial: _TaylorPolynomial) -> Array:
        """The mean of the polynomial, for each output."""
        if polynomial.hessian is None:
            return polynomial.value
        return np.asarray(polynomial.value + np.einsum("ijk,ij->k", polynomial.hessian, self.correlation) / 2)

    def variance_shares(self, polynomial: _TaylorPolynomial) -> Array:
        """The covariance of each input's terms with the whole polynomial, shape (inputs, outputs).

        They add up to its variance. With g the gradient and H the Hessian, input i has the terms
        z_i g_i + ½ z_i (H z)_i, and so half of each of its interactions.
        """
        gradient, hessian = polynomial.gradient, polynomial.hessian
        shares: Array = gradient * (self.correlation @ gradient)
        if hessian is None:
            return shares
        if not self._has_closed_form():
            for column in range(shares.shape[1]):
                shares[:, column] += self._quadratic_shares(gradient[:, column], hessian[:, :, column])
            return shares
        mixed = np.einsum("ijk,jl->ilk", hessian, self.correlation)
        diagonal = np.einsum("iik->ik", hessian)
        # ½ (H C H C)_ii, with C the correlations, is exact for normal inputs. The last two terms are for other laws.
        shares += np.einsum("ijk,jik->ik", mixed, mixed) / 2
        shares += gradient * diagonal * self._skewness[:, None]
        shares += diagonal**2 * (self._kurtosis[:, None] - 3) / 4
        return shares

    def _has_closed_form(self) -> bool:
        """Whether all the inputs that depend on others are jointly normal."""
        groups = self.inputs.groups
        laws = [self.laws[self.names.index(name)] for group in groups for name in group.names]
        are_normal = all(abs(HermiteExpansion(law).coefficients[0]) > _NORMAL_CORRELATION for law in laws)
        return are_normal and all(isinstance(group.copula, GaussianCopula) for group in groups)

    def _quadratic_shares(self, gradient: Array, hessian: Array) -> Array:
        """What the quadratic terms add to the shares of one output, by numerical integration."""
        z = self._moment_points
        linear = z * gradient
        linear -= linear.mean(axis=0)
        quadratic = z * (z @ hessian) / 2
        quadratic -= quadratic.mean(axis=0)
        added = (linear + quadratic).T @ quadratic.sum(axis=1) + quadratic.T @ linear.sum(axis=1)
        return np.asarray(added / len(z))


# The check


@dataclass(frozen=True, eq=False)
class _MomentCheck:
    """For each output: the model's own `mean` and `sd`, as the check estimates them, and the polynomial's `misfit`."""

    mean: Array
    sd: Array
    misfit: Array


def _check_points(space: _ReducedInputs, count: int) -> Array:
    """Two points for each input, then `count` that move them all."""
    if not (count and space.names):
        return np.empty((0, len(space.centre)))
    return np.vstack([_axial_points(space), _spread_points(space, count)])


def _axial_points(space: _ReducedInputs) -> Array:
    """Two points for each input, which move it up and down, along with the inputs that are correlated with it."""
    eigenvalues, eigenvectors = np.linalg.eigh(space.correlation)
    root = np.round(eigenvectors * np.sqrt(np.maximum(eigenvalues, 0)) @ eigenvectors.T, 12)
    moves = _AXIAL_SCORE * np.vstack([root, -root])
    (centre_scores,) = space.scores(space.centre[None])
    x = np.tile(space.centre, (len(moves), 1))
    for axis, (column, law) in enumerate(zip(space.columns, space.laws, strict=True)):
        if law.is_continuous:
            is_moved = moves[:, axis] != 0
            x[is_moved, column] = law.from_normal(centre_scores[axis] + moves[is_moved, axis])
        else:
            x[[axis, axis + len(root)], column] = law.ppf([1 - _RARE, _RARE])
    return x


def _spread_points(space: _ReducedInputs, count: int) -> Array:
    """A small Latin hypercube, always the same, whose levels are set so that each input has its full spread."""
    x = space.inputs.sample(count, "lhs", seed=0)
    scores = special.ndtri((np.arange(count) + 0.5) / count)
    for column, law in zip(space.columns, space.laws, strict=True):
        values = law.from_normal(scores / scores.std())
        if law.is_discrete and values.std() < law.std() / 2:
            values[[0, -1]] = law.ppf([_RARE, 1 - _RARE])
        x[x[:, column].argsort(), column] = values
    return x


def _check(
    space: _ReducedInputs, polynomial: _TaylorPolynomial, x: Array, y: Array, mean: Array, sd: Array
) -> _MomentCheck:
    """Estimate the model's moments from its outputs `y` at the check points; `mean` and `sd` are the polynomial's.

    The centre and the axial points give a surrogate that spans the laws: a sum or a product of parabolas, one for each
    input (dimension reduction: Rahman and Xu 2004; Zhang and Pandey 2013). The points that move all the inputs choose
    among its forms, and measure the interactions that it leaves out.
    """
    is_finished = ~np.isnan(y).any(axis=1)
    is_axial = (np.arange(len(x)) < 2 * len(space.names))[is_finished]
    if is_axial.all():
        return _MomentCheck(*np.full((3, len(sd)), np.nan))
    x, y = x[is_finished], y[is_finished]
    design = space.design(_SURROGATE_POINTS)
    bases = [_Parabolas(variables, x, is_axial, design) for variables in (space.reduced, space.centred_scores)]
    parts = []
    for start in range(0, len(sd), _COLUMNS_AT_ONCE):
        columns = slice(start, start + _COLUMNS_AT_ONCE)
        value = polynomial.value[columns]
        changes = y[:, columns] - value
        gaps = changes - polynomial.changes(space.reduced(x), columns)
        expansion = polynomial.changes(space.reduced(design), columns)
        surrogate, residuals = _best_surrogate(bases, value, changes, gaps, expansion)
        shift = (surrogate - expansion).mean(axis=0) + residuals.mean(axis=0)
        variance = _controlled_variance(surrogate, expansion, sd[columns]) + residuals.var(axis=0)
        parts.append([shift, variance, np.sqrt((gaps[~is_axial] ** 2).mean(axis=0))])
    shift, variance, misfit = np.hstack(parts)
    return _MomentCheck(mean + shift, np.sqrt(variance), misfit)


class _Parabolas:
    """Parabolas in some `variables`, one for each input, that are 0 at the centre and fit the axial points of `x`."""

    def __init__(self, variables: Callable[[Array], Array], x: Array, is_axial: Mask, design: Array) -> None:
        terms, self.at_design = (np.hstack([each, each**2]) for each in (variables(x), variables(design)))
        self.at_checks = terms[~is_axial]
        self.is_axial = is_axial
        self._inverse = np.linalg.pinv(terms[is_axial], _SMALLEST_SINGULAR_VALUE)

    def sum(self, values: Array, terms: Array) -> Array:
        """At the points of these `terms`, the sum of the parabolas through the axial rows of `values`."""
        return np.asarray(terms @ (self._inverse @ values[self.is_axial]))

    def product(self, changes: Array, size: Array, terms: Array) -> Array:
        """The same for a product of factors, whose value at the centre is `size`, plus a constant."""
        return np.asarray(size * np.expm1(self.sum(np.log1p(changes / size), terms)))


def _best_surrogate(
    bases: list[_Parabolas], value: Array, changes: Array, gaps: Array, expansion: Array
) -> tuple[Array, Array]:
    """For each output, the sum or product that best fits the checks: its changes over the design, and its residuals."""
    sizes = np.vstack([value, np.outer(np.append(_PRODUCT_SIZES, -_PRODUCT_SIZES), changes.std(axis=0))])
    forms, residuals = [], []
    with np.errstate(all="ignore"):
        for basis in bases:
            forms.append(expansion + basis.sum(gaps, basis.at_design))
            residuals.append(gaps[~basis.is_axial] - basis.sum(gaps, basis.at_checks))
            by_size = changes[~basis.is_axial] - [basis.product(changes, size, basis.at_checks) for size in sizes]
            best = _smallest(by_size)
            product = basis.product(changes, np.choose(best, sizes), basis.at_design)
            forms.append(product)
            residuals.append(np.where(np.isfinite(product.var(axis=0)), np.choose(best, by_size), np.inf))
        best = _smallest(np.array(residuals))
    return np.choose(best, forms), np.choose(best, residuals)


def _smallest(residuals: Array) -> Indices:
    """For each output, the candidate with the least sum of squares. The shape is (candidates, points, outputs)."""
    return np.asarray(np.nan_to_num((residuals**2).sum(axis=1), nan=np.inf).argmin(axis=0))


def _controlled_variance(surrogate: Array, expansion: Array, sd: Array) -> Array:
    """The surrogate's variance. The `expansion`, whose `sd` is exact, is a control variate for the integration."""
    squares, control = ((each - each.mean(axis=0)) ** 2 for each in (surrogate, expansion))
    with np.errstate(all="ignore"):
        scaled = control / control.mean(axis=0) - 1
        weight = (squares * scaled).mean(axis=0) / (control * scaled).mean(axis=0)
    correction = np.clip(np.nan_to_num(weight), 0, 1) * (sd**2 - control.mean(axis=0))
    return np.asarray(np.maximum(squares.mean(axis=0) + correction, 0))


def _sd_error(runs: Runs, check: _MomentCheck, mean: Array, sd: Array, order: int) -> tuple[Array, list[str]]:
    """The relative error of each output's sd, and the warning that the check calls for."""
    is_exact = np.maximum(check.misfit, np.abs(check.sd - sd)) <= _ROUNDING * np.fmax.reduce(np.abs(runs.y_table))
    with np.errstate(invalid="ignore", divide="ignore"):
        sd_error = np.where(is_exact, 0, sd / check.sd - 1)
    is_off = (np.abs(sd_error) > _LARGEST_SD_ERROR) | (~is_exact & (check.misfit > _LARGEST_MISFIT * sd))
    if not is_off.any():
        return sd_error, []
    worst = int(np.where(is_off, check.misfit, -1).argmax())
    size = check.sd[worst]
    return sd_error, [
        f"the model is too curved for an expansion of order {order}: the sd of {shown(runs.output_names[worst])}, "
        f"{sd[worst]:.3g}, is {_error_in_words(sd_error[worst])}. Runs spread over the laws give an sd near "
        f"{size:.3g}, and a mean near {near(check.mean[worst], size)} in place of {near(mean[worst], size)}. "
        "Use propagate."
    ]


def _error_in_words(error: float) -> str:
    if error > 1:
        return f"about {error + 1:.2g} times too high" if error + 1 < 100 else "far too high"
    return f"about {100 * abs(error):.0f} % too {'high' if error > 0 else 'low'}"
