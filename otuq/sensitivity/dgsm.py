"""`dgsm`: mean squares of the derivatives, and the upper bounds that they put on total Sobol indices."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from scipy import special

from otuq._base.errors import InputError
from otuq._base.formatting import number, percent
from otuq._base.limits import check_size
from otuq._base.seeds import Seed
from otuq._base.validation import Array, Indices, fraction, listed, shown, whole
from otuq.inputs.distribution import DEEPEST_SCORE, Law, deep_quantiles
from otuq.inputs.inputs import Inputs, require_random_names
from otuq.models.gradients import SHARE_OF_ROOM, Batches, NoiseProbe, balanced_step
from otuq.models.model import ModelLike, as_model, seed_for
from otuq.runs.outputs import OutputChoice, standardised
from otuq.runs.runs import Runs
from otuq.sensitivity.by_input import ByInput, in_a_sentence, packed, packed_intervals
from otuq.sensitivity.experiments import (
    FEWEST_ROWS,
    Experiment,
    carrying_points,
    few_carry,
    ratio_half_widths,
    refuse_table,
    sobol_levels,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes


# MERGED The Poincaré constant of a law: the least C with Var g(X) ≤ C E[g'(X)²] for every g.

# On half the depth and half the points, a finite constant moves by less than this.
_SETTLED = 0.05
_GAP = 20


def _grid(law: Law) -> tuple[Array, Array]:
    """Normal scores and their quantiles, in units of the law's central spread."""
    z, x = deep_quantiles(law)
    return z, (x - law.median()) / np.ptp(law.ppf([0.1, 0.9]))


def has_gap(law: Law) -> bool:
    """Whether the law has no density between two parts. No slope then tells how an output differs between those."""
    z, x = _grid(law)
    steps = np.diff(x[np.abs(z) < 5])
    return bool((steps[1:-1] > _GAP * np.maximum(steps[:-2], steps[2:]) + 1e-6).any())


def poincare_root(law: Law) -> float:
    """√C, in the law's units; infinite for a tail longer than exponential.

    C is the largest eigenvalue of the covariance of 1(X ≤ s), weighted by 1 / density (Roustant, Barthe and Iooss,
    2017, solve the inverse problem by finite elements). It is (b - a)² / π² for a uniform law, and σ² for a normal one.
    """
    z, x = _grid(law)
    is_near = np.abs(z) <= DEEPEST_SCORE / 2
    fine, coarse = _largest_eigenvalue(z, x), _largest_eigenvalue(z[is_near][::2], x[is_near][::2])
    return math.sqrt(fine) * float(np.ptp(law.ppf([0.1, 0.9]))) if fine <= (1 + _SETTLED) * coarse else math.inf


def _largest_eigenvalue(z: Array, x: Array) -> float:
    from scipy.sparse.linalg import LinearOperator, eigsh

    middle = (z[1:] + z[:-1]) / 2
    below, above = special.ndtr(middle), special.ndtr(-middle)
    masses = np.where(middle < 0, np.diff(special.ndtr(z)), -np.diff(special.ndtr(-z)))
    roots = np.diff(x) / np.sqrt(masses)
    if not (roots * np.sqrt(below * above)).max() < 1e6:
        return math.nan

    def product(vector: Array) -> Array:
        weighted = roots * vector.ravel()
        later = np.append(np.cumsum((above * weighted)[:0:-1])[::-1], 0)
        return np.asarray(roots * (above * np.cumsum(below * weighted) + below * later))

    operator = LinearOperator((len(roots),) * 2, matvec=product, dtype=float)
    return float(eigsh(operator, k=1, which="LA", v0=np.sqrt(masses), tol=1e-8, return_eigenvectors=False)[0])


_SLIGHT = 0.01
# In interquartile ranges: the step for an output that has all its digits, the longest that a user may set, and the
# longest that a coarse output may call for. Over the last, a quadratic's mean square slope is 11 % too high.
_SHORTEST_STEP = 1e-3
_LONGEST_STEP = 0.1
_LONGEST_NOISY_STEP = 0.5
# The noise is measured at the base point of this rank of distance from the mean output, where the model is not flat.
_PROBED_QUANTILE = 0.85
_FALSE_ALARM = 1e-4


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class DerivativeMeasures(ByInput):
    """`nu` is E[(∂y/∂x)²], by input. `total_upper_bound` is `poincare` × `nu` / `variance`, and may pass 1.

    Where a long tail makes the Poincaré constant infinite, the bound comes from the slope along the normal score.
    """

    title = "Derivative-based measures"
    measures: ClassVar[Mapping[str, str]] = {"total_upper_bound": "upper bound on the total index", "nu": "ν"}
    glossary = (
        "ν is the mean square of the derivative. For a continuous model it bounds the total Sobol index: a small bound "
        "shows that an input can be fixed, and a large one shows nothing."
    )

    nu: dict[str, Any]
    total_upper_bound: dict[str, Any]
    nu_interval: dict[str, Any]
    total_upper_bound_interval: dict[str, Any]
    poincare: dict[str, float]
    variance: Any
    confidence: float

    def _sentence(self, column: int, subject: str) -> str:
        ends = self._at("total_upper_bound_interval", column)
        leaders = [f"{name} ({number(value, 2)})" for name, value in self._leaders(column).items()]
        idle = [name for name in ends if ends[name][1] < _SLIGHT]
        text = f"The largest bounds on the total indices for {subject} are: {', '.join(leaders)}."
        return text + f" Under 1 % each: {in_a_sentence(idle)}." * bool(idle)

    def _written(self, value: float) -> str:
        return number(value, 3)

    def _caption(self, column: int) -> str:
        return f", with {percent(self.confidence)} intervals"

    def plot(self, ax: Axes | None = None, *, output: str | None = None) -> Axes:
        """Draw the bounds with their intervals; for a series, over time."""
        return self._draw(ax, output, ["total_upper_bound"], "")


def dgsm(
    model: ModelLike,
    inputs: Inputs,
    *,
    n: int = 128,
    step: float | None = None,
    confidence: float = 0.95,
    output: OutputChoice = None,
    seed: Seed = None,
    progress: bool = True,
) -> DerivativeMeasures:
    """Bound each total Sobol index from above by Poincaré's inequality, in n (d + 1) runs.

    Parameters
    ----------
    model, inputs
        A model without jumps, and independent, continuous laws.
    n
        The number of base points, from a Sobol design.
    step
        The step of the differences, in interquartile ranges. By default it suits the rounding or the noise of the
        output, which 6 to 18 more runs measure; a formula needs none.
    confidence
        The level of the intervals.
    output
        The outputs to keep; by default, all.
    seed
        The seed of the design.
    progress
        Whether long work shows a progress bar.

    Returns
    -------
    DerivativeMeasures
        The mean square of each derivative, and the bound that it gives.

    Examples
    --------
    >>> import otuq as uq
    >>> inputs = uq.Inputs({"R": uq.laws.normal(mean=4, sd=0.3), "S": uq.laws.normal(mean=2, sd=0.4)})
    >>> result = uq.dgsm("2 * R - S", inputs, n=1024, seed=1)
    >>> round(result.nu["R"], 6), round(result.total_upper_bound["S"], 1)
    (4.0, 0.3)
    """
    n, confidence, seed = whole("n", n, least=FEWEST_ROWS), fraction("confidence", confidence), seed_for(model, seed)
    if step is not None and fraction("step", step) > _LONGEST_STEP:
        raise InputError(f"step must be at most {_LONGEST_STEP}, got {step:g}. For long steps, use uq.morris.")
    names = require_random_names(inputs)
    laws = [inputs.laws[name] for name in names]
    _require_slopes_to_tell(inputs, names, laws)
    planned = n * (len(names) + 1)
    check_size(planned, len(inputs.names) + 1)
    levels = sobol_levels(n, len(names), seed)
    base = np.column_stack([law.ppf(each) for law, each in zip(laws, levels.T, strict=True)])
    spreads = np.array([np.ptp(law.ppf([0.25, 0.75])) for law in laws])
    refuse_table(model)
    moved = _moved(names, laws, base, step or _SHORTEST_STEP, spreads, is_inwards=True)
    with as_model(model).running(inputs, seed=seed, output=output, expected=planned, progress=progress) as runner:
        batches = Batches(runner)
        waiting = inputs.with_constants(base)
        if step is None and not runner.has_gradient:
            batches.run(waiting)
            waiting = waiting[:0]
            noisy_step = balanced_step(_noise(batches, inputs, spreads), 2, _LONGEST_NOISY_STEP)
            if noisy_step > _SHORTEST_STEP:
                moved = _moved(names, laws, base, noisy_step, spreads, is_inwards=False)
        design = inputs.with_constants(np.where(np.eye(len(names), dtype=bool)[:, None, :], moved, base))
        batches.run_together(waiting, design.reshape(-1, len(inputs.names)))
        # The base points came first, and the moved ones last.
        owners = np.r_[:n, len(runner.x) - n * len(names) : len(runner.x)].reshape(-1, n)
        experiment = Experiment.of(runner, runner.x[owners], owners)
    runs, notes = experiment.runs, experiment.require_whole_rows()
    kept = experiment.is_whole
    # For the standardised output, and for one interquartile range of the input.
    steps = ((moved - base) / spreads).T[:, :, None]
    roots = np.array([poincare_root(law) for law in laws])
    weights = np.array([*map(_weight, laws, roots, base.T, levels.T)])[:, :, None] / spreads[:, None, None]

    def both_measures(z: Array, rows: Indices) -> Array:
        squares = ((z[1:] - z[0]) / steps[:, rows]) ** 2
        return np.array([squares.mean(axis=1), (squares * weights[:, rows] ** 2).mean(axis=1) / z[0].var(axis=0)])

    def measure(part: Experiment) -> list[Array]:
        z = part.whole_z
        squared_slopes = ((z[1:] - z[0]) / steps[:, kept]) ** 2
        energies = squared_slopes * weights[:, kept] ** 2
        squares = (z[0] - z[0].mean(axis=0)) ** 2 * (len(z[0]) / (len(z[0]) - 1))
        nu = _with_interval(squared_slopes, np.ones_like(squares), bool(kept.all()), confidence)
        bounds = _with_interval(energies, squares, bool(kept.all()), confidence)
        if margins := part.fit_margins(both_measures, confidence):
            nu[1:], bounds[1:] = np.maximum(margins.widen(*np.stack([nu, bounds], axis=1)), 0).swapaxes(0, 1)
        return [nu, bounds, z[0].copy(), carrying_points(energies.sum(axis=0)), squares.mean(axis=0), part.sd]

    nu, bounds, at_base, carrying, variance, sd = experiment.by_columns(measure)
    unseen = _unseen_variance(runs, names, levels[kept], at_base, bounds[2])
    notes += unseen or few_carry(carrying, experiment, "the slopes")
    with np.errstate(over="ignore"):
        nu *= (sd / spreads[:, None]) ** 2
        variance *= sd**2
    return DerivativeMeasures(
        nu=packed(names, runs.outputs, nu[0]),
        total_upper_bound=packed(names, runs.outputs, bounds[0]),
        nu_interval=packed_intervals(names, runs.outputs, *nu[1:]),
        total_upper_bound_interval=packed_intervals(names, runs.outputs, *bounds[1:]),
        poincare=dict(zip(names, (roots**2).tolist(), strict=True)),
        variance=runs.outputs.pack(variance),
        confidence=confidence,
        **experiment.shared_fields(sd, "it has no indices to bound", notes),
    ).announced()


def _require_slopes_to_tell(inputs: Inputs, names: list[str], laws: list[Law]) -> None:
    if inputs.groups:
        raise InputError(
            f"Poincaré's bound needs independent inputs, and {listed(inputs.groups[0].names)} depend on each other. "
            "Use uq.shapley."
        )
    if broken := [name for name, law in zip(names, laws, strict=True) if not law.is_continuous or has_gap(law)]:
        raise InputError(
            f"the law of {listed(broken)} has atoms or a gap, across which no derivative tells its effect. Use "
            "uq.morris or uq.sobol."
        )


def _moved(names: list[str], laws: list[Law], base: Array, step: float, spreads: Array, is_inwards: bool) -> Array:
    """Where each input goes from each base point, within its support.

    Short steps go towards the median. Long ones would then flatten a curved model, so they go up and down in turn.
    """
    low, high = np.array([law.support() for law in laws]).T
    signs = np.where(base < [law.median() for law in laws], 1, -1)
    if not is_inwards:
        # The parity of a row's binary digits, with which no axis of a Sobol design keeps step.
        turns = np.where(np.bitwise_count(np.arange(len(base))) % 2, 1, -1)[:, None]
        signs = np.where(np.minimum(base - low, high - base) > step * spreads, turns, signs)
    moved = base + signs * np.minimum(step * spreads, SHARE_OF_ROOM * np.where(signs > 0, high - base, base - low))
    if stuck := [name for name, same in zip(names, (moved == base).T, strict=True) if same.any()]:
        raise InputError(f"a step of {step:g} is lost in the rounding of {listed(stuck)}. Raise step.")
    return np.asarray(moved)


def _noise(batches: Batches, inputs: Inputs, spreads: Array) -> float:
    """The noise of the outputs, next to one of the base points that have been run."""
    x, y = batches.runner.x, batches.runner.y
    finished = np.flatnonzero(~np.isnan(y[:, 0]))
    if not finished.size:
        return 0.0
    distances = (standardised(y[finished])[0] ** 2).sum(axis=1)
    row = finished[np.argsort(distances)[int(_PROBED_QUANTILE * len(finished))]]
    probe = NoiseProbe(inputs, x[row], spreads)
    return probe.noise(batches, y[row], batches.run(probe.first_points))


def _weight(law: Law, root: float, x: Array, levels: Array) -> Array:
    """What multiplies a slope in the bound: √C, or else dx/dz, since a normal score z has the constant 1."""
    if math.isfinite(root):
        return np.full(len(x), root)
    return np.asarray(np.exp(-(special.ndtri(levels) ** 2) / 2) / (math.sqrt(2 * math.pi) * law.pdf(x)))


def _with_interval(terms: Array, divisor: Array, is_net: bool, confidence: float) -> Array:
    """Each input's ratio of means and its two ends. Squares are skewed, so the upper end is on a logarithmic scale."""
    half_widths = np.array([ratio_half_widths(each, divisor, is_net, confidence) for each in terms])
    with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
        values = np.where(divisor.any(axis=0), terms.mean(axis=1) / divisor.mean(axis=0), np.nan)
        return np.array(
            [values, np.maximum(values - half_widths, 0), values * np.exp(np.nan_to_num(half_widths / values))]
        )


def _unseen_variance(runs: Runs, names: list[str], levels: Array, z: Array, tops: Array) -> list[str]:
    """The warning on false bounds. Total indices add up to 1 at least, and each passes a squared correlation."""
    with np.errstate(invalid="ignore", divide="ignore"):
        linear = np.abs((levels - levels.mean(axis=0)).T @ (z - z.mean(axis=0))) / len(z)
        linear /= np.outer(levels.std(axis=0), z.std(axis=0))
        margin = -special.ndtri(_FALSE_ALARM / linear.size) / math.sqrt(len(z) - 3)
        least = np.tanh(np.maximum(np.arctanh(np.minimum(linear, 1 - 1e-12)) - margin, 0)) ** 2
    is_short, is_under = tops.sum(axis=0) < 0.9, tops < 0.9 * least
    if not (columns := np.flatnonzero(is_short | is_under.any(axis=0))).size:
        return []
    culprits = [name for name, under in zip(names, is_under[:, columns[0]], strict=True) if under]
    return [
        f"the bounds do not hold: {shown(runs.output_names[columns[0]])} varies more"
        f"{f' with {listed(culprits)}' * bool(culprits)} than its slopes allow. The model has jumps. Use uq.morris "
        "or uq.sobol."
    ]
