"""A fitted polynomial chaos: a result, a function, and a model for the other workflows."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from otuq.core import plotting
from otuq.core.by_input import share
from otuq.core.checks import Array, flag, fraction, whole
from otuq.core.errors import InputError, warn
from otuq.core.formatting import Grid, counted, moments_in_words, near, number
from otuq.core.inputs import Inputs
from otuq.core.limits import BOOTSTRAP_RESAMPLES, at_most, check_size
from otuq.core.models.adapters import Adapter, Surrogate
from otuq.core.outputs import OutputChoice, unit_suffix, with_unit
from otuq.core.progress import progress_bar
from otuq.core.runs import RunsResult
from otuq.core.seeds import Seed, Stream, generator, resolve_seed
from otuq.core.sobol_indices import SobolIndices, factors_of, index_fields
from otuq.core.standard_space import as_rows
from otuq.core.threads import one_thread
from otuq.surrogates.chaos_doubts import output_warnings
from otuq.surrogates.doubts import far_outside, use_warnings
from otuq.surrogates.error_model import FEWEST_HELD_OUT, ErrorModel, Prediction, inherited_deviations
from otuq.surrogates.polynomials.bootstrap import intervals
from otuq.surrogates.polynomials.expansion import Expansion, Fitted, variance_shares
from otuq.surrogates.polynomials.extrapolation import Drift, Leverage
from otuq.surrogates.polynomials.search import Search
from otuq.surrogates.polynomials.to_openturns import chaos_result
from otuq.surrogates.polynomials.truncations import Terms
from otuq.surrogates.presentation import INPUTS_SHOWN, narrowed, plot_validation, shaped, surrogate_adapter, written_q2
from otuq.surrogates.processes.frame import Frame

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FEWEST_RESAMPLES = 20
_INPUTS_ACROSS = 4
# The terms that a chaos lacks are of a higher degree than its own, so its error outgrows its leverage by about this
# power of the distance. At 0, a 1e-3 quantile was covered about eight times in ten.
_ERROR_GROWTH = 1.5


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Chaos(RunsResult, Surrogate):
    """Call it on rows of inputs, or give it to any workflow as the model. Values are shaped as in a `Summary`.

    `coefficients` maps each term, a tuple of degrees in the order of `names`, to its coefficient on the orthonormal
    `polynomials`. `q2` is the share of the variance that it predicts on runs it has not seen. `degree` and `q_norm`
    are the truncation that was chosen. `first` and `total` are the Sobol indices, or None for dependent inputs.
    """

    title = "Polynomial chaos"

    mean: Any
    variance: Any
    sd: Any
    q2: Any
    first: dict[str, Any] | None
    total: dict[str, Any] | None
    names: list[str]
    polynomials: dict[str, str]
    coefficients: dict[tuple[int, ...], Any]
    offset: Any
    degree: int
    q_norm: float
    method: str
    _fitted: Fitted
    _x: Array
    _search: Search | None

    @property
    def _expansion(self) -> Expansion:
        return self._fitted.expansion

    @property
    def inputs(self) -> Inputs:
        """The inputs that it was fitted for."""
        return self._expansion.basis.inputs

    @property
    def columns(self) -> list[str]:
        return self.inputs.names

    @property
    def ot(self) -> Any:
        """The same expansion as an `ot.FunctionalChaosResult`, on the random inputs."""
        y, search = self._studied.y_table[~self._studied.failed], self._search
        result = chaos_result(self._expansion, self._x, y)
        result.setIsLeastSquares(search is not None)
        result.setInvolvesModelSelection(bool(search and search.is_sparse))
        return result

    def __call__(self, x: Any) -> Any:
        """The outputs at (n, d) rows in the order of `inputs.names`, at one row, or at a dict by name."""
        every = self.inputs.names
        rows, is_point = as_rows("x", x, every, self.inputs.constants)
        rows = rows[:, [every.index(name) for name in self.names]]
        for message in far_outside(rows, self.names, self._x, self.inputs, "chaos"):
            warn(message)
        return shaped(self.values_at(rows), is_point)

    def values_at(self, x: Array) -> Array:
        """All the outputs at rows of the inputs `names`, with no check of those."""
        check_size(len(x), len(self._studied.output_names))
        with np.errstate(over="ignore", invalid="ignore"):
            return self._expansion(x)

    def deviations(self, x: Array, columns: Sequence[int]) -> Array:
        """Draws of the true model less the chaos at rows of the inputs `names`: (draws, rows, columns)."""
        return self._error_model.deviations(x, columns) + inherited_deviations(self._studied, self.names, x, columns)

    @cached_property
    def _leverage(self) -> Leverage:
        return Leverage(self._expansion, self._studied.outputs, None if self._search is None else self._x)

    @cached_property
    def _drift(self) -> Drift:
        return Drift(self._expansion, self._x)

    def _prediction(self, x: Array) -> Prediction:
        with np.errstate(over="ignore", invalid="ignore"):
            return Prediction(self._expansion(x), self._leverage.sd(x), self._drift(x))

    @cached_property
    def _error_model(self) -> ErrorModel:
        rows = self._fitted.held_out
        x, y = self._x[rows], self._studied.y_table[~self._studied.failed][rows]
        held_out = Prediction(self._fitted.checked, self._leverage.sd(x, is_fitted=True))
        frame = Frame.mapping_awkward_laws(self._x, self.inputs)
        return ErrorModel(x, y, held_out, self._prediction, frame, _ERROR_GROWTH, self.seed or 0)

    def warnings_on(self, columns: Sequence[int]) -> list[str]:
        """The warnings of the fit, less those on the other columns of the outputs."""
        q2 = self._studied.outputs.unpack(self.q2)
        on_outputs = partial(output_warnings, self._fitted, self._studied, q2, self._search is not None)
        return narrowed(self.warnings, on_outputs, columns, len(q2))

    def adapter(self, inputs: Inputs) -> Adapter:
        doubts = use_warnings(self.inputs, inputs, "chaos")
        if np.isfinite(self._fitted.checked).all(axis=1).sum() < FEWEST_HELD_OUT:
            doubts.append("too few runs have tested the chaos to measure its error, so no interval includes it.")
        return surrogate_adapter(
            "chaos", self, [inputs.names.index(name) for name in self.names], self._studied, doubts
        )

    def sobol(
        self,
        bootstrap: int = 0,
        *,
        order: int = 2,
        groups: Mapping[str, Sequence[str]] | None = None,
        confidence: float = 0.95,
        output: OutputChoice = None,
        seed: Seed = None,
        progress: bool = True,
    ) -> SobolIndices:
        """The Sobol indices, from the coefficients, with no further run.

        `order` is the size of the largest sets whose own interaction is given. With `bootstrap` resamples of the runs,
        200 say, the terms are selected again on each, and the intervals also allow for what Q² leaves unexplained.
        """
        resamples, order, confidence = checked_sobol_options(bootstrap, order, confidence)
        seed, progress = resolve_seed(seed), flag("progress", progress)
        if resamples and self._search is None:
            raise InputError("the nodes of a quadrature rule cannot be resampled. For intervals, fit with uq.chaos.")
        factors, runs = factors_of(self.inputs, groups), self._studied.select(output)
        if self._expansion.basis.is_weighted:
            raise InputError("the Soize-Ghanem basis gives no Sobol indices. Use uq.shapley on this chaos.")
        full, columns = self._expansion, list(self._studied.outputs.choose(output))
        chosen = Expansion(
            full.basis, full.terms, full.coefficients[:, columns], full.offset[columns], full.scale[columns]
        )
        names, axes = list(factors), list(factors.values())
        sets = _interacting_sets(chosen.terms, axes, order)
        check_size(len(sets) + 2 * len(names), len(columns) * max(resamples, 1))

        def shares(terms: Terms, coefficients: Array) -> Array:
            return variance_shares(terms, coefficients, axes, sets)

        ends = None
        if resamples and self._search is not None:
            unexplained = np.clip(np.nan_to_num(1 - self._studied.outputs.unpack(self.q2)[columns], nan=1), 0, 1)
            with one_thread(), progress_bar(resamples, "resample", progress) as bar:
                ends = intervals(
                    chosen,
                    self._search,
                    (self._x, runs.y_table[~runs.failed]),
                    runs.outputs,
                    (unexplained, self._fitted.tail_errors.sum(axis=0)[columns]),
                    shares,
                    resamples=resamples,
                    confidence=confidence,
                    source=generator(seed, Stream.BOOTSTRAP),
                    bar=bar,
                )
        keys = [tuple(names[index] for index in members) for members in sets] if order > 1 else None
        values = shares(chosen.terms, chosen.coefficients)
        return (
            SobolIndices(
                **index_fields(names, keys, runs.outputs, chosen.moments()[1], values, ends),
                confidence=confidence,
                method="a polynomial chaos",
                runs=runs,
                calls=self.calls,
                warnings=tuple(self.warnings_on(columns)),
                seed=seed if resamples else None,
            )
            .keeping(self.runs)
            .announced()
        )

    def answer(self) -> str:
        outputs = self._studied.outputs
        q2, mean, sd = (outputs.unpack(value) for value in (self.q2, self.mean, self.sd))
        text = f"A chaos of {counted(len(self.coefficients), 'term')}, by {self.method} on {counted(self.calls, 'run')}"
        if np.isnan(q2).all():
            text += ", has no Q²."
        else:
            text += f", has Q² = {written_q2(np.nanmin(q2))}{' at worst' * (len(q2) > 1)}."
        if len(q2) > 1:
            return text
        name = outputs.columns[0]
        return f"{text} {moments_in_words(name, mean[0], sd[0], unit_suffix(name, self._studied.units))}."

    def tables(self) -> list[Grid]:
        outputs, degrees = self._studied.outputs, dict(zip(self.names, self._expansion.terms.max(axis=0), strict=True))
        header, caption = (
            ["input", "polynomials", "highest degree"],
            f"From the truncation of degree {self.degree} and q-norm {self.q_norm:g}",
        )
        rows = {name: [name, self.polynomials[name], str(degrees[name])] for name in self.names}
        names, tables = sorted(self.names, key=lambda name: -degrees[name]), []
        if len(outputs.columns) > 1:
            q2, mean, sd = (outputs.unpack(value) for value in (self.q2, self.mean, self.sd))
            lines = [
                [
                    with_unit(outputs.columns[c], self._studied.units),
                    near(mean[c], sd[c]),
                    number(sd[c]),
                    written_q2(q2[c]),
                ]
                for c in outputs.listed_columns()
            ]
            totals = {name: outputs.unpack(value) for name, value in (self.total or {}).items()}
            leaders = plotting.strongest(totals, _INPUTS_ACROSS)
            for line, column in zip(lines, outputs.listed_columns(), strict=True):
                line += [share(totals[name][column]) for name in leaders]
            tables.append(Grid(["output", "mean", "sd", "Q²", *(f"total index, {name}" for name in leaders)], lines))
        elif self.first and self.total:
            header, names = [*header, "total index", "first-order index"], plotting.strongest(self.total, len(names))
            rows = {name: [*rows[name], share(self.total[name]), share(self.first[name])] for name in names}
        caption += f"; the first {INPUTS_SHOWN} of {len(names)} inputs" * (len(names) > INPUTS_SHOWN)
        return [*tables, Grid(header, [rows[name] for name in names[:INPUTS_SHOWN]], caption)]

    def plot(self, ax: Axes | None = None, *, output: str | None = None) -> Axes:
        """Draw runs against their prediction by a fit that has not seen them; for a series, 1 - Q² over time."""
        real = self._studied.y_table[~self._studied.failed][self._fitted.held_out]
        return plot_validation(ax, "chaos", self._studied, output, self.q2, real, self._fitted.checked)

    def views(self) -> list[dict[str, Any]]:
        return self._studied.outputs.views()


def checked_sobol_options(bootstrap: object, order: object, confidence: object) -> tuple[int, int, float]:
    """The number of resamples, the order and the confidence."""
    resamples, level = whole("bootstrap", bootstrap, least=0), fraction("confidence", confidence)
    at_most("bootstrap", resamples, BOOTSTRAP_RESAMPLES)
    if resamples and resamples < (fewest := max(_FEWEST_RESAMPLES, round(1 / (1 - level)))):
        raise InputError(f"bootstrap must be 0, or at least {fewest} at this confidence; got {resamples}.")
    return resamples, whole("order", order), level


def _interacting_sets(terms: Terms, factors: list[list[int]], order: int) -> list[tuple[int, ...]]:
    """Every set of 2 to `order` factors; where those are too many, the pairs and the sets that some term involves."""
    sizes = range(2, min(order, len(factors)) + 1)
    if sum(math.comb(len(factors), size) for size in sizes[1:]) <= 10_000:
        return [members for size in sizes for members in itertools.combinations(range(len(factors)), size)]
    involved = np.column_stack([terms[:, axes].any(axis=1) for axes in factors])
    larger = {tuple(np.flatnonzero(row).tolist()) for row in involved if 2 < row.sum() <= order}
    return [*itertools.combinations(range(len(factors)), 2), *sorted(larger, key=lambda key: (len(key), key))]
