"""The sampling corrections of FORM: a control variate, importance sampling, and the two together.

Around one design point in normal space, OpenTURNS' post-analytical algorithms make the draws, in large blocks and with
no stopping rule. They have no mixture for several design points, and do not widen a Student law as it moves out, so
those draws are native. The interval is always otuq's, which allows for failed runs and for a few heavy weights.

On otbenchmark, with 2,000 controlled draws, OpenTURNS alone gives no answer on 3 of the 26 problems, and 26 % of its
intervals miss, against 5 % (benchmark `configured_samplers`).
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, Literal, TypeAlias

import numpy as np
import openturns as ot

from otuq._base.errors import ConvergenceError
from otuq._base.formatting import number
from otuq._base.limits import check_size
from otuq._base.seeds import Seed, Stream, generator
from otuq._base.validation import Array, fraction, whole
from otuq.inputs.inputs import Inputs
from otuq.inputs.transforms import Transform
from otuq.models.model import ModelLike, seed_for
from otuq.reliability.bridge import GuardedFunction, run_simulation
from otuq.reliability.design_point import DesignPoints, find_design_points
from otuq.reliability.estimates import WeightedTerms
from otuq.reliability.events import Event, System, SystemEvent, Thresholds, stated_event
from otuq.reliability.form import reuse_notes, standard_space_for
from otuq.reliability.form_result import NOTABLE_SHARE, FirstOrder
from otuq.reliability.limit_state import LimitState, open_limit_state
from otuq.reliability.mixture import Mixture
from otuq.reliability.modes import FailingDraws, sampled_modes
from otuq.reliability.probability import Probability, mean_failure, probability_result
from otuq.reliability.problem import Transient
from otuq.reliability.solvers import FormMethod
from otuq.reliability.subset_sampler import with_fit_error
from otuq.runs.outputs import OutputChoice

_Correction: TypeAlias = Literal["control variate", "importance sampling", "controlled importance sampling"]

# Past this factor between the estimate and FORM's, a warning says that the design points mislead. A choice.
_FAR_FROM_FORM = 10


def control_variate(
    model: ModelLike,
    inputs: Inputs,
    *,
    above: Thresholds = None,
    below: Thresholds = None,
    system: System = "series",
    n: int = 10_000,
    form: FirstOrder | None = None,
    transform: Transform = "auto",
    order: Sequence[str] | None = None,
    confidence: float = 0.95,
    output: OutputChoice = None,
    seed: Seed = None,
    progress: bool = True,
) -> Probability:
    """FORM's probability, plus the mean of 1(event) - 1(beyond the tangent plane) over plain draws.

    The draws are not moved towards failure, so it suits a probability that plain sampling could nearly reach.

    Parameters
    ----------
    model
        A formula, a function or a `Model`.
    inputs
        The uncertain inputs.
    above, below
        The threshold of the event, Y ≥ `above` or Y ≤ `below`. Give one of them, or for a system, dicts by output.
    system
        "series" if any mode fails it, "parallel" if it takes them all, or its cut sets, as lists of outputs.
    n
        The number of runs after the search for the design points.
    form
        An earlier result of `form` or `sorm`, whose design points are reused.
    transform, order
        The map to standard space, as in `Inputs.to_standard`.
    confidence
        The level of the interval.
    output
        The output that the event is on, if the model has several.
    seed
        Repeats the draws.
    progress
        Show a progress bar for slow runs.

    Returns
    -------
    Probability
        With FORM's `beta`, `form_probability` and `design_points`, and the `effective_runs`.

    Examples
    --------
    >>> import otuq as uq
    >>> inputs = uq.Inputs({"a": uq.laws.normal(mean=0, sd=1), "b": uq.laws.normal(mean=0, sd=1)})
    >>> result = uq.control_variate("a - 0.1 * b^2", inputs, above=2, n=400_000, seed=1)
    >>> round(result.form_probability, 3), round(result.probability, 3)
    (0.023, 0.019)
    """
    event = stated_event(above, below, system, output)
    return _correct_form(
        "control variate", model, inputs, event, n, form, transform, order, "auto", confidence, output, seed, progress
    ).announced()


def importance_sampling(
    model: ModelLike,
    inputs: Inputs,
    *,
    above: Thresholds = None,
    below: Thresholds = None,
    system: System = "series",
    n: int = 10_000,
    form: FirstOrder | None = None,
    transform: Transform = "auto",
    order: Sequence[str] | None = None,
    method: FormMethod = "auto",
    confidence: float = 0.95,
    output: OutputChoice = None,
    seed: Seed = None,
    progress: bool = True,
) -> Probability:
    """The mean of 1(event) φ(u) / q(u) over draws from q, the standard law moved to the design points.

    About 150 β draws give a coefficient of variation of 10 %, whatever the probability, if the limit state is not far
    from flat.

    Parameters
    ----------
    model
        A formula, a function or a `Model`.
    inputs
        The uncertain inputs.
    above, below
        The threshold of the event, Y ≥ `above` or Y ≤ `below`. Give one of them, or for a system, dicts by output.
    system
        "series" if any mode fails it, "parallel" if it takes them all, or its cut sets, as lists of outputs.
    n
        The number of runs after the search for the design points.
    form
        An earlier result of `form` or `sorm`, whose design points are reused.
    transform, order
        The map to standard space, as in `Inputs.to_standard`.
    method
        "auto" takes OpenTURNS where it suffices. "openturns" always runs `ot.FORM`, then
        `ot.PostAnalyticalImportanceSampling` around the nearest design point. "native" runs neither.
    confidence
        The level of the interval.
    output
        The output that the event is on, if the model has several.
    seed
        Repeats the draws.
    progress
        Show a progress bar for slow runs.

    Returns
    -------
    Probability
        With FORM's `beta`, `form_probability` and `design_points`, and the `effective_runs`.

    Examples
    --------
    >>> import otuq as uq
    >>> inputs = uq.Inputs({"a": uq.laws.normal(mean=0, sd=1), "b": uq.laws.normal(mean=0, sd=1)})
    >>> result = uq.importance_sampling("a - 0.1 * b^2", inputs, above=2, n=100_000, seed=1)
    >>> round(result.probability, 3)
    0.019
    """
    event = stated_event(above, below, system, output)
    name: _Correction = "importance sampling"
    return _correct_form(
        name, model, inputs, event, n, form, transform, order, method, confidence, output, seed, progress
    ).announced()


def controlled_importance_sampling(
    model: ModelLike,
    inputs: Inputs,
    *,
    above: Thresholds = None,
    below: Thresholds = None,
    system: System = "series",
    n: int = 10_000,
    form: FirstOrder | None = None,
    transform: Transform = "auto",
    order: Sequence[str] | None = None,
    method: FormMethod = "auto",
    confidence: float = 0.95,
    output: OutputChoice = None,
    seed: Seed = None,
    progress: bool = True,
) -> Probability:
    """FORM's probability, plus the difference of `control_variate` estimated by importance sampling.

    It is the most precise of the three on a nearly flat limit state, and loses to `importance_sampling` once FORM is
    off by a factor of about 2.

    Parameters
    ----------
    model
        A formula, a function or a `Model`.
    inputs
        The uncertain inputs.
    above, below
        The threshold of the event, Y ≥ `above` or Y ≤ `below`. Give one of them, or for a system, dicts by output.
    system
        "series" if any mode fails it, "parallel" if it takes them all, or its cut sets, as lists of outputs.
    n
        The number of runs after the search for the design points.
    form
        An earlier result of `form` or `sorm`, whose design points are reused.
    transform, order
        The map to standard space, as in `Inputs.to_standard`.
    method
        "auto" takes OpenTURNS where it suffices. "openturns" always runs `ot.FORM`, then
        `ot.PostAnalyticalControlledImportanceSampling` around the nearest design point. "native" runs neither.
    confidence
        The level of the interval.
    output
        The output that the event is on, if the model has several.
    seed
        Repeats the draws.
    progress
        Show a progress bar for slow runs.

    Returns
    -------
    Probability
        With FORM's `beta`, `form_probability` and `design_points`, and the `effective_runs`.

    Examples
    --------
    >>> import otuq as uq
    >>> inputs = uq.Inputs({"a": uq.laws.normal(mean=0, sd=1), "b": uq.laws.normal(mean=0, sd=1)})
    >>> result = uq.controlled_importance_sampling("a - 0.02 * b^2", inputs, above=2, seed=1)
    >>> round(result.probability, 3), result.cov < 0.01
    (0.022, True)
    """
    event = stated_event(above, below, system, output)
    name: _Correction = "controlled importance sampling"
    return _correct_form(
        name, model, inputs, event, n, form, transform, order, method, confidence, output, seed, progress
    ).announced()


def _correct_form(
    name: _Correction,
    model: ModelLike,
    inputs: Inputs,
    event: Event | SystemEvent,
    n: int,
    form: FirstOrder | None,
    transform: Transform,
    order: Sequence[str] | None,
    method: FormMethod,
    confidence: float,
    output: OutputChoice,
    seed: Seed,
    progress: bool,
) -> Probability:
    n = whole("n", n)
    confidence = fraction("confidence", confidence)
    seed = seed_for(model, seed)
    space = standard_space_for(inputs, event, transform, order, method, form)
    check_size(n, len(inputs.names) + 1)
    earlier_calls = form.calls if form else 0
    with open_limit_state(model, inputs, event, space, output=output, seed=seed, progress=progress) as limit_state:
        # Where a system fails at the medians, its `form` has only the design points of one mode.
        if form is None or (form.modes and form.beta <= 0):
            search = find_design_points(limit_state, method, may_be_rough=method != "openturns")
        else:
            search = form._analysis.search
        search_calls = limit_state.calls
        limit_state.runner.expect(search_calls + n)

        estimator = _FormCorrection(limit_state, search, name, method)
        terms = estimator.sample(n, generator(seed, Stream.IMPORTANCE))
        estimate = terms.estimate(confidence)

        by_form = float(limit_state.law.tail(search.beta))
        notes = search.notes() + reuse_notes(form, limit_state) + estimator.notes()
        notes += terms.few_weights(estimate, "Raise n, or use failure_probability().")
        # The modes of a cut set meet at a corner, of which a plane says little. Only a control variate relies on it.
        is_corner = limit_state.system is not None and search.nearest.is_corner and name == "importance sampling"
        if not is_corner and not by_form / _FAR_FROM_FORM < estimate.probability < by_form * _FAR_FROM_FORM:
            notes.append(
                f"FORM gives {number(by_form, 2)} but {name} gives {number(estimate.probability, 2)}: the limit state "
                "is far from flat, and draws that rely on its design points may miss much of it. Use "
                "failure_probability()."
            )
        mean = estimator.mean_failure()
        draws = estimator.failing_draws()
        modes = sampled_modes(limit_state, estimate, draws, confidence, seed)
        return probability_result(
            limit_state,
            with_fit_error(limit_state, estimate, confidence, seed),
            notes,
            earlier_calls,
            method=name,
            history=terms.history(confidence, earlier_calls + search_calls),
            confidence=confidence,
            seed=seed,
            beta=search.beta,
            form_probability=by_form,
            design_points=tuple(limit_state.named(found.point) for found in search.points),
            effective_runs=terms.effective_runs,
            modes=modes,
            draws=draws,
            _mean_failure=mean,
            _openturns=Transient(estimator.openturns_result(estimate.probability)),
        )


class _FormCorrection:
    """The draws of one correction, and their terms. When the origin fails, they are moved towards the safe set."""

    def __init__(self, limit_state: LimitState, search: DesignPoints, name: _Correction, method: FormMethod) -> None:
        self._limit_state = limit_state
        self._law = law = limit_state.law
        self._search = search
        self._is_shifted = name != "control variate"
        self._is_controlled = name != "importance sampling"
        openturns_suffices = law.dof is None and len(search.points) == 1
        self._by_openturns = self._is_shifted and (method == "openturns" or (method == "auto" and openturns_suffices))
        self._points = search.points[:1] if self._by_openturns else search.points
        self._centres = np.array([found.point for found in self._points])
        self._mixture = Mixture.around(list(self._centres))
        # A heavy-tailed law widens as it moves out.
        self._spreads = np.array([1 if self._by_openturns else max(law.spread(f.distance), 1) for f in self._points])
        self._batches: list[WeightedTerms] = []
        self._failure_weights: list[Array] = []
        self._openturns_result: Any = None

    def sample(self, n: int, source: np.random.Generator) -> WeightedTerms:
        """Run `n` draws."""
        for size in self._limit_state.blocks(n):
            if self._by_openturns:
                self._openturns_result = self._draw_by_openturns(size, source)
            else:
                self._run(self._draw(size, source))
        return WeightedTerms.joined(self._batches)

    def openturns_result(self, probability: float) -> Any:
        """OpenTURNS' own result, if it has this estimate: it mishandles failed runs, and an origin that is not safe."""
        result = self._openturns_result
        return result if result is not None and math.isclose(result.getProbabilityEstimate(), probability) else None

    def notes(self) -> list[str]:
        """The warning that OpenTURNS has left out design points that matter."""
        nearest, *others = (self._law.tail(found.distance) for found in self._search.points)
        if not (self._by_openturns and sum(others) > NOTABLE_SHARE * nearest):
            return []
        return [
            f"there are {len(self._search.points)} design points, and OpenTURNS draws around the nearest alone: the "
            "estimate may be far too low, and its interval too short. Leave method= out."
        ]

    def mean_failure(self) -> Array | None:
        """The mean of the inputs given the event, unless the draws were moved away from it."""
        if self._is_shifted and self._search.origin_fails:
            return None
        return mean_failure(self._limit_state, np.concatenate(self._failure_weights))

    def failing_draws(self) -> FailingDraws | None:
        """The draws that show the event."""
        return FailingDraws.of_runs(self._limit_state, np.concatenate(self._failure_weights))

    def _draw_by_openturns(self, n: int, source: np.random.Generator) -> Any:
        """Those algorithms work in standard space whatever the inputs, so they are given its law."""
        function = GuardedFunction(self._law.dimension, lambda points: np.where(self._run(points) <= 0, -1.0, 1.0))
        form_result = ot.FORMResult(self._centres[0], function.event(self._law.to_openturns()), False)
        if self._is_controlled:
            algorithm = ot.PostAnalyticalControlledImportanceSampling(form_result)
        else:
            algorithm = ot.PostAnalyticalImportanceSampling(form_result)
        batches = len(self._batches)
        result = run_simulation(function, algorithm, 1, n, source)
        if len(self._batches) == batches:
            raise ConvergenceError("OpenTURNS could not draw around the design point. Use failure_probability().")
        return result

    def _draw(self, n: int, source: np.random.Generator) -> Array:
        points = self._law.sample(n, source)
        if not self._is_shifted:
            return points
        labels = self._mixture.labels(n, source)
        return np.asarray(self._centres[labels] + self._spreads[labels, None] * points)

    def _weights(self, points: Array) -> Array:
        if not self._is_shifted:
            return np.ones(len(points))
        law = self._law
        logs = [
            np.log(share) + law.log_density((points - centre) / spread) - law.dimension * np.log(spread)
            for centre, spread, share in zip(self._centres, self._spreads, self._mixture.shares, strict=True)
        ]
        return np.asarray(np.exp(law.log_density(points) - np.logaddexp.reduce(logs)))

    def _run(self, points: Array) -> Array:
        """Run a batch and keep its terms. Return its margins."""
        margins = self._limit_state.margins(points)
        weights = self._weights(points)
        control = np.zeros(len(points))
        control_mean = 0.0
        if self._is_controlled:
            # Planes that overlap count twice in the control and in its mean alike, so no bias comes of it.
            for found in self._points:
                control += points @ found.normal >= found.distance
                control_mean += float(self._law.tail(found.distance))
        if self._search.origin_fails:
            control, control_mean = 1 - control, 1 - control_mean
        at_design_point = float(self._weights(self._centres[:1])[0])
        self._batches.append(WeightedTerms.of(margins, weights, control, control_mean, typical=at_design_point))
        self._failure_weights.append(weights * (margins <= 0))
        return margins
