"""`monotone_monte_carlo`: a large plain sample, whose draws are settled by few runs of a monotone model.

1. Pilot runs train a surrogate, and a dry run of it on another sample chooses the size n.
2. The runs of `cover.py` settle the draws. These are streamed, and only open ones are kept.
3. The number of events lies for certain between `events` and `events + undecided`. Clopper and Pearson's limits rise
   with the count, so their lower limit of the first and upper limit of the second contain those of the full sample.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from otuq._base import plotting
from otuq._base.formatting import Grid, counted, estimate_figures, percent
from otuq._base.limits import SETTLED_TABLE_RUNS, SETTLED_VALUES, at_most
from otuq._base.seeds import Seed
from otuq._base.validation import Array, Indices, fraction, whole
from otuq.inputs.data_uncertainty import MOST_FAILURES, data_sentence, fitted_laws, probability_interval
from otuq.inputs.inputs import Inputs
from otuq.models.model import ModelLike
from otuq.monotone.cover import COST_EXPONENT, Cover, CoverSearch, cost_of
from otuq.monotone.cube import CubeRuns
from otuq.monotone.presentation import MonotoneResult, draw_history, shared_fields, unless_audited
from otuq.monotone.systems import StatedDirections, bounded_modes, oriented_event
from otuq.reliability.estimates import FEW_EVENTS, binomial_interval
from otuq.reliability.events import System, Thresholds, stated_event
from otuq.reliability.modes import FailureMode, mode_tables
from otuq.runs.outputs import OutputChoice
from otuq.runs.runs import Runs

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Each value is a choice, not tuned.
_USUAL_TAIL = 1e-3  # the first runs go where an event of this probability would begin
_USUAL_CONFIDENCE = 0.95  # sizes are compared at this, so that the runs do not depend on the level asked for
_PILOT_DRAWS = 20_000
_FIRST_DRY_RUN = 1000  # draws
_TABLE_DRAWS = 100_000  # n, when there is no run to make, or next to none
_ENOUGH_EVENTS = 10_000  # n is not raised past these, which give the probability within 2 %
_VALUES_PER_RUN = 1_000_000  # nor past so many values for each run, which take about 0.05 s to draw
_MOST_CHOSEN_VALUES = 500_000_000
_KEPT_DRAWS = 100_000  # open ones; later draws wait in the stream
_BLOCK_VALUES = 1_000_000
_FAILING_WEIGHT = 0.5  # in the order of the runs: the upper end of an interval matters more than the lower
_THINNING = 3  # a plan that is far past the budget is made again on this much fewer draws
_FEW_OPEN = 2  # open draws get a warning when they outnumber the events by more
_SMALL_GAIN = 20  # draws for each run


@dataclass(frozen=True, eq=False)
class SettledHistory:
    """The counts and the interval after each run.

    Attributes
    ----------
    calls
        The numbers of runs, from 1.
    events, undecided
        The draws that were sure to be events, and those that were open.
    low, high
        The ends of the interval.
    """

    calls: Indices
    events: Indices
    undecided: Indices
    low: Array
    high: Array


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class SettledProbability(MonotoneResult):
    """A probability from `n` plain draws, which the runs have settled by monotonicity.

    Attributes
    ----------
    probability
        The share of the draws that are events. Open ones are counted in, which is the cautious side.
    interval
        Its exact interval, which allows for any outcome of the open draws.
    data_interval
        With fitted laws, the range of the true probability that their few data leave. Otherwise None.
    confidence
        The level of the interval.
    n
        The number of draws.
    events, undecided
        How many of them are sure to be events, and how many are open.
    event
        The event, as it is written.
    history
        The counts and the interval against the number of runs.
    modes
        For a system: each `FailureMode`, with the interval that the same runs leave on the same draws.
    """

    title = "Probability, by Monte Carlo settled by monotonicity"

    probability: float
    interval: tuple[float, float]
    data_interval: tuple[float, float] | None
    confidence: float
    n: int
    events: int
    undecided: int
    event: str
    history: SettledHistory
    modes: dict[str, FailureMode] | None

    def answer(self) -> str:
        estimate, low, high = estimate_figures(self.probability, *self.interval)
        claim = f"is between {low} and {high}" if self.events else f"is below {high}"
        if self.events and not self.undecided:
            claim = f"= {estimate}, between {low} and {high}"
        settled = f"all but {self.undecided:,} of" if self.undecided else "all"
        return (
            f"P({self.event}) {claim} with {percent(self.confidence)} confidence, {self._proviso}. "
            f"{counted(self.calls, 'run')} settled {settled} {counted(self.n, 'draw')}."
        ) + data_sentence(self.data_interval, self.confidence)

    def tables(self) -> list[Grid]:
        estimate, low, high = estimate_figures(self.probability, *self.interval)
        cells = {
            "event": self.event,
            "probability, with the open draws" if self.undecided else "probability": estimate,
            f"{percent(self.confidence)} interval": f"[{low}, {high}]",
            "draws": f"{self.n:,}",
            "events": f"{self.events:,}",
            "open": f"{self.undecided:,}",
        }
        return [
            Grid(list(cells), [list(cells.values())], f"From {counted(self.calls, 'run')}"),
            *mode_tables(self.modes),
            self._assumption_table(),
        ]

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the interval against the number of runs, with the best that as many plain runs could show.

        Parameters
        ----------
        ax
            The axes to draw on. By default, new ones.

        Returns
        -------
        Axes
            The axes drawn on.
        """
        ax, history = plotting.axes(ax), self.history
        low, high = self.interval
        ax.set_yscale("log")
        ends = [f"{end} end of the {percent(self.confidence)} interval" for end in ("lower", "upper")]
        draw_history(ax, history.calls, history.low, history.high, (low or high / 10) / 10, 1.5, ends)
        plain = binomial_interval(0, history.calls, self.confidence)[1]
        ax.plot(history.calls, plain, ":", color=plotting.GREY, label="upper end of plain runs with no event")
        ax.set(xscale="linear", ylabel=plotting.literal(f"P({self.event})"))
        plotting.legend(ax)
        return ax


def monotone_monte_carlo(
    model: ModelLike | Runs,
    inputs: Inputs,
    *,
    above: Thresholds = None,
    below: Thresholds = None,
    system: System = "series",
    directions: StatedDirections,
    budget: int | None = None,
    n: int | None = None,
    runs: Runs | None = None,
    batch: int = 1,
    tolerance: float = 0.0,
    audit: int | None = None,
    confidence: float = 0.95,
    output: OutputChoice = None,
    seed: Seed = None,
    progress: bool = True,
) -> SettledProbability:
    """The answer of plain Monte Carlo on a large sample, from few runs of a monotone model.

    A safe run clears every draw that is better on all the inputs, and a run in the event condemns every draw that is
    worse. The interval assumes nothing but `directions`, and holds for any dependence and whenever the budget ends.

    Parameters
    ----------
    model
        The model, or a table of runs that is to settle what it can.
    inputs
        The inputs, with any dependence.
    above, below
        The threshold of the event, Y ≥ `above` or Y ≤ `below`. Give one of them, or for a system, dicts by output.
    system
        "series" if any mode fails it, "parallel" if it takes them all, or its cut sets, as lists of outputs.
    directions
        For each random input, +1 if the output rises with it, -1 if it falls, 0 if it has no effect, or a pair: the
        least and the greatest slope, in the output's unit for each unit of the input. Or the result of `monotonicity`.
        For a system, a dict of those by output, with no slopes.
    budget
        The most runs in all, with `runs` and the audit. By default it allows 200 new ones.
    n
        The number of draws, which are those of `monte_carlo` with the same `n` and `seed`. By default, the most that
        the budget should settle, judged on another sample.
    runs
        Earlier runs of the same model, under any laws. The directions must hold as far out as they go.
    confidence
        The level of the interval.
    batch, tolerance, audit, output, seed, progress
        As in `monotone_bounds`.

    Returns
    -------
    SettledProbability
        The `probability` and its `interval`, with the counts `n`, `events` and `undecided`.

    Raises
    ------
    NotMonotoneError
        If two runs contradict the directions.

    Examples
    --------
    >>> import otuq as uq
    >>> inputs = uq.Inputs(dict.fromkeys("abc", uq.laws.normal(mean=0, sd=1)), correlation={("a", "b"): 0.5})
    >>> options = {"above": 6, "n": 20_000, "seed": 1}
    >>> result = uq.monotone_monte_carlo("a + b + c", inputs, directions=dict.fromkeys("abc", 1), **options)
    >>> result.interval == uq.monte_carlo("a + b + c", inputs, **options).interval, result.calls <= 200
    (True, True)
    """
    event = stated_event(above, below, system, output)
    confidence = fraction("confidence", confidence)
    # From here on, the event is output ≤ threshold, and the output rises along every monotone input.
    order, threshold = oriented_event(event, inputs, directions, tolerance)
    n = None if n is None else at_most("n", whole("n", n), SETTLED_VALUES // len(inputs.names))
    checked = CubeRuns(
        model,
        order,
        threshold=threshold,
        runs=runs,
        budget=budget,
        batch=batch,
        tolerance=tolerance,
        audit=audit,
        output=output,
        seed=seed,
        progress=progress,
        most_given=SETTLED_TABLE_RUNS,
    )

    is_chosen = n is None and checked.calls < checked.budget
    with checked.running():
        if checked.calls < checked.budget:
            draws = _settled_sample(CoverSearch(checked, _FAILING_WEIGHT), threshold, n)
        else:
            draws = _OpenDraws(checked, threshold, n or _TABLE_DRAWS, checked.seed)
        history = draws.history(confidence)

    events, undecided = int(history.events[-1]), int(history.undecided[-1])
    low, high = float(history.low[-1]), float(history.high[-1])
    written = event.describe(checked.output_name)

    def interval_of(runs: CubeRuns, threshold: float) -> tuple[float, float]:
        own = _OpenDraws(runs, threshold, draws.n, checked.seed).history(confidence)
        return float(own.low[-1]), float(own.high[-1])

    return SettledProbability(
        probability=(events + undecided) / draws.n,
        interval=(low, high),
        data_interval=draws.data_interval((events + undecided) / draws.n, confidence),
        confidence=confidence,
        n=draws.n,
        events=events,
        undecided=undecided,
        event=written,
        history=history,
        modes=bounded_modes(checked, high, interval_of),
        warnings=(
            *checked.warnings(of_draws=True),
            *_width_warnings(checked, draws.n, events, undecided, written, is_chosen),
        ),
        **shared_fields(checked, max(min(low, 1 - high), 1 / draws.n)),
    ).announced()


class _OpenDraws:
    """The `n` draws of a seed, each settled by the first run that can. It holds the `points` of some open ones."""

    def __init__(self, runs: CubeRuns, threshold: float, n: int, seed: int) -> None:
        self.n = n
        self.drawn = 0
        self._runs = runs
        self._threshold = threshold
        self._blocks = runs.order.inputs.sample_blocks(n, "random", seed)
        self._points = runs.points[:0]
        self._positions = np.empty(0, int)  # in the stream
        self._runs_applied = 0
        self._settled = np.zeros(runs.budget, int)  # by each run

    def among_first(self, count: int) -> Array:
        """The open ones of the first `count` draws, as far as there is room for them."""
        self._apply_new_runs()
        while self.drawn < count and len(self._points) < _KEPT_DRAWS:
            points, positions = self._draw(count)
            self._points, self._positions = np.vstack([self._points, points]), np.append(self._positions, positions)
        return self._points[self._positions < count]

    def history(self, confidence: float) -> SettledHistory:
        """Go through the rest of the sample, and count."""
        self._apply_new_runs()
        while self.drawn < self.n:
            self._draw(self.n)
        settled = self._settled[: len(self._runs)]
        events = np.cumsum(settled * (self._runs.outputs <= self._threshold))
        undecided = self.n - np.cumsum(settled)
        low = binomial_interval(events, self.n, confidence)[0]
        high = binomial_interval(events + undecided, self.n, confidence)[1]
        return SettledHistory(np.arange(1, len(settled) + 1), events, undecided, low, high)

    def data_interval(self, probability: float, confidence: float) -> tuple[float, float] | None:
        """That of fitted laws, from the first draws that no run has cleared."""
        runs, inputs = self._runs, self._runs.order.inputs
        if not fitted_laws(inputs):
            return None
        failures = np.empty((0, len(inputs.names)))
        for x in inputs.sample_blocks(self.n, "random", runs.seed):
            points = runs.order.oriented(x)
            for row in np.flatnonzero(runs.outputs > self._threshold):
                is_open = ~(runs.floors(int(row), points, 1) > self._threshold)
                x, points = x[is_open], points[is_open]
            failures = np.vstack([failures, x])
            if len(failures) >= MOST_FAILURES:
                break
        return probability_interval(inputs, failures, np.ones(len(failures)), probability, confidence)

    def _apply_new_runs(self) -> None:
        new_runs = range(self._runs_applied, len(self._runs))
        self._points, self._positions = self._left_open(self._points, self._positions, new_runs)
        self._runs_applied = len(self._runs)

    def _draw(self, count: int) -> tuple[Array, Indices]:
        """The open ones of the next draws. Blocks are joined, since each pass over the runs has a fixed cost."""
        start, blocks = self.drawn, []
        while self.drawn < count and (self.drawn - start) * self._points.shape[1] < _BLOCK_VALUES:
            blocks.append(self._runs.order.oriented(next(self._blocks)))
            self.drawn += len(blocks[-1])
        return self._left_open(np.vstack(blocks), np.arange(start, self.drawn), range(len(self._runs)))

    def _left_open(self, points: Array, positions: Indices, rows: range) -> tuple[Array, Indices]:
        runs, threshold = self._runs, self._threshold
        columns = np.ascontiguousarray(points.T)
        for row in rows:
            if runs.outputs[row] > threshold:
                is_settled = runs.floors(row, columns.T, 1) > threshold
            elif runs.outputs[row] <= threshold:
                is_settled = -runs.floors(row, columns.T, -1) <= threshold
            else:
                continue
            if count := np.count_nonzero(is_settled):
                self._settled[row] += count
                columns, positions = columns.compress(~is_settled, axis=1), positions[~is_settled]
        return columns.T, positions


def _settled_sample(search: CoverSearch, threshold: float, n: int | None) -> _OpenDraws:
    """Spend the budget on a sample of `n` draws, or of as many as it should settle."""
    runs = search.runs

    def plan(points: Array, most_runs: float) -> list[Cover]:
        # No run can settle a draw that is within the tolerance of the threshold.
        margins = search.surrogate.excess(points, threshold)
        chosen = {1: margins > runs.tolerance, -1: margins <= -runs.tolerance}
        return [Cover(search, side, threshold, points[mask], most_runs) for side, mask in chosen.items()]

    # A size that is given leaves nothing to hide, so the pilot runs settle the sample itself.
    draws = _OpenDraws(runs, threshold, n, runs.seed) if n else None
    pilot = draws or _OpenDraws(runs, threshold, _PILOT_DRAWS, search.pilot_seed)
    reference = runs.order.oriented(runs.order.inputs.sample(_PILOT_DRAWS, "random", search.pilot_seed))

    def tail(size: int) -> float:
        """The probability of the rarer side, as far as a sample of this size can tell."""
        share = float(np.mean(search.surrogate.excess(reference, threshold) > 0))
        return max(min(share, 1 - share), 0.5 / size)

    search.begin(
        _USUAL_TAIL,
        [1],
        lambda most_runs: plan(pilot.among_first(min(pilot.n, _PILOT_DRAWS)), most_runs),
        lambda: search.audit({1: threshold}, tail(pilot.n), is_last=False),
    )
    if draws is None:
        most_values = min(_VALUES_PER_RUN * runs.design_runs_left, _MOST_CHOSEN_VALUES)
        most_draws = max(most_values // len(runs.order.inputs.names), _FIRST_DRY_RUN)
        most_draws = min(most_draws, int(_ENOUGH_EVENTS / tail(most_draws)))
        other = _OpenDraws(runs, threshold, most_draws, search.pilot_seed + 1)

        def cost(size: int) -> float:
            covers = plan(other.among_first(size), 2 * runs.design_runs_left)
            return float(cost_of(covers) * max(size / other.drawn, 1) ** COST_EXPONENT)

        # Each run settles one draw at least.
        n = search.largest_size(cost, _FIRST_DRY_RUN, max(runs.design_runs_left, 1), most_draws)
        # With few runs to make, a large sample that the earlier ones mostly settle has the narrower interval.
        low, high = binomial_interval(round(n * tail(n)), n, _USUAL_CONFIDENCE)
        if n < pilot.n and len(pilot.among_first(pilot.n)) / pilot.n < high - low:
            n = _TABLE_DRAWS
        draws = _OpenDraws(runs, threshold, n, runs.seed)

    while runs.design_runs_left > 0:
        points = draws.among_first(draws.n)
        while math.isinf(cost_of(covers := plan(points, 2 * runs.design_runs_left + 5))):
            points = points[: len(points) // _THINNING]
        if not search.advance(covers):
            break
    search.audit({1: threshold}, tail(math.ceil(draws.n / FEW_EVENTS)), is_last=True)
    return draws


def _width_warnings(runs: CubeRuns, n: int, events: int, undecided: int, event: str, is_chosen: bool) -> list[str]:
    """Why the interval is wide, if it is."""
    advice = "Raise the budget." if is_chosen else "Raise n."
    if undecided > min(events, n - events - undecided) + _FEW_OPEN:
        cause = f"{undecided:,} of {counted(n, 'draw')} are open, and they widen the interval."
        advice = runs.advice(f"To go on with them, give runs=result.runs, n={n}, seed={runs.seed} and a larger budget.")
        if runs.tolerance:
            advice = f"No run can settle a draw within the tolerance of the threshold. {advice}"
    elif events == n:
        return [f"every draw gives {event}. The event may be certain{unless_audited(runs)}"]
    elif events + undecided >= min(FEW_EVENTS, n / 2):
        return []
    elif events:
        cause = f"only {events} of {n:,} draws give {event}. The interval is exact, but the estimate may be far off."
    else:
        cause = f"no draw is known to give {event}, so the probability is only bounded from above."
    if is_chosen and n < _SMALL_GAIN * runs.calls:
        cause += (
            f" The gain on plain Monte Carlo is small, {n / runs.calls:.1f} draws for each run, as it is when many "
            "inputs matter equally or the budget is small."
        )
    return [f"{cause} {advice}"]
