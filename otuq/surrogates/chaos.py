"""`chaos`: a polynomial chaos from any table of runs."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import get_args

import numpy as np

from otuq.core.checks import Array, flag, one_of, positive, whole
from otuq.core.errors import InputError
from otuq.core.inputs import Inputs, require_random_names
from otuq.core.limits import CHAOS_DEGREE, CHAOS_INPUTS, CHAOS_TERMS
from otuq.core.matching import unseen_values
from otuq.core.outputs import OutputChoice
from otuq.core.progress import progress_bar
from otuq.core.runs import Runs, require_runs
from otuq.core.seeds import Seed, Stream, generator, resolve_seed
from otuq.core.sobol_indices import SobolIndices, factors_of
from otuq.core.threads import one_thread
from otuq.surrogates.appraisal import chaos_of
from otuq.surrogates.chaos_result import Chaos, checked_sobol_options
from otuq.surrogates.doubts import flattering_design, matched_runs
from otuq.surrogates.polynomials.basis import Basis, BasisKind, bases_for
from otuq.surrogates.polynomials.expansion import Fitted
from otuq.surrogates.polynomials.least_squares import fit_on_terms
from otuq.surrogates.polynomials.regression import fit_by_search
from otuq.surrogates.polynomials.search import HIGHEST_DEGREE, Search
from otuq.surrogates.polynomials.truncations import hyperbolic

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
