"""`chaos`: a polynomial chaos from any table of runs."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, get_args

import numpy as np
import openturns as ot

from otuq._base import plotting
from otuq._base.errors import InputError, warn
from otuq._base.formatting import Grid, counted, moments_in_words, near, number, unit_suffix, with_unit
from otuq._base.limits import BOOTSTRAP_RESAMPLES, CHAOS_DEGREE, CHAOS_INPUTS, CHAOS_TERMS, at_most, check_size
from otuq._base.openturns_bridge import as_sample, openturns_refusal
from otuq._base.progress import progress_bar
from otuq._base.seeds import Seed, Stream, generator, resolve_seed
from otuq._base.threads import one_thread
from otuq._base.validation import Array, flag, fraction, one_of, positive, whole
from otuq.inputs.dependence import joint_copula
from otuq.inputs.inputs import Inputs, require_random_names
from otuq.inputs.transforms import as_rows
from otuq.models.adapters import Adapter, Surrogate
from otuq.runs.matching import unseen_values
from otuq.runs.outputs import OutputChoice
from otuq.runs.runs import Runs, RunsResult, require_runs
from otuq.sensitivity.by_input import packed, share
from otuq.sensitivity.sobol_indices import SobolIndices, factors_of, index_fields
from otuq.surrogates.chaos_bootstrap import intervals
from otuq.surrogates.chaos_error import Drift, Leverage
from otuq.surrogates.chaos_fit import fit_by_search
from otuq.surrogates.diagnostics import far_outside, flattering_design, matched_runs, output_warnings, use_warnings
from otuq.surrogates.error_model import FEWEST_HELD_OUT, ErrorModel, Prediction, inherited_deviations
from otuq.surrogates.gaussian_process import Frame
from otuq.surrogates.polynomials import (
    Basis,
    BasisKind,
    Expansion,
    Fitted,
    Terms,
    bases_for,
    hyperbolic,
    openturns_family,
    variance_shares,
)
from otuq.surrogates.presentation import INPUTS_SHOWN, narrowed, plot_validation, shaped, surrogate_adapter, written_q2
from otuq.surrogates.sparse_regression import HIGHEST_DEGREE, Search, fit_on_terms

if TYPE_CHECKING:
    from matplotlib.axes import Axes


# MERGED An expansion as OpenTURNS' own result, for its tools and its files.

_AGREEMENT = 1e-4
_CHECKED_RUNS = 200
_COUNTED_TERMS = 50_000


def chaos_result(expansion: Expansion, x: Array, y: Array) -> Any:
    """The `ot.FunctionalChaosResult` with these terms and coefficients, once its values are seen to be the same."""
    basis = expansion.basis
    if basis.is_weighted:
        raise InputError("OpenTURNS has deprecated its Soize-Ghanem basis. For .ot, fit with basis='transform'.")
    with openturns_refusal("OpenTURNS cannot hold this chaos"):
        marginals = [law.ot for law in basis.laws]
        joint = ot.JointDistribution(marginals, joint_copula(basis.names, basis.inputs.groups))
        joint.setDescription(basis.names)
        standard = {"normal": ot.Normal(), "uniform": ot.Uniform(0, 1)}
        germs = [
            standard.get(basis.mapped.get(name, ""), law) for name, law in zip(basis.names, marginals, strict=True)
        ]
        families = [openturns_family(law) for law in germs]
        products = ot.OrthogonalProductPolynomialFactory(families, _numbering(expansion))
        forth = ot.Function(ot.DistributionTransformation(ot.JointDistribution(germs), products.getMeasure()))
        back = ot.Function(ot.DistributionTransformation(products.getMeasure(), ot.JointDistribution(germs)))
        if basis.mapped:
            forth = ot.ComposedFunction(forth, _function(basis.germs, len(germs)))
            back = ot.ComposedFunction(_function(basis.physical, len(germs)), back)
        forth.setInputDescription(basis.names)
        coefficients = expansion.coefficients * expansion.scale
        coefficients[0] += expansion.offset
        for family, degrees in zip(families, expansion.terms.T, strict=True):
            # Its Charlier polynomials have leading coefficients of either sign.
            leads = [1.0] + [family.getRecurrenceCoefficients(k)[0] for k in range(degrees.max())]
            coefficients *= np.cumprod(np.sign(leads))[degrees, None]
        terms, numbering = expansion.terms.tolist(), products.getEnumerateFunction()
        parts = [
            [numbering.inverse(term) for term in terms],
            as_sample(coefficients),
            [products.build(t) for t in terms],
        ]
        result = ot.FunctionalChaosResult(as_sample(x), as_sample(y), joint, forth, back, products, *parts)
        theirs = np.array(result.getMetaModel()(as_sample(x[:_CHECKED_RUNS])))
    gap = np.abs(theirs - expansion(x[:_CHECKED_RUNS]))
    if not (gap <= _AGREEMENT * expansion.scale + 1e-12 * np.abs(expansion.offset)).all():
        raise InputError(
            "OpenTURNS' polynomials for these laws are not the exact ones, so it cannot hold this chaos. For .ot, fit "
            "with basis='transform'."
        )
    return result


def _numbering(expansion: Expansion) -> Any:
    """OpenTURNS 1.28 takes a discrete law only with a numbering that counts the terms one by one."""
    count, degree = len(expansion.basis.names), int(expansion.terms.sum(axis=1).max())
    is_discrete = any(law.is_discrete for law in expansion.basis.laws)
    if math.comb(count + degree, degree) > (_COUNTED_TERMS if is_discrete else 2**52):
        raise InputError(f"OpenTURNS cannot number the terms of degree {degree} in {count} inputs. Fit with degree=.")
    return ot.HyperbolicAnisotropicEnumerateFunction(count, 1.0) if is_discrete else ot.LinearEnumerateFunction(count)


def _function(on_rows: Callable[[Array], Array], dimension: int) -> Any:
    return ot.PythonFunction(dimension, dimension, func_sample=lambda rows: on_rows(np.array(rows)))


# MERGED A fitted polynomial chaos: a result, a function, and a model for the other workflows.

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


# MERGED From a fitted expansion to a `Chaos`: its moments, its Q², and the doubts that those call for.


def chaos_of(
    fitted: Fitted, runs: Runs, x: Array, search: Search | None, method: str, notes: list[str], **cost: Any
) -> Chaos:
    """The result of a fit on the finished `runs`, whose random inputs are `x`, with the doubts that it calls for."""
    expansion, outputs, y = fitted.expansion, runs.outputs, runs.y_table[~runs.failed]
    basis, (mean, sd), q2 = expansion.basis, expansion.moments(), np.full(y.shape[1], np.nan)
    moves = expansion.scale > 0
    if len(fitted.held_out):
        errors = (((y[fitted.held_out] - fitted.checked)[:, moves] / expansion.scale[moves]) ** 2).mean(axis=0)
        q2[moves] = 1 - np.maximum(errors, fitted.tail_errors.sum(axis=0)[moves])
    notes = notes + output_warnings(fitted, runs, q2, search is not None, np.ones(len(q2), dtype=bool))
    coefficients = expansion.coefficients * expansion.scale
    coefficients[0] += 0 if basis.is_weighted else expansion.offset
    first = total = None
    if not basis.inputs.groups:
        count = len(basis.names)
        values = variance_shares(expansion.terms, expansion.coefficients, [[axis] for axis in range(count)], [])
        first, total = (packed(basis.names, outputs, values[start : start + count]) for start in (0, count))
    with np.errstate(over="ignore"):
        variance = sd**2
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
        offset=outputs.pack(expansion.offset * basis.is_weighted),
        degree=fitted.degree,
        q_norm=fitted.q_norm,
        method=method,
        runs=runs,
        calls=runs.calls,
        warnings=tuple(dict.fromkeys(notes)),
        _fitted=fitted,
        _x=x,
        _search=search,
        **cost,
    )


_FEWEST_RUNS = 5


def chaos(
    runs: Runs,
    inputs: Inputs,
    *,
    degree: int | None = None,
    sparse: bool = True,
    q_norm: float | None = None,
    basis: BasisKind = "auto",
    output: OutputChoice = None,
    seed: Seed = 0,
    progress: bool = True,
) -> Chaos:
    """Fit a polynomial chaos on finished runs. It chooses its own degree, truncation and terms.

    `degree` caps the degree, and `q_norm` fixes the hyperbolic truncation. With `sparse=False` the fit is by ordinary
    least squares on all the terms of the truncation. Q² comes from repeating the whole search without a tenth of the
    runs at a time; `seed` deals the runs into those tenths.

    >>> import otuq as uq
    >>> inputs = uq.Inputs({"a": uq.laws.normal(mean=0, sd=1), "b": uq.laws.uniform(low=-3, high=3)})
    >>> fit = uq.chaos(uq.simulate("5 + a + a * b", inputs, n=30, design="lhs", seed=1), inputs)
    >>> round(fit.mean, 6), round(fit.variance, 6), round(fit.sobol().total["b"], 6)
    (5.0, 4.0, 0.75)
    """
    degree = None if degree is None else checked_degree("degree", degree)
    if q_norm is not None and (q_norm := positive("q_norm", q_norm)) > 1:
        raise InputError(f"q_norm must be at most 1, got {q_norm:g}.")
    search = Search(degree, q_norm, flag("sparse", sparse), may_remap=degree is None and basis == "auto")
    seed, progress = resolve_seed(seed), flag("progress", progress)
    bases = checked_bases(inputs, basis, max(degree or 0, HIGHEST_DEGREE))
    every = require_runs(runs, output)
    runs = every.select(output)
    _, y, notes = runs.finished(_FEWEST_RUNS, "the chaos")
    x, doubts = matched_runs(runs, inputs)
    if (points := len(np.unique(x, axis=0))) < _FEWEST_RUNS and any(law.is_continuous for law in bases[0].laws):
        raise InputError(f"a chaos needs runs at {_FEWEST_RUNS} different points at least, and these are at {points}.")
    if degree is not None and not sparse:
        fitted = _ordinary(bases, x, y, degree, q_norm or 1.0, points)
    else:
        with one_thread(), progress_bar(None, "fit", progress) as bar:
            fitted = fit_by_search(bases, x, y, runs.outputs, search, generator(seed, Stream.FOLDS), bar)
    if bases[0].is_weighted:
        fitted.tail_errors[bases[0].names.index(inputs.groups[0].names[0])] += fitted.expansion.spikes(y)
    degrees = fitted.expansion.terms.max(axis=0).tolist()
    doubts += unseen_values(x, inputs, degrees) + flattering_design(runs, x, inputs, degrees)
    notes += doubts
    method = "LARS" if sparse else "least squares"
    return chaos_of(fitted, runs, x, search, method, notes, seed=seed).keeping(every).announced()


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
    """`chaos(...).sobol(...)` in one call, which is the step "chaos.sobol" of a study file."""
    checked_sobol_options(bootstrap, order, confidence)
    factors_of(inputs, groups)
    seed = resolve_seed(seed)
    fit = chaos(runs, inputs, degree=degree, output=output, seed=seed, progress=progress)
    return fit.sobol(bootstrap, order=order, groups=groups, confidence=confidence, seed=seed, progress=progress)


def checked_degree(name: str, value: object) -> int:
    """A degree, or a number of nodes, within the limit."""
    if (number := whole(name, value)) > CHAOS_DEGREE:
        raise InputError(f"{name} must be at most {CHAOS_DEGREE}, got {number:,}.")
    return number


def checked_bases(inputs: Inputs, kind: str, degree: int) -> list[Basis]:
    """The bases to choose from."""
    count = len(require_random_names(inputs))
    if count > CHAOS_INPUTS:
        raise InputError(f"{count:,} inputs are past the limit of {CHAOS_INPUTS:,} for a chaos. Screen with uq.morris.")
    return bases_for(inputs, one_of("basis", kind, get_args(BasisKind)), degree)


def _ordinary(bases: list[Basis], x: Array, y: Array, degree: int, q_norm: float, points: int) -> Fitted:
    """Least squares on one truncation, in the basis that predicts best."""
    fits, refusals = [], []
    for basis in bases:
        terms = hyperbolic([family.degree for family in basis.families], degree, q_norm, CHAOS_TERMS)
        try:
            if terms is None or len(terms) > points:
                count = f"over {CHAOS_TERMS:,} terms, the limit" if terms is None else f"{len(terms):,} terms"
                raise InputError(
                    f"degree {degree} in {x.shape[1]} inputs has {count}, and there are {points:,} distinct runs. "
                    "Least squares needs more runs than terms, and twice as many to be good. Lower the degree, or "
                    "use sparse=True."
                )
            fits.append(fit_on_terms(basis, terms, x, y, degree, q_norm))
        except InputError as refusal:
            refusals.append(refusal)
    if not fits:
        raise refusals[0]
    scale = np.where(fits[0].expansion.scale > 0, fits[0].expansion.scale, np.inf)
    errors = [(((fit.checked - y) / scale) ** 2).mean(axis=0).sum() + fit.tail_errors.sum() for fit in fits]
    return fits[int(np.nan_to_num(errors, nan=np.inf).argmin())]
