"""Propagation by a Taylor expansion around the means of the inputs."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from otuq.core import plotting
from otuq.core.checks import Array, positive, shown, whole
from otuq.core.constancy import constant_output_warnings, varies
from otuq.core.errors import InputError, ModelError
from otuq.core.formatting import MISSING, Grid, counted, moments_in_words, near, number
from otuq.core.inputs import Inputs, require_inputs
from otuq.core.limits import check_size
from otuq.core.models.model import ModelLike, as_model
from otuq.core.outputs import OutputChoice, unit_suffix, with_unit
from otuq.core.result import Result
from otuq.core.runs import Runs
from otuq.propagation.quadratic_moments import ReducedInputs

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FEWEST_CHECKS = 4
_RARE = 1e-3
_MISFIT = "The misfit is the typical gap between the model and its expansion, at points spread over the inputs' laws."
# The gap between the model and the polynomial: in standard deviations of the output, and as a share of the polynomial.
_LARGEST_MISFIT, _LARGEST_SLOPE = 0.25, 0.1


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Expansion(Result):
    """The moments of the model's Taylor polynomial, whose `value` is that of the model at the means of the inputs.

    `gradient` and `hessian` (at order 2, by pairs of names) are in the user's units. `importance` shares the variance
    among the inputs; under correlation a share can be negative. `misfit` is the root-mean-square gap between the model
    and the polynomial at the check points, in the output's units. It sees nothing of the far tails.
    """

    title = "Taylor expansion"

    mean: Any
    sd: Any
    value: Any
    gradient: dict[str, Any]
    hessian: dict[tuple[str, str], Any] | None
    importance: dict[str, Any]
    misfit: Any
    order: int
    runs: Runs

    def answer(self) -> str:
        outputs, clauses = self.runs.outputs, []
        mean, sd = outputs.unpack(self.mean), outputs.unpack(self.sd)
        for member in list(outputs.members.values())[:3]:
            c = member.columns[int(sd[member.columns].argmax())]
            name = outputs.columns[c] + ", the most spread of its series," * (member.times is not None)
            clauses.append(moments_in_words(name, mean[c], sd[c], unit_suffix(member.name, self.runs.units)))
        return f"At {('first', 'second')[self.order - 1]} order, {'; '.join(clauses)}."

    def tables(self) -> list[Grid]:
        outputs, units = self.runs.outputs, self.runs.units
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
        outputs = self.runs.outputs
        member, ax = outputs.shown_one(output), plotting.axes(ax)
        shares = {name: member.take(outputs.unpack(share)) for name, share in self.importance.items()}
        quantity = plotting.literal(f"share of the variance of {member.name}")
        if member.times is None:
            plotting.ranked_bars(ax, {"": shares}, quantity)
        else:
            plotting.curves_by_input(ax, member.times, shares, quantity, self.runs.units)
        return ax

    def views(self) -> list[dict[str, Any]]:
        return self.runs.outputs.views()


def taylor(
    model: ModelLike,
    inputs: Inputs,
    *,
    order: int = 1,
    step: float = 1e-3,
    checks: int = 10,
    output: OutputChoice = None,
    progress: bool = True,
) -> Expansion:
    """The mean and the standard deviation of the model's Taylor polynomial of `order` 1 or 2, in one batch of runs.

    At first order Var Y = g' C g, with g the gradient and C the covariance of the inputs. Derivatives are central
    differences over `step` standard deviations: raise it to 0.1 or more for a code that is noisy or prints few digits.
    With d random inputs this costs 2d + 1 runs, or d² + d + 1 at second order. `checks` more runs, spread over the
    laws, compare the polynomial with the model, and a warning follows if they disagree.

    >>> import otuq as uq
    >>> inputs = uq.Inputs({"R": uq.laws.normal(mean=4, sd=0.3), "S": uq.laws.normal(mean=2, sd=0.4)})
    >>> result = uq.taylor("R - S", inputs)
    >>> round(result.sd, 9), round(result.importance["S"], 9)
    (0.5, 0.64)
    """
    order, step, checks = whole("order", order), positive("step", step), whole("checks", checks, least=0)
    if order > 2:
        raise InputError(f"order must be 1 or 2, got {order}.")
    if 0 < checks < _FEWEST_CHECKS:
        raise InputError(f"checks must be 0, or at least {_FEWEST_CHECKS}; got {checks}.")
    space = ReducedInputs(require_inputs(inputs), order)
    stencil = _Stencil(space, order, step)
    x = np.vstack([stencil.points, _check_points(inputs, space, checks)])
    with as_model(model).running(inputs, output=output, expected=len(x), progress=progress) as runner:
        runs = runner.table(x, runner.run(x), "adaptive")
    near_centre, at_checks = np.split(runs.y_table, [len(stencil.points)])
    if np.isnan(near_centre).any():
        raise ModelError(f"a derivative cannot skip a run next to the means: {runs.warnings[0]}", runs=runs)
    gradient, hessian = stencil.derivatives(near_centre)
    shares = space.variance_shares(gradient, hessian)
    value, sd = near_centre[0], np.sqrt(np.maximum(shares.sum(axis=0), 0))
    polynomial = value + _polynomial(space.reduced(x[len(near_centre) :]), gradient, hessian)
    misfit, doubts = _compare(runs, at_checks, polynomial, sd, order)
    if space.names:
        doubts += constant_output_warnings(runs.outputs, varies(runs.y_table[~runs.failed]), "its sd is 0")
    pack, axes = runs.outputs.pack, list(enumerate(space.names))
    with np.errstate(invalid="ignore", divide="ignore"):
        importance = {name: pack(shares[i] / sd**2) for i, name in axes}
    return Expansion(
        mean=pack(value if hessian is None else value + space.mean_shift(hessian)),
        sd=pack(sd),
        value=pack(value),
        gradient={name: pack(gradient[i] / space.sd[i]) for i, name in axes},
        hessian=None
        if hessian is None
        else {(a, b): pack(hessian[i, j] / space.sd[i] / space.sd[j]) for i, a in axes for j, b in axes},
        importance=importance,
        misfit=pack(misfit),
        order=order,
        runs=runs,
        calls=runs.calls,
        new_calls=runs.new_calls,
        warnings=(*runs.warnings, *doubts, *space.warnings),
    ).announced()


class _Stencil:
    """The centre; a step up and a step down for each input; at second order, the same for each pair together."""

    def __init__(self, space: ReducedInputs, order: int, step: float) -> None:
        d, centre = len(space.names), space.centre[space.columns]
        check_size(1 + (2 * d if order == 1 else d * (d + 1)), len(space.centre))
        # A step that floating point holds exactly, even for an input whose sd is a billionth of its mean.
        steps = (np.abs(centre) + np.maximum(step * space.sd, 64 * np.spacing(np.abs(centre)))) - np.abs(centre)
        self._steps, self._order = steps / space.sd, order
        self._pairs = np.array(list(itertools.combinations(range(d), 2)) if order == 2 else [], dtype=int).reshape(
            -1, 2
        )
        moves = np.zeros((d + len(self._pairs), len(space.centre)))
        moves[np.arange(d), space.columns] = steps
        moves[d:] = moves[self._pairs[:, 0]] + moves[self._pairs[:, 1]]
        self.points: Array = space.centre + np.vstack([np.zeros(len(space.centre)), moves, -moves])

    def derivatives(self, y: Array) -> tuple[Array, Array | None]:
        """The gradient (inputs, outputs) and the Hessian (inputs, inputs, outputs), in reduced units."""
        d, steps = len(self._steps), self._steps[:, None]
        up, down = np.split(y[1:] - y[0], 2)
        gradient, bend = (up[:d] - down[:d]) / (2 * steps), up + down
        if self._order == 1:
            return gradient, None
        hessian, (i, j) = np.empty((d, d, y.shape[1])), self._pairs.T
        hessian[np.arange(d), np.arange(d)] = bend[:d] / steps**2
        hessian[i, j] = hessian[j, i] = (bend[d:] - bend[i] - bend[j]) / (2 * steps[i] * steps[j])
        return gradient, hessian


def _check_points(inputs: Inputs, space: ReducedInputs, count: int) -> Array:
    """A small Latin hypercube, always the same, whose levels are set so that each input has its full spread."""
    if not (count and space.names):
        return np.empty((0, len(inputs.names)))
    x, scores = inputs.sample(count, "lhs", seed=0), special.ndtri((np.arange(count) + 0.5) / count)
    for column, law in zip(space.columns, space.laws, strict=True):
        values = law.from_normal(scores / scores.std())
        if law.is_discrete:  # a rare value can carry all of its variance
            values[[0, -1]] = law.ppf([_RARE, 1 - _RARE])
        x[x[:, column].argsort(), column] = values
    return x


def _polynomial(z: Array, gradient: Array, hessian: Array | None) -> Array:
    return np.asarray(z @ gradient + (0 if hessian is None else np.einsum("ni,ijk,nj->nk", z, hessian, z) / 2))


def _compare(runs: Runs, model: Array, polynomial: Array, sd: Array, order: int) -> tuple[Array, list[str]]:
    """The misfit of each output at the check points, and the warning that it calls for."""
    finished = ~np.isnan(model[:, 0])
    model, polynomial = model[finished], polynomial[finished]
    if not len(model):
        return np.full(len(sd), np.nan), []
    gap = model - polynomial
    misfit = np.sqrt((gap**2).mean(axis=0))
    is_curved = (misfit > _LARGEST_MISFIT * sd) | (_clear_slope(gap, polynomial) > _LARGEST_SLOPE)
    is_curved &= misfit > 1e-12 * np.abs(model).max(axis=0)  # not mere rounding
    if not is_curved.any():
        return misfit, []
    worst = int(np.where(is_curved, misfit, -1).argmax())
    return misfit, [
        f"the model is too curved for an expansion of order {order}: at {len(model)} check points it is "
        f"{misfit[worst]:.2g} away from the polynomial, for a standard deviation of {sd[worst]:.2g} in "
        f"{shown(runs.output_names[worst])}. Use {'order=2, or ' * (order == 1)}propagate. If the code is noisy or "
        "prints few digits, raise step."
    ]


def _clear_slope(gap: Array, polynomial: Array) -> Array:
    """How fast the gap grows with the polynomial, less what chance explains. It is the relative error on the sd."""
    gap, polynomial = gap - gap.mean(axis=0), polynomial - polynomial.mean(axis=0)
    with np.errstate(invalid="ignore", divide="ignore"):
        spread = (polynomial**2).sum(axis=0)
        slope = (gap * polynomial).sum(axis=0) / spread
        standard_error = np.sqrt(((gap - slope * polynomial) ** 2).sum(axis=0) / (len(gap) - 2) / spread)
    return np.asarray(np.abs(slope) - standard_error)
