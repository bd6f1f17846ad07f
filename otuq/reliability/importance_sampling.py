"""The sampling corrections of FORM: a control variate, importance sampling, and the two together.

Around one design point in normal space, OpenTURNS' post-analytical algorithms draw the points, with both of their
stopping rules off and in one block. They have no mixture for several design points, so those draws are made here. The
interval is always otuq's, which allows for failed runs and for a few heavy weights.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import openturns as ot

from otuq._base.errors import ConvergenceError
from otuq._base.formatting import number
from otuq._base.limits import RETURNED_VALUES, check_size
from otuq._base.seeds import Seed, Stream, generator
from otuq._base.validation import Array, fraction, whole
from otuq.inputs.inputs import Inputs
from otuq.inputs.transforms import Transform
from otuq.models.model import ModelLike, seed_for
from otuq.reliability.approximation import FirstOrder, standard_space_for
from otuq.reliability.bridge import Bridge, Transient, standard_event
from otuq.reliability.design_point import Findings, find_design_points
from otuq.reliability.estimates import Estimate, Terms
from otuq.reliability.events import Event
from otuq.reliability.form import reuse_notes, search_notes
from otuq.reliability.limit_state import LimitState, open_limit_state
from otuq.reliability.region_search import around
from otuq.reliability.sampled import SampledProbability, sampled_fields
from otuq.reliability.spherical import SphericalLaw
from otuq.runs.outputs import OutputChoice

# A sampled estimate this many times from FORM's shows that the design points say little of where failure lies.
_FAR_FROM_FORM = 10


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class CorrectedProbability(SampledProbability):
    """`beta` and `form_probability` are those of the nearest design point, and `design_points` has the inputs at each.

    The draws that count are worth `effective_runs` of equal weight.
    """

    beta: float
    form_probability: float
    design_points: tuple[dict[str, float], ...]
    effective_runs: float


def control_variate(
    model: ModelLike,
    inputs: Inputs,
    *,
    above: float | None = None,
    below: float | None = None,
    n: int = 10_000,
    form: FirstOrder | None = None,
    transform: Transform = "auto",
    order: Sequence[str] | None = None,
    confidence: float = 0.95,
    output: OutputChoice = None,
    seed: Seed = None,
    progress: bool = True,
) -> CorrectedProbability:
    """FORM's probability, plus the mean of 1(event) - 1(beyond the tangent plane) over `n` plain draws.

    The draws are not moved towards failure, so it suits a probability that plain sampling could nearly reach.
    `form=` takes the design points from an earlier result.
    """
    request = _Request(model, inputs, Event.of(above, below), n, form, transform, order, confidence, output, progress)
    return request.answer("control variate", seed, is_shifted=False, is_controlled=True)


def importance_sampling(
    model: ModelLike,
    inputs: Inputs,
    *,
    above: float | None = None,
    below: float | None = None,
    n: int = 10_000,
    form: FirstOrder | None = None,
    transform: Transform = "auto",
    order: Sequence[str] | None = None,
    confidence: float = 0.95,
    output: OutputChoice = None,
    seed: Seed = None,
    progress: bool = True,
) -> CorrectedProbability:
    """The mean of 1(event) φ(u) / q(u) over `n` draws from q, the standard law moved to the design points.

    About 150 β draws give a coefficient of variation of 10 %, whatever the probability, if the limit state is not far
    from flat. `form=` takes the design points from an earlier result.

    >>> import otuq as uq
    >>> inputs = uq.Inputs({"a": uq.laws.normal(mean=0, sd=1), "b": uq.laws.normal(mean=0, sd=1)})
    >>> result = uq.importance_sampling("a - 0.1 * b^2", inputs, above=2, n=100_000, seed=1)
    >>> round(result.probability, 3)
    0.019
    """
    request = _Request(model, inputs, Event.of(above, below), n, form, transform, order, confidence, output, progress)
    return request.answer("importance sampling", seed, is_shifted=True, is_controlled=False)


def controlled_importance_sampling(
    model: ModelLike,
    inputs: Inputs,
    *,
    above: float | None = None,
    below: float | None = None,
    n: int = 10_000,
    form: FirstOrder | None = None,
    transform: Transform = "auto",
    order: Sequence[str] | None = None,
    confidence: float = 0.95,
    output: OutputChoice = None,
    seed: Seed = None,
    progress: bool = True,
) -> CorrectedProbability:
    """FORM's probability, plus the difference of `control_variate` estimated by importance sampling.

    It is the most precise of the three on a nearly flat limit state, and loses to `importance_sampling` once FORM is
    off by a factor of about 2. `form=` takes the design points from an earlier result.
    """
    request = _Request(model, inputs, Event.of(above, below), n, form, transform, order, confidence, output, progress)
    return request.answer("controlled importance sampling", seed, is_shifted=True, is_controlled=True)


@dataclass(frozen=True)
class _Request:
    model: ModelLike
    inputs: Inputs
    event: Event
    n: int
    form: FirstOrder | None
    transform: Transform
    order: Sequence[str] | None
    confidence: float
    output: OutputChoice
    progress: bool

    def answer(self, method: str, seed: Seed, is_shifted: bool, is_controlled: bool) -> CorrectedProbability:
        n, confidence, seed = whole("n", self.n), fraction("confidence", self.confidence), seed_for(self.model, seed)
        space = standard_space_for(self.inputs, self.event, self.transform, self.order, self.form)
        check_size(n, len(self.inputs.names) + 1)
        with open_limit_state(
            self.model, self.inputs, self.event, space, output=self.output, seed=seed, progress=self.progress
        ) as limit_state:
            findings = self.form._geometry.findings if self.form else find_design_points(limit_state, may_be_rough=True)
            reused, searched = self.form.calls if self.form else 0, limit_state.calls
            limit_state.runner.expect(searched + n)
            estimator = _Estimator(limit_state.law, findings, is_shifted, is_controlled)
            terms, wrapped = estimator.sample(limit_state, n, generator(seed, Stream.IMPORTANCE))
            estimate, beta = terms.estimate(confidence), findings.beta
            notes = search_notes(findings) + reuse_notes(self.form, limit_state)
            notes += terms.few_weights(estimate, "Raise n, or use failure_probability().")
            notes += _far_from_form(float(limit_state.law.tail(beta)), estimate, method)
            history = terms.history(confidence, reused + searched)
            fields = sampled_fields(limit_state, estimate, history, confidence, seed, notes)
            fields["calls"] += reused
        return CorrectedProbability(
            method=method,
            beta=beta,
            form_probability=float(limit_state.law.tail(beta)),
            design_points=tuple(limit_state.named(found.point) for found in findings.points),
            effective_runs=terms.effective_runs,
            _wrapped=Transient(wrapped),
            **fields,
        ).announced()


def _far_from_form(by_form: float, estimate: Estimate, method: str) -> list[str]:
    if by_form / _FAR_FROM_FORM < estimate.probability < by_form * _FAR_FROM_FORM:
        return []
    return [
        f"FORM gives {number(by_form, 2)} but {method} gives {number(estimate.probability, 2)}: the limit state is far "
        "from flat, and draws that rely on its design points may miss much of it. Use failure_probability()."
    ]


@dataclass(frozen=True)
class _Estimator:
    """When the origin fails it is the safe set that is rare, and its probability is taken from 1."""

    law: SphericalLaw
    findings: Findings
    is_shifted: bool
    is_controlled: bool

    def sample(self, limit_state: LimitState, n: int, source: np.random.Generator) -> tuple[Terms, Any]:
        """The terms of `n` draws, and the result of OpenTURNS if it has drawn them."""
        (nearest, *others), is_small = self.findings.points, n * self.law.dimension <= RETURNED_VALUES
        is_usual = self.law.dof is None and not (others or self.findings.origin_fails) and nearest.distance > 0
        if self.is_shifted and is_usual and is_small and n > 1:
            return self._by_openturns(limit_state, n, source)
        blocks = (self._draw(size, source) for size in limit_state.blocks(n))
        return Terms.joined([self._terms(points, limit_state.margins(points)) for points in blocks]), None

    def _by_openturns(self, limit_state: LimitState, n: int, source: np.random.Generator) -> tuple[Terms, Any]:
        parts = []

        def outcomes(points: Array) -> Array:
            margins = limit_state.margins(points)
            parts.append(self._terms(points, margins))
            return np.where(margins <= 0, -1.0, 1.0)

        bridge, point = Bridge(self.law.dimension, outcomes), self.findings.points[0].point
        kind = (
            ot.PostAnalyticalControlledImportanceSampling if self.is_controlled else ot.PostAnalyticalImportanceSampling
        )
        algorithm = kind(ot.FORMResult(point.tolist(), standard_event(bridge.function, self.law), False))
        algorithm.setBlockSize(n)
        algorithm.setMaximumOuterSampling(1)
        algorithm.setMaximumCoefficientOfVariation(-1.0)
        algorithm.setMaximumStandardDeviation(-1.0)
        has_ended = bridge.run(algorithm, source)
        if not parts:
            raise ConvergenceError("OpenTURNS could not draw around the design point. Use failure_probability().")
        return Terms.joined(parts), algorithm.getResult() if has_ended and not limit_state.runner.failures else None

    def _draw(self, n: int, source: np.random.Generator) -> Array:
        points = self.law.sample(n, source)
        if not self.is_shifted:
            return points
        centres, spreads, _ = self._shifts()
        owners = around(list(centres)).owners(n, source)
        return np.asarray(centres[owners] + spreads[owners, None] * points)

    def _shifts(self) -> tuple[Array, Array, Array]:
        """The centre, scale and share of each copy of the standard law. A heavy-tailed one widens as it moves out."""
        centres = np.array([found.point for found in self.findings.points])
        spreads = np.array([max(self.law.spread(found.distance), 1) for found in self.findings.points])
        return centres, spreads, around(list(centres)).shares

    def _weights(self, points: Array) -> Array:
        if not self.is_shifted:
            return np.ones(len(points))
        logs = [
            np.log(share) + self.law.log_density((points - centre) / spread) - self.law.dimension * np.log(spread)
            for centre, spread, share in zip(*self._shifts(), strict=True)
        ]
        return np.asarray(np.exp(self.law.log_density(points) - np.logaddexp.reduce(logs)))

    def _terms(self, points: Array, margins: Array) -> Terms:
        planes = self.findings.points if self.is_controlled else ()
        # Planes that overlap count twice in the control and in its mean alike, so no bias comes of it.
        control = np.zeros(len(points))
        for found in planes:
            control += points @ found.normal >= found.distance
        mean = float(sum(self.law.tail(found.distance) for found in planes))
        if self.findings.origin_fails:
            control, mean = 1 - control, 1 - mean
        at_design_point = float(self._weights(self.findings.points[0].point[None])[0])
        return Terms.of(margins, self._weights(points), control, offset=mean, unseen=at_design_point)
