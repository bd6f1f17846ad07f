"""`chaos`: a polynomial chaos from any table of runs, and its Sobol indices.

The search for the terms is native by default. On the same runs of seven models, a well-configured OpenTURNS has 1.1 to
13 times its error, and 6,000 times on Ishigami's function (docs/benchmarks.md). `method="openturns"` uses OpenTURNS.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, get_args

import numpy as np

from otuq._base import plotting
from otuq._base.errors import InputError, warn
from otuq._base.formatting import Grid, counted, moments_in_words, near, number, unit_suffix, with_unit
from otuq._base.limits import BOOTSTRAP_RESAMPLES, CHAOS_DEGREE, CHAOS_INPUTS, at_most, check_size
from otuq._base.progress import progress_bar
from otuq._base.seeds import Seed, Stream, generator, resolve_seed
from otuq._base.threads import one_thread
from otuq._base.validation import METHODS, Array, Method, flag, fraction, one_of, positive, whole
from otuq.inputs.inputs import Inputs, require_random_names
from otuq.inputs.transforms import as_rows
from otuq.models.adapters import Adapter, Surrogate
from otuq.runs.matching import unseen_values
from otuq.runs.outputs import OutputChoice
from otuq.runs.runs import Runs, RunsResult, require_runs
from otuq.sensitivity.by_input import packed, share
from otuq.sensitivity.sobol_indices import SobolIndices, factors_of, index_fields
from otuq.surrogates import diagnostics
from otuq.surrogates.chaos_error import Drift, Leverage, bootstrap_intervals
from otuq.surrogates.chaos_fit import ChaosFit, fit_by_search, fit_on_truncation
from otuq.surrogates.error_model import FEWEST_HELD_OUT, ErrorModel, Predicted, inherited_deviations
from otuq.surrogates.fit_file import Saveable, chaos_record
from otuq.surrogates.gaussian_process import Frame
from otuq.surrogates.openturns_chaos import as_openturns, fit_by_openturns, openturns_result
from otuq.surrogates.polynomials import Basis, BasisKind, ChaosExpansion, Terms, bases_for, variance_shares
from otuq.surrogates.presentation import (
    INPUTS_SHOWN,
    inputs_caption,
    plot_validation,
    shaped,
    surrogate_adapter,
    warnings_on_columns,
    written_q2,
)
from otuq.surrogates.sparse_regression import HIGHEST_DEGREE, TermSearch

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The terms that a chaos lacks are of a higher degree than its own, so its error grows faster than `Leverage` says, by
# about this power of the distance from the middle of the runs. At 0, a 1e-3 quantile was covered about 8 times in 10.
_ERROR_GROWTH = 1.5
# The other constants are choices, not tuned.
_FEWEST_RUNS = 5
_FEWEST_RESAMPLES = 20
# Past this many sets of three inputs or more, only those that some term involves get an index.
_MOST_SETS = 10_000
# The number of inputs whose total index a table of several outputs shows.
_INPUTS_ACROSS = 4


def chaos(
    runs: Runs,
    inputs: Inputs,
    *,
    degree: int | None = None,
    sparse: bool = True,
    q_norm: float | None = None,
    basis: BasisKind = "auto",
    method: Method = "native",
    output: OutputChoice = None,
    seed: Seed = 0,
    progress: bool = True,
) -> Chaos:
    """Fit a polynomial chaos on finished runs. It chooses its own degree, truncation and terms.

    Parameters
    ----------
    runs
        Five at least, best a Latin hypercube of the `inputs`. Their columns are matched by name.
    inputs
        The laws for which the polynomials are orthonormal.
    degree
        The highest degree allowed.
    sparse
        False fits all the terms of a truncation by ordinary least squares, in place of LARS.
    q_norm
        The q of the hyperbolic truncation, at most 1. By default 0.5, 0.75 and 1 are tried.
    basis
        "direct" for each law's own polynomials, "transform" for Hermite's of its normal score, "soize-ghanem" for
        dependent inputs left as they are, or "auto" for the best of several.
    method
        "openturns" runs `ot.FunctionalChaosAlgorithm` on the best truncation, up to degree 14 by default. It refuses
        the Soize-Ghanem basis, and a series of over 8 steps.
    output
        The output to fit, or a list of them; by default all.
    seed
        The seed that splits the runs into the folds of the cross-validation.
    progress
        Whether to show a progress bar.

    Returns
    -------
    Chaos
        A function of the inputs, with its moments, its Sobol indices and its Q².

    Notes
    -----
    The output is Σ cₐ Ψₐ(x), on orthonormal polynomials, so its mean is c₀ and its variance the sum of the other cₐ².
    Q² comes from repeating the whole search without a tenth of the runs at a time.

    References
    ----------
    Blatman and Sudret (2011), Adaptive sparse polynomial chaos expansion based on least angle regression, Journal of
    Computational Physics 230.

    Examples
    --------
    >>> import otuq as uq
    >>> inputs = uq.Inputs({"a": uq.laws.normal(mean=0, sd=1), "b": uq.laws.uniform(low=-3, high=3)})
    >>> fit = uq.chaos(uq.simulate("5 + a + a * b", inputs, n=30, design="lhs", seed=1), inputs)
    >>> round(fit.mean, 6), round(fit.variance, 6), round(fit.sobol().total["b"], 6)
    (5.0, 4.0, 0.75)
    """
    degree = None if degree is None else checked_degree("degree", degree)
    q_norm = None if q_norm is None else positive("q_norm", q_norm)
    if q_norm is not None and q_norm > 1:
        raise InputError(f"q_norm must be at most 1, got {q_norm:g}.")
    is_openturns = one_of("method", method, METHODS) == "openturns"
    may_remap = degree is None and basis == "auto"
    search = TermSearch(degree, q_norm, flag("sparse", sparse), may_remap, is_openturns)
    seed = resolve_seed(seed)
    progress = flag("progress", progress)
    bases = checked_bases(inputs, basis, max(degree or 0, HIGHEST_DEGREE))

    every = require_runs(runs, output)
    runs = every.select(output)
    _, y, notes = runs.finished(_FEWEST_RUNS, "the chaos")
    x, on_columns = diagnostics.matched_columns(runs, inputs)
    points = len(np.unique(x, axis=0))
    if points < _FEWEST_RUNS and any(law.is_continuous for law in bases[0].laws):
        raise InputError(f"a chaos needs runs at {_FEWEST_RUNS} different points at least, and these are at {points}.")

    source = generator(seed, Stream.FOLDS)
    if degree is not None and not sparse and not is_openturns:
        fit = fit_on_truncation(bases, x, y, degree, q_norm or 1.0)
    else:
        with one_thread(), progress_bar(None, "fit", progress) as bar:
            if is_openturns:
                fit = fit_by_openturns(bases, x, y, runs.outputs, search, source, bar)
            else:
                fit = fit_by_search(bases, x, y, runs.outputs, search, source, bar)
    if bases[0].is_weighted:
        # The overshoot belongs to no single input, so it is charged to the first dependent one.
        fit.tail_errors[bases[0].names.index(inputs.groups[0].names[0])] += fit.expansion.overshoot(y)

    degrees = fit.expansion.terms.max(axis=0).tolist()
    notes += on_columns + diagnostics.law_warnings(x, inputs) + unseen_values(x, inputs, degrees)
    notes += diagnostics.design_warnings(x, inputs.random_names, inputs, degrees, runs.is_sample)
    solver = "LARS" if sparse else "least squares"
    if is_openturns:
        solver = f"OpenTURNS' {solver}"
    return chaos_of(fit, runs, x, search, solver, notes, seed=seed).keeping(every).announced()


def chaos_sobol(
    runs: Runs,
    inputs: Inputs,
    *,
    bootstrap: int = 200,
    order: int = 2,
    groups: Mapping[str, Sequence[str]] | None = None,
    confidence: float = 0.95,
    degree: int | None = None,
    output: OutputChoice = None,
    seed: Seed = None,
    progress: bool = True,
) -> SobolIndices:
    """`chaos(...).sobol(...)` in one call, which is the step "chaos.sobol" of a study file.

    Parameters
    ----------
    runs, inputs, degree, output
        As in `chaos`.
    bootstrap, order, groups, confidence
        As in `Chaos.sobol`.
    seed, progress
        Used by both the fit and the bootstrap.

    Returns
    -------
    SobolIndices
    """
    # Bad options are refused before the fit, which may be long.
    _checked_sobol_options(bootstrap, order, confidence)
    factors_of(inputs, groups)
    seed = resolve_seed(seed)
    fit = chaos(runs, inputs, degree=degree, output=output, seed=seed, progress=progress)
    return fit.sobol(bootstrap, order=order, groups=groups, confidence=confidence, seed=seed, progress=progress)


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Chaos(RunsResult, Saveable, Surrogate):
    """A fitted polynomial chaos. Call it on rows of inputs, or give it to any workflow as the model.

    Values are shaped as in a `Summary`: a number, an array for a series, or a dict of those by output.

    Attributes
    ----------
    mean, variance, sd
        Those of the chaos, under the laws of the inputs.
    q2
        The share of the variance that it predicts on runs that it has not seen.
    first, total
        The Sobol indices, by input; None for dependent inputs.
    names
        The random inputs.
    polynomials
        The family of polynomials of each input.
    coefficients
        By term, which is a tuple of degrees in the order of `names`.
    offset
        What a Soize-Ghanem expansion is added to, since it has no constant term; otherwise 0.
    degree, q_norm
        The truncation that was chosen.
    method
        How the coefficients were found.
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
    _fit: ChaosFit
    # The random inputs of the finished runs.
    _x: Array
    # None for a projection.
    _search: TermSearch | None

    @property
    def _expansion(self) -> ChaosExpansion:
        return self._fit.expansion

    @property
    def _y(self) -> Array:
        return self._studied.y_table[~self._studied.failed]

    @property
    def inputs(self) -> Inputs:
        """The inputs that it was fitted for."""
        return self._expansion.basis.inputs

    @property
    def columns(self) -> list[str]:
        return self.inputs.names

    @property
    def ot(self) -> Any:
        """The same expansion as an `ot.FunctionalChaosResult`, on the random inputs `names`."""
        if self._search is not None and self._search.is_openturns:
            return openturns_result(self._fit, self._search, self._x, self._y, self._studied.output_names)
        result = as_openturns(self._fit, self._x, self._y, self._studied.output_names)
        result.setIsLeastSquares(self._search is not None)
        result.setInvolvesModelSelection(self._search is not None and self._search.is_sparse)
        return result

    def __call__(self, x: Any) -> Any:
        """The values of the chaos.

        Parameters
        ----------
        x
            (n, d) rows in the order of `inputs.names`, one row, or a dict by name.

        Returns
        -------
        numpy.ndarray
            A row for each point and a column for each output, with no axis for a single one.
        """
        rows, is_point = as_rows("x", x, self.columns, self.inputs.constants)
        rows = rows[:, [self.columns.index(name) for name in self.names]]
        for message in diagnostics.far_outside(rows, self.names, self._x, self.inputs, "chaos"):
            warn(message)
        return shaped(self.values_at(rows), is_point)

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

        Parameters
        ----------
        bootstrap
            The number of resamples of the runs for intervals, 200 say. The terms are selected again on each, and the
            intervals also allow for what Q² leaves unexplained.
        order
            The size of the largest sets whose own interaction is given.
        groups
            Inputs that count as one, by the name of their group.
        confidence
            The confidence level of the intervals.
        output
            The output to analyse, or a list of them; by default all.
        seed
            The seed of the resamples.
        progress
            Whether to show a progress bar.

        Returns
        -------
        SobolIndices
        """
        resamples, order, confidence = _checked_sobol_options(bootstrap, order, confidence)
        seed = resolve_seed(seed)
        progress = flag("progress", progress)
        if resamples and self._search is None:
            raise InputError("the nodes of a quadrature rule cannot be resampled. For intervals, fit with uq.chaos.")
        factors = factors_of(self.inputs, groups)
        runs = self._studied.select(output)
        if self._expansion.basis.is_weighted:
            raise InputError("the Soize-Ghanem basis gives no Sobol indices. Use uq.shapley on this chaos.")
        columns = list(self._studied.outputs.choose(output))
        expansion = self._expansion.select(columns)
        names = list(factors)
        sets = _interacting_sets(expansion.terms, list(factors.values()), order)
        check_size(len(sets) + 2 * len(names), len(columns) * max(resamples, 1))
        indices = partial(variance_shares, factors=list(factors.values()), sets=sets)

        ends = None
        if resamples and self._search is not None:
            q2 = self._studied.outputs.unpack(self.q2)[columns]
            with one_thread(), progress_bar(resamples, "resample", progress) as bar:
                ends = bootstrap_intervals(
                    expansion,
                    self._search,
                    self._x,
                    runs.y_table[~runs.failed],
                    runs.outputs,
                    indices,
                    unexplained=np.clip(np.nan_to_num(1 - q2, nan=1), 0, 1),
                    beyond=self._fit.tail_errors.sum(axis=0)[columns],
                    resamples=resamples,
                    confidence=confidence,
                    source=generator(seed, Stream.BOOTSTRAP),
                    bar=bar,
                )
        keys = [tuple(names[index] for index in members) for members in sets] if order > 1 else None
        values = indices(expansion.terms, expansion.coefficients)
        result = SobolIndices(
            **index_fields(names, keys, runs.outputs, expansion.moments()[1], values, ends),
            confidence=confidence,
            method="a polynomial chaos",
            runs=runs,
            calls=self.calls,
            warnings=tuple(self.warnings_on(columns)),
            seed=seed if resamples else None,
        )
        return result.keeping(self.runs).announced()

    # As the model of another workflow

    def adapter(self, inputs: Inputs) -> Adapter:
        diagnostics.require_names(self.names, inputs, "chaos")
        notes = diagnostics.changed_structure(self.inputs, inputs, "chaos")
        notes += diagnostics.wider_laws(self.inputs, inputs)
        if np.isfinite(self._fit.predictions).all(axis=1).sum() < FEWEST_HELD_OUT:
            notes.append("too few runs have tested the chaos to measure its error, so no interval includes it.")
        places = [inputs.names.index(name) for name in self.names]
        return surrogate_adapter("chaos", self, places, self._studied, notes)

    def values_at(self, x: Array) -> Array:
        check_size(len(x), len(self._studied.output_names))
        with np.errstate(over="ignore", invalid="ignore"):
            return self._expansion(x)

    def deviations(self, x: Array, columns: Sequence[int]) -> Array:
        return self._error_model.deviations(x, columns) + inherited_deviations(self._studied, self.names, x, columns)

    def warnings_on(self, columns: Sequence[int]) -> list[str]:
        q2 = self._studied.outputs.unpack(self.q2)
        on_outputs = partial(diagnostics.chaos_warnings, self._fit, self._studied, q2, self._search is not None)
        return warnings_on_columns(self.warnings, on_outputs, columns, len(q2))

    @cached_property
    def _leverage(self) -> Leverage:
        return Leverage(self._expansion, self._studied.outputs, None if self._search is None else self._x)

    @cached_property
    def _drift(self) -> Drift:
        return Drift(self._expansion, self._x)

    def _prediction(self, x: Array) -> Predicted:
        with np.errstate(over="ignore", invalid="ignore"):
            return Predicted(self._expansion(x), self._leverage.sd(x), self._drift(x))

    @cached_property
    def _error_model(self) -> ErrorModel:
        x, y = self._x[self._fit.held_out], self._y[self._fit.held_out]
        held_out = Predicted(self._fit.predictions, self._leverage.sd(x, is_fitted=True))
        frame = Frame.mapping_skewed_laws(self._x, self.inputs)
        return ErrorModel(x, y, held_out, self._prediction, frame, _ERROR_GROWTH, self.seed or 0)

    # As a result

    def _record(self) -> dict[str, Any]:
        return {"kind": "chaos", "method": self.method, "x": self._x, **chaos_record(self._fit, self._search)}

    def answer(self) -> str:
        outputs = self._studied.outputs
        q2 = outputs.unpack(self.q2)
        text = f"A chaos of {counted(len(self.coefficients), 'term')}, by {self.method} on {counted(self.calls, 'run')}"
        if np.isnan(q2).all():
            text += ", has no Q²."
        else:
            text += f", has Q² = {written_q2(np.nanmin(q2))}{' at worst' if len(q2) > 1 else ''}."
        if len(q2) > 1:
            return text
        name = outputs.columns[0]
        return f"{text} {moments_in_words(name, self.mean, self.sd, unit_suffix(name, self._studied.units))}."

    def tables(self) -> list[Grid]:
        is_single = len(self._studied.output_names) == 1
        degrees = dict(zip(self.names, self._expansion.terms.max(axis=0), strict=True))
        header = ["input", "polynomials", "highest degree"]
        rows = {name: [name, self.polynomials[name], str(degrees[name])] for name in self.names}
        names = sorted(self.names, key=lambda name: -degrees[name])
        if is_single and self.first and self.total:
            header += ["total index", "first-order index"]
            names = plotting.strongest(self.total, len(names))
            for name in names:
                rows[name] += [share(self.total[name]), share(self.first[name])]
        caption = inputs_caption(f"From the truncation of degree {self.degree} and q-norm {self.q_norm:g}", len(names))
        by_input = Grid(header, [rows[name] for name in names[:INPUTS_SHOWN]], caption)
        return [by_input] if is_single else [self._table_by_output(), by_input]

    def _table_by_output(self) -> Grid:
        outputs = self._studied.outputs
        q2, mean, sd = (outputs.unpack(value) for value in (self.q2, self.mean, self.sd))
        totals = {name: outputs.unpack(value) for name, value in (self.total or {}).items()}
        strongest = plotting.strongest(totals, _INPUTS_ACROSS)
        rows = []
        for c in outputs.listed_columns():
            label = with_unit(outputs.columns[c], self._studied.units)
            indices = [share(totals[name][c]) for name in strongest]
            rows.append([label, near(mean[c], sd[c]), number(sd[c]), written_q2(q2[c]), *indices])
        return Grid(["output", "mean", "sd", "Q²", *(f"total index, {name}" for name in strongest)], rows)

    def plot(self, ax: Axes | None = None, *, output: str | None = None) -> Axes:
        """Draw runs against their prediction by a fit that has not seen them; for a series, 1 - Q² over time.

        Parameters
        ----------
        ax
            The axes to draw on; by default those of a new figure.
        output
            The output to draw; by default the first.

        Returns
        -------
        matplotlib.axes.Axes
        """
        real = self._y[self._fit.held_out]
        return plot_validation(ax, "chaos", self._studied, output, self.q2, real, self._fit.predictions)

    def views(self) -> list[dict[str, Any]]:
        return self._studied.outputs.views()


def chaos_of(
    fit: ChaosFit, runs: Runs, x: Array, search: TermSearch | None, method: str, notes: list[str], **fields: Any
) -> Chaos:
    """The result of a `fit` on the finished `runs`, whose random inputs are `x`, with the warnings on its outputs."""
    expansion = fit.expansion
    basis = expansion.basis
    outputs = runs.outputs
    q2 = fit.q2(runs.y_table[~runs.failed])
    notes = notes + diagnostics.chaos_warnings(fit, runs, q2, search is not None, np.ones(len(q2), dtype=bool))
    mean, sd = expansion.moments()
    with np.errstate(over="ignore"):
        variance = sd**2

    coefficients = expansion.coefficients * expansion.scale
    offset = expansion.offset
    if not basis.is_weighted:
        coefficients[0] += offset
        offset = np.zeros(len(offset))
    first = total = None
    if not basis.inputs.groups:
        count = len(basis.names)
        indices = variance_shares(expansion.terms, expansion.coefficients, [[axis] for axis in range(count)], [])
        first = packed(basis.names, outputs, indices[:count])
        total = packed(basis.names, outputs, indices[count : 2 * count])
    return Chaos(
        mean=outputs.pack(mean),
        variance=outputs.pack(variance),
        sd=outputs.pack(sd),
        q2=outputs.pack(q2),
        first=first,
        total=total,
        names=basis.names,
        polynomials=basis.described(),
        coefficients=packed(map(tuple, expansion.terms.tolist()), outputs, coefficients),
        offset=outputs.pack(offset),
        degree=fit.degree,
        q_norm=fit.q_norm,
        method=method,
        runs=runs,
        calls=runs.calls,
        warnings=tuple(dict.fromkeys(notes)),
        _fit=fit,
        _x=x,
        _search=search,
        **fields,
    )


def checked_degree(name: str, value: object) -> int:
    """A degree, or a number of nodes, within the limit."""
    degree = whole(name, value)
    if degree > CHAOS_DEGREE:
        raise InputError(f"{name} must be at most {CHAOS_DEGREE}, got {degree:,}.")
    return degree


def checked_bases(inputs: Inputs, kind: str, degree: int) -> list[Basis]:
    """The bases to choose from."""
    count = len(require_random_names(inputs))
    if count > CHAOS_INPUTS:
        raise InputError(f"{count:,} inputs are past the limit of {CHAOS_INPUTS:,} for a chaos. Screen with uq.morris.")
    return bases_for(inputs, one_of("basis", kind, get_args(BasisKind)), degree)


def _checked_sobol_options(bootstrap: object, order: object, confidence: object) -> tuple[int, int, float]:
    resamples = at_most("bootstrap", whole("bootstrap", bootstrap, least=0), BOOTSTRAP_RESAMPLES)
    level = fraction("confidence", confidence)
    fewest = max(_FEWEST_RESAMPLES, round(1 / (1 - level)))
    if 0 < resamples < fewest:
        raise InputError(f"bootstrap must be 0, or at least {fewest} at this confidence; got {resamples}.")
    return resamples, whole("order", order), level


def _interacting_sets(terms: Terms, factors: list[list[int]], order: int) -> list[tuple[int, ...]]:
    """Every set of 2 to `order` factors; where those are too many, the pairs and the sets that some term involves."""
    sizes = range(2, min(order, len(factors)) + 1)
    if sum(math.comb(len(factors), size) for size in sizes[1:]) <= _MOST_SETS:
        return [members for size in sizes for members in itertools.combinations(range(len(factors)), size)]
    involved = np.column_stack([terms[:, axes].any(axis=1) for axes in factors])
    larger = {tuple(np.flatnonzero(row).tolist()) for row in involved if 2 < row.sum() <= order}
    return [*itertools.combinations(range(len(factors)), 2), *sorted(larger, key=lambda key: (len(key), key))]
