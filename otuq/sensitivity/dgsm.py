"""`dgsm`: mean squares of the derivatives, and the upper bounds that they put on total Sobol indices.

Native, because OpenTURNS has neither these measures nor the Poincaré constant of a law.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy import special

from otuq._base.errors import InputError
from otuq._base.formatting import number, percent
from otuq._base.limits import check_size
from otuq._base.seeds import Seed
from otuq._base.validation import Array, Indices, fraction, listed, shown, whole
from otuq.inputs.distribution import DEEPEST_SCORE, Law, deep_quantiles
from otuq.inputs.inputs import Inputs, require_random_names
from otuq.models.gradients import InputDifferences, balanced_step
from otuq.models.model import ModelLike, as_model, seed_for
from otuq.runs.outputs import OutputChoice, standardised
from otuq.runs.runs import Runs
from otuq.sensitivity.by_input import ByInput, negligible_sentence, packed, packed_intervals
from otuq.sensitivity.experiments import FEWEST_ROWS, Experiment, effective_size, refuse_table, sobol_levels

# Unless a comment says otherwise, these constants are choices, not tuned. Steps are in interquartile ranges.

# The step for an output that has all its digits.
_SHORTEST_STEP = 1e-3
# The longest step that a user may set.
_LONGEST_STEP = 0.1
# The longest step that a coarse output may call for. Over it, a quadratic's mean square slope is 11 % too high.
_LONGEST_NOISY_STEP = 0.5
# The noise is measured at the base point at this quantile of |output - mean|, where the model is not flat.
_PROBED_QUANTILE = 0.85
# `_false_bounds` warns when a bound is under this share of the least index that the runs prove.
_SHORTFALL = 0.9
# The chance that a sample correlation alone raises that warning.
_FALSE_ALARM = 1e-4

# A Poincaré constant counts as finite if it is within this share of that on a grid half as deep and half as dense.
_CONVERGED = 0.05
# It counts as infinite, without further computation, if the root of a diagonal entry of its operator passes this.
_LARGEST_ENTRY = 1e6
# A law has a gap where two neighbouring quantiles are this many times further apart than those on either side.
_GAP_RATIO = 20
# A gap counts from this width, as a share of the law's 10 % to 90 % range, and up to this normal score.
_NARROWEST_GAP = 1e-6
_DEEPEST_GAP = 5

# From an experiment, some rows of its `z` and their indices: the slopes of the standardised outputs, per interquartile
# range, with shape (inputs, rows, columns).
_Slopes = Callable[[Experiment, Array, Indices], Array]


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class DerivativeMeasures(ByInput):
    """Derivative-based global sensitivity measures, as dicts by input.

    Attributes
    ----------
    nu, nu_interval
        E[(∂y/∂x)²], in the user's units, and its interval.
    total_upper_bound, total_upper_bound_interval
        `poincare` × `nu` / `variance`, which may pass 1, and its interval.
    poincare
        The Poincaré constant of each law. Where it is infinite, the bound comes from the slope along the normal score.
    variance
        That of the output.
    confidence
        The level of the intervals.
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
        largest = [f"{name} ({number(value, 2)})" for name, value in self._largest(column).items()]
        upper_ends = {name: high for name, (_, high) in self._at(self.total_upper_bound_interval, column).items()}
        text = f"The largest bounds on the total indices for {subject} are: {', '.join(largest)}."
        return text + negligible_sentence(upper_ends)

    def _written(self, value: float) -> str:
        return number(value, 3)

    def _caption(self, column: int) -> str:
        return f", with {percent(self.confidence)} intervals"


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
    """Bound each total Sobol index from above by Poincaré's inequality, in n (d + 1) runs, or n for a formula.

    Parameters
    ----------
    model, inputs
        A model without jumps, and independent, continuous laws.
    n
        The number of base points, from a Sobol design.
    step
        The step of the differences, in interquartile ranges. By default it suits the rounding or the noise of the
        output, which 6 to 18 more runs measure, and a formula has exact derivatives.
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

    Notes
    -----
    The total index of an input is at most C ν / Var Y, where ν = E[(∂y/∂x)²] and C is the Poincaré constant of its
    law: the least C with Var g(X) ≤ C E[g'(X)²] for every g.

    Examples
    --------
    >>> import otuq as uq
    >>> inputs = uq.Inputs({"R": uq.laws.normal(mean=4, sd=0.3), "S": uq.laws.normal(mean=2, sd=0.4)})
    >>> result = uq.dgsm("2 * R - S", inputs, n=1024, seed=1)
    >>> round(result.nu["R"], 6), round(result.total_upper_bound["S"], 1)
    (4.0, 0.3)
    """
    n = whole("n", n, least=FEWEST_ROWS)
    confidence = fraction("confidence", confidence)
    seed = seed_for(model, seed)
    if step is not None and fraction("step", step) > _LONGEST_STEP:
        raise InputError(f"step must be at most {_LONGEST_STEP}, got {step:g}. For long steps, use uq.morris.")
    names = require_random_names(inputs)
    laws = [inputs.laws[name] for name in names]
    _require_independent_and_continuous(inputs, names, laws)
    planned = n * (len(names) + 1)
    check_size(planned, len(inputs.names) + 1)
    refuse_table(model)
    levels = sobol_levels(n, len(names), seed)
    base = np.column_stack([law.ppf(each) for law, each in zip(laws, levels.T, strict=True)])
    spreads = np.array([np.ptp(law.ppf([0.25, 0.75])) for law in laws])

    with as_model(model).running(inputs, seed=seed, output=output, expected=planned, progress=progress) as runner:
        differences = InputDifferences(runner, inputs, spreads)
        points = inputs.with_constants(base)
        if runner.has_gradient and step is None:
            experiment, slopes = _run_formula(differences, points)
        else:
            experiment, slopes = _run_forward_differences(differences, points, step, names)
    runs = experiment.runs
    notes = experiment.require_complete_rows()

    roots = np.array([_poincare_root(law) for law in laws])
    weights = np.array([*map(_weight, laws, roots, base.T, levels.T)]) / spreads[:, None]
    measure = functools.partial(_measures, slopes=slopes, weights=weights[:, :, None], confidence=confidence)
    found = experiment.by_columns(measure)
    disproved = _false_bounds(runs, names, levels[experiment.is_complete], found.base_z, found.bounds[2])
    notes += disproved or experiment.small_sample_warnings(found.effective_size, "the slopes")
    with np.errstate(over="ignore"):
        nu = found.nu * (found.sd / spreads[:, None]) ** 2
        variance = found.variance * found.sd**2
    return DerivativeMeasures(
        nu=packed(names, runs.outputs, nu[0]),
        total_upper_bound=packed(names, runs.outputs, found.bounds[0]),
        nu_interval=packed_intervals(names, runs.outputs, *nu[1:]),
        total_upper_bound_interval=packed_intervals(names, runs.outputs, *found.bounds[1:]),
        poincare=dict(zip(names, (roots**2).tolist(), strict=True)),
        variance=runs.outputs.pack(variance),
        confidence=confidence,
        **experiment.result_fields(found.sd, "it has no indices to bound", notes),
    ).announced()


def _require_independent_and_continuous(inputs: Inputs, names: list[str], laws: list[Law]) -> None:
    if inputs.groups:
        raise InputError(
            f"Poincaré's bound needs independent inputs, and {listed(inputs.groups[0].names)} depend on each other. "
            "Use uq.shapley."
        )
    if broken := [name for name, law in zip(names, laws, strict=True) if not law.is_continuous or _has_gap(law)]:
        raise InputError(
            f"the law of {listed(broken)} has atoms or a gap, across which no derivative tells its effect. Use "
            "uq.morris or uq.sobol."
        )


def _run_formula(differences: InputDifferences, points: Array) -> tuple[Experiment, _Slopes]:
    """Run only the base points: a formula gives its exact gradients there."""
    differences.run(points)
    experiment = Experiment.of(differences.runner, points[None], np.arange(len(points))[None])
    gradients = differences.exact_gradients(points).swapaxes(0, 1)

    def slopes(part: Experiment, z: Array, rows: Indices) -> Array:
        columns = experiment.runs.outputs.choose(part.runs.output_names)
        return np.asarray(gradients[:, rows][:, :, columns] / np.where(part.sd > 0, part.sd, np.inf))

    return experiment, slopes


def _run_forward_differences(
    differences: InputDifferences, points: Array, step: float | None, names: list[str]
) -> tuple[Experiment, _Slopes]:
    """Run the base points, and from each of them one step along each input."""
    runner = differences.runner
    base = points[:, differences.columns]
    moved = differences.forward_moves(points, step or _SHORTEST_STEP, is_long=False)
    if lost := [name for name, same in zip(names, (moved == base).T, strict=True) if same.any()]:
        raise InputError(f"a step of {step or _SHORTEST_STEP:g} is lost in the rounding of {listed(lost)}. Raise step.")
    if step is None:
        (y,) = differences.run(points)
        noisy_step = balanced_step(_noise(differences, points, y), 2, _LONGEST_NOISY_STEP)
        if noisy_step > _SHORTEST_STEP:
            moved = differences.forward_moves(points, noisy_step, is_long=True)
    design = np.tile(points, (len(names) + 1, 1, 1))
    for axis, column in enumerate(differences.columns):
        design[axis + 1, :, column] = moved[:, axis]
    differences.run(*design[1:] if step is None else design)
    # The base points came first, and the moved ones last.
    run_indices = np.r_[: len(points), len(runner.x) - moved.size : len(runner.x)].reshape(-1, len(points))
    steps = ((moved - base) / differences.spreads).T[:, :, None]
    return Experiment.of(runner, design, run_indices), lambda part, z, rows: (z[1:] - z[0]) / steps[:, rows]


def _noise(differences: InputDifferences, points: Array, y: Array) -> float:
    """The noise of the outputs, measured next to one base point. `y` has the outputs at all the base `points`."""
    finished = np.flatnonzero(~np.isnan(y[:, 0]))
    if not finished.size:
        return 0.0
    distances = (standardised(y[finished])[0] ** 2).sum(axis=1)
    row = finished[np.argsort(distances)[int(_PROBED_QUANTILE * len(finished))]]
    return differences.noise(points[row], y[row], *differences.run(differences.noise_points(points[row])))


class _SlopeEstimates(NamedTuple):
    """For outputs divided by their `sd`. `nu` and `bounds` hold an estimate, its lower end and its upper one."""

    nu: Array
    bounds: Array
    base_z: Array
    effective_size: Array
    variance: Array
    sd: Array


def _measures(part: Experiment, slopes: _Slopes, weights: Array, confidence: float) -> _SlopeEstimates:
    z = part.complete_z
    rows = np.flatnonzero(part.is_complete)
    squares = slopes(part, z, rows) ** 2
    weighted = squares * weights[:, rows] ** 2
    deviations = (z[0] - z[0].mean(axis=0)) ** 2 * (len(rows) / (len(rows) - 1))
    nu = _ratio_with_interval(part, squares, np.ones_like(deviations), confidence)
    bounds = _ratio_with_interval(part, weighted, deviations, confidence)

    def nu_and_bounds(z: Array, rows: Indices) -> Array:
        squares = slopes(part, z, rows) ** 2
        return np.array([squares.mean(axis=1), (squares * weights[:, rows] ** 2).mean(axis=1) / z[0].var(axis=0)])

    if error_bars := part.fit_error_bars(nu_and_bounds, confidence):
        nu[1:], bounds[1:] = np.maximum(error_bars.widen(*np.stack([nu, bounds], axis=1)), 0).swapaxes(0, 1)
    size = effective_size(weighted.sum(axis=0))
    return _SlopeEstimates(nu, bounds, z[0].copy(), size, deviations.mean(axis=0), part.sd)


def _weight(law: Law, root: float, x: Array, levels: Array) -> Array:
    """What multiplies a slope in the bound: √C, or if that is infinite dx/dz, since a normal score z has C = 1."""
    if math.isfinite(root):
        return np.full(len(x), root)
    return np.asarray(np.exp(-(special.ndtri(levels) ** 2) / 2) / (math.sqrt(2 * math.pi) * law.pdf(x)))


def _ratio_with_interval(part: Experiment, terms: Array, divisor: Array, confidence: float) -> Array:
    """Each input's ratio of means and its two ends. Squares are skewed, so the upper end is on a logarithmic scale."""
    half_widths = np.array([part.half_widths(each, divisor, confidence) for each in terms])
    with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
        values = np.where(divisor.any(axis=0), terms.mean(axis=1) / divisor.mean(axis=0), np.nan)
        low = np.maximum(values - half_widths, 0)
        high = values * np.exp(np.nan_to_num(half_widths / values))
    return np.array([values, low, high])


def _false_bounds(runs: Runs, names: list[str], levels: Array, z: Array, upper_ends: Array) -> list[str]:
    """The warning on bounds that the runs disprove.

    Total indices add up to 1 at least, and each is at least the squared correlation of its input with the output.
    """
    with np.errstate(invalid="ignore", divide="ignore"):
        correlations = np.abs((levels - levels.mean(axis=0)).T @ (z - z.mean(axis=0))) / len(z)
        correlations /= np.outer(levels.std(axis=0), z.std(axis=0))
        # The lower end of Fisher's interval.
        margin = -special.ndtri(_FALSE_ALARM / correlations.size) / math.sqrt(len(z) - 3)
        least = np.tanh(np.maximum(np.arctanh(np.minimum(correlations, 1 - 1e-12)) - margin, 0)) ** 2
    is_too_low = upper_ends < _SHORTFALL * least
    columns = np.flatnonzero((upper_ends.sum(axis=0) < _SHORTFALL) | is_too_low.any(axis=0))
    if not columns.size:
        return []
    culprits = [name for name, is_low in zip(names, is_too_low[:, columns[0]], strict=True) if is_low]
    cause = f" with {listed(culprits)}" if culprits else ""
    return [
        f"the bounds do not hold: {shown(runs.output_names[columns[0]])} varies more{cause} than its slopes allow. "
        "The model has jumps. Use uq.morris or uq.sobol."
    ]


# The Poincaré constant of a law


def _poincare_root(law: Law) -> float:
    """√C, in the law's units; infinite for a tail longer than exponential.

    C is the largest eigenvalue of the covariance of 1(X ≤ s), weighted by 1 / density (Roustant, Barthe and Iooss,
    2017, solve the inverse problem by finite elements). It is (b - a)² / π² for a uniform law, and σ² for a normal one.
    """
    z, x, spread = _quantile_grid(law)
    is_near = np.abs(z) <= DEEPEST_SCORE / 2
    fine = _largest_eigenvalue(z, x)
    coarse = _largest_eigenvalue(z[is_near][::2], x[is_near][::2])
    return math.sqrt(fine) * spread if fine <= (1 + _CONVERGED) * coarse else math.inf


def _has_gap(law: Law) -> bool:
    """Whether the law has no density between two parts. No slope then tells how an output differs between those."""
    z, x, _ = _quantile_grid(law)
    steps = np.diff(x[np.abs(z) < _DEEPEST_GAP])
    return bool((steps[1:-1] > _GAP_RATIO * np.maximum(steps[:-2], steps[2:]) + _NARROWEST_GAP).any())


def _quantile_grid(law: Law) -> tuple[Array, Array, float]:
    """Normal scores; their quantiles less the median, over the 10 % to 90 % range of the law; and that range."""
    z, x = deep_quantiles(law)
    spread = float(np.ptp(law.ppf([0.1, 0.9])))
    return z, (x - law.median()) / spread, spread


def _largest_eigenvalue(z: Array, x: Array) -> float:
    """C on the grid of quantiles `x`, at the normal scores `z`; NaN if it clearly diverges."""
    from scipy.sparse.linalg import LinearOperator, eigsh

    middle = (z[1:] + z[:-1]) / 2
    below, above = special.ndtr(middle), special.ndtr(-middle)
    masses = np.where(middle < 0, np.diff(special.ndtr(z)), -np.diff(special.ndtr(-z)))
    roots = np.diff(x) / np.sqrt(masses)
    if not (roots * np.sqrt(below * above)).max() < _LARGEST_ENTRY:
        return math.nan

    def product(vector: Array) -> Array:
        """The covariance is below[min(i, j)] above[max(i, j)], so two cumulative sums apply it."""
        weighted = roots * vector.ravel()
        later = np.append(np.cumsum((above * weighted)[:0:-1])[::-1], 0)
        return np.asarray(roots * (above * np.cumsum(below * weighted) + below * later))

    operator = LinearOperator((len(roots),) * 2, matvec=product, dtype=float)
    return float(eigsh(operator, k=1, which="LA", v0=np.sqrt(masses), tol=1e-8, return_eigenvectors=False)[0])
