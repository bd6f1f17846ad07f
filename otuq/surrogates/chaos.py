"""`chaos` and `chaos_by_projection`: a polynomial chaos from any runs, or from the nodes of a quadrature rule."""

from __future__ import annotations

from typing import Literal, get_args

import numpy as np

from otuq.core.checks import Array, flag, listed, one_of, positive, whole
from otuq.core.constancy import constant_output_warnings, standardised
from otuq.core.errors import InputError, ModelError
from otuq.core.inputs import Inputs, require_random_names
from otuq.core.limits import CHAOS_DEGREE, CHAOS_INPUTS, CHAOS_TERMS
from otuq.core.models.model import ModelLike, as_model
from otuq.core.outputs import OutputChoice
from otuq.core.progress import progress_bar
from otuq.core.runs import Runs, require_runs
from otuq.core.seeds import Seed, Stream, generator, resolve_seed
from otuq.core.threads import one_thread
from otuq.surrogates.chaos_result import Chaos, chaos_of
from otuq.surrogates.doubts import matched_runs
from otuq.surrogates.polynomials.basis import Basis, BasisKind, bases_for
from otuq.surrogates.polynomials.expansion import Expansion, Fitted, without_rounding
from otuq.surrogates.polynomials.least_squares import fit_on_terms
from otuq.surrogates.polynomials.quadrature import Rule
from otuq.surrogates.polynomials.regression import fit_by_search
from otuq.surrogates.polynomials.search import HIGHEST_DEGREE, Search
from otuq.surrogates.polynomials.truncations import hyperbolic

_FEWEST_RUNS = 5
_FLAT = "it has no Q² and no indices"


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
    degree = None if degree is None else _checked_degree("degree", degree)
    if q_norm is not None and (q_norm := positive("q_norm", q_norm)) > 1:
        raise InputError(f"q_norm must be at most 1, got {q_norm:g}.")
    search = Search(degree, q_norm, flag("sparse", sparse), may_remap=degree is None and basis == "auto")
    seed, progress = resolve_seed(seed), flag("progress", progress)
    bases = _bases(inputs, basis, max(degree or 0, HIGHEST_DEGREE))
    runs = require_runs(runs).select(output)
    _, y, notes = runs.finished(_FEWEST_RUNS, "the chaos")
    x, doubts = matched_runs(runs, inputs)
    if (points := len(np.unique(x, axis=0))) < _FEWEST_RUNS and any(law.is_continuous for law in bases[0].laws):
        raise InputError(f"a chaos needs runs at {_FEWEST_RUNS} different points at least, and these are at {points}.")
    if degree is not None and not sparse:
        fitted = _ordinary(bases, x, y, degree, q_norm or 1.0, points)
    else:
        with one_thread(), progress_bar(None, "fit", progress) as bar:
            fitted = fit_by_search(bases, x, y, runs.outputs, search, generator(seed, Stream.FOLDS), bar)
    notes = [*notes, *doubts, *constant_output_warnings(runs.outputs, fitted.expansion.scale > 0, _FLAT)]
    return chaos_of(fitted, runs, x, search, "LARS" if sparse else "least squares", notes, seed=seed).announced()


def _checked_degree(name: str, value: object) -> int:
    if (number := whole(name, value)) > CHAOS_DEGREE:
        raise InputError(f"{name} must be at most {CHAOS_DEGREE}, got {number:,}.")
    return number


def _bases(inputs: Inputs, kind: str, degree: int) -> list[Basis]:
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


def chaos_by_projection(
    model: ModelLike,
    inputs: Inputs,
    *,
    degree: int,
    rule: Literal["tensor", "smolyak"] = "tensor",
    nodes: int | None = None,
    checks: int = 20,
    basis: BasisKind = "auto",
    output: OutputChoice = None,
    seed: Seed = 0,
    progress: bool = True,
) -> Chaos:
    """The chaos of total degree `degree`, with each coefficient as an integral by Gauss's rule. Exact on a polynomial.

    The tensor rule has `nodes` nodes for each input, by default `degree` + 1. Smolyak's has far fewer past four inputs.
    A rule cannot judge itself, so Q² comes from `checks` further runs, a Latin hypercube drawn from `seed`.

    >>> import otuq as uq
    >>> fit = uq.chaos_by_projection("x^2", uq.Inputs({"x": uq.laws.normal(mean=0, sd=1)}), degree=2, checks=0)
    >>> fit.calls, round(fit.mean, 6), round(fit.variance, 6)
    (3, 1.0, 2.0)
    """
    degree, checks, seed = _checked_degree("degree", degree), whole("checks", checks, least=0), resolve_seed(seed)
    is_sparse = one_of("rule", rule, ("tensor", "smolyak")) == "smolyak"
    if nodes is not None and is_sparse:
        raise InputError("nodes goes with the tensor rule; the degree alone sets Smolyak's.")
    nodes = degree + 1 if nodes is None else _checked_degree("nodes", whole("nodes", nodes, least=degree + 1))
    # With no runs yet to choose by, awkward laws are mapped: their own nodes would lie far out in a tail.
    chosen = _bases(inputs, basis, nodes - 1)[-1]
    if chosen.is_weighted:
        raise InputError("the Soize-Ghanem basis is fitted by uq.chaos. For a projection, use basis='transform'.")
    quadrature = Rule(chosen, degree, is_sparse, nodes)
    x = _on_atoms(chosen.physical(quadrature.germs), chosen)
    count, columns = len(x), [inputs.names.index(name) for name in chosen.names]
    design = inputs.with_constants(x)
    design = np.vstack([design, inputs.sample(checks, "lhs", seed)]) if checks else design
    with as_model(model).running(inputs, seed=seed, output=output, expected=len(design), progress=progress) as runner:
        runs = runner.table(design, runner.run(design), "adaptive")
    if runs.failed[:count].any():
        stepped = [name for name, law in zip(chosen.names, chosen.laws, strict=True) if law.is_discrete]
        between = f" Gauss's nodes for {listed(stepped)} lie between its values." * bool(stepped)
        raise ModelError(
            f"a quadrature rule cannot skip a node: {runs.warnings[0]}{between} uq.chaos fits on the runs that finish.",
            runs=runs,
        )
    x, (z, offset, scale) = design[~runs.failed][:, columns], standardised(runs.y_table[~runs.failed])
    expansion = Expansion(chosen, *without_rounding(quadrature.terms, quadrature.project(z[:count])), offset, scale)
    fitted = Fitted(
        expansion, np.arange(count, len(x)), expansion(x[count:]), np.zeros((len(columns), len(scale))), degree, 1.0
    )
    notes = [*runs.warnings, *constant_output_warnings(runs.outputs, scale > 0, _FLAT)]
    method = "Smolyak projection" if is_sparse else "tensor projection"
    return chaos_of(fitted, runs, x, None, method, notes, new_calls=runs.new_calls, seed=seed).announced()


def _on_atoms(x: Array, basis: Basis) -> Array:
    """A rule with as many nodes as a discrete law has values finds them only up to rounding."""
    for axis, (law, family) in enumerate(zip(basis.laws, basis.families, strict=True)):
        if law.is_discrete:
            slack = 1e-8 * family.scale
            below, above = law.cdf(x[:, axis] - slack), law.cdf(x[:, axis] + slack)
            x[:, axis] = np.where(above > below, law.ppf((below + above) / 2), x[:, axis])
    return x
