"""`chaos_by_projection`: a polynomial chaos from the nodes of a quadrature rule."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator
from typing import Literal

import numpy as np

from otuq._base.errors import InputError, ModelError
from otuq._base.limits import CHAOS_TERMS, PROJECTION_RUNS, check_size
from otuq._base.seeds import Seed
from otuq._base.validation import Array, Indices, listed, one_of, whole
from otuq.inputs.inputs import Inputs
from otuq.models.model import ModelLike, as_model, seed_for
from otuq.runs.outputs import OutputChoice, varies
from otuq.surrogates.chaos import Chaos, chaos_of, checked_bases, checked_degree
from otuq.surrogates.polynomials import (
    Basis,
    BasisKind,
    Expansion,
    Fitted,
    Terms,
    has_heavy_tail,
    hyperbolic,
    without_rounding,
)

# MERGED Coefficients by projection on Gauss rules: one tensor rule, or Smolyak's combination of small ones. Native:
# `ot.IntegrationStrategy` on a Smolyak rule takes every coefficient from every small rule, also from those
# too coarse to tell its term from another. Here a rule gives only the terms that it resolves (Constantine,
# Eldred and Phipps, 2012), on the same nodes.


class Rule:
    """`germs` are the distinct nodes, and `terms` all those of total degree up to `degree`."""

    def __init__(self, basis: Basis, degree: int, is_sparse: bool, nodes: int) -> None:
        self._families, self._gauss = basis.families, functools.cache(self._one_input)
        caps = [family.degree for family in basis.families]
        terms = hyperbolic(caps, degree, 1, CHAOS_TERMS)
        if terms is None:
            raise InputError(
                f"degree {degree} in {len(caps)} inputs is past the limit of {CHAOS_TERMS:,} terms. Lower it, or use "
                "uq.chaos on a Latin hypercube, which keeps only the terms that matter."
            )
        self.terms = terms
        self._grids = (
            list(_combination(terms, caps, degree)) if is_sparse else [([min(nodes, cap + 1) for cap in caps], 1)]
        )
        size = sum(math.prod(counts) for counts, _ in self._grids)
        if size > PROJECTION_RUNS:
            raise InputError(
                f"this rule has {size:,} nodes, past the limit of {PROJECTION_RUNS:,}. Lower the degree, or use "
                f"{'' if is_sparse else 'the Smolyak rule or '}uq.chaos on a Latin hypercube."
            )
        check_size(size, len(caps) + 1)
        every = np.vstack([self._nodes(counts) for counts, _ in self._grids])
        self.germs, places = np.unique(every, axis=0, return_inverse=True)
        self._places: list[Indices] = np.split(places.ravel(), np.cumsum([math.prod(c) for c, _ in self._grids])[:-1])

    def _one_input(self, axis: int, count: int) -> tuple[Array, Array]:
        """The nodes, and the matrix that takes values there to coefficients."""
        nodes, weights = self._families[axis].gauss(count)
        return nodes, self._families[axis].values(nodes, count - 1) * weights

    def _nodes(self, counts: list[int]) -> Array:
        nodes, stride = np.empty((math.prod(counts), len(counts))), math.prod(counts)
        for axis, count in enumerate(counts):
            stride //= count
            nodes[:, axis] = self._gauss(axis, count)[0][np.arange(len(nodes)) // stride % count]
        return nodes

    def project(self, y: Array) -> Array:
        """The coefficients of `terms`, from the outputs at `germs`."""
        coefficients = np.zeros((len(self.terms), y.shape[1]))
        for (counts, factor), places in zip(self._grids, self._places, strict=True):
            axes = [axis for axis, count in enumerate(counts) if count > 1]
            values = y[places].reshape(*(counts[axis] for axis in axes), -1)
            for place, axis in enumerate(axes):
                values = np.moveaxis(np.tensordot(self._gauss(axis, counts[axis])[1], values, (1, place)), 0, place)
            resolved = (self.terms < counts).all(axis=1)
            coefficients[resolved] += factor * values[tuple(self.terms[resolved][:, axes].T)]
        return coefficients


def _combination(terms: Terms, caps: list[int], degree: int) -> Iterator[tuple[list[int], int]]:
    """Smolyak's small rules, by their numbers of nodes, with their factors; an input may run out of degrees."""
    for levels in terms.tolist():
        free, spare = sum(level < cap for level, cap in zip(levels, caps, strict=True)), degree - sum(levels)
        if factor := sum((-1) ** k * math.comb(free, k) for k in range(spare + 1)):
            yield [level + 1 for level in levels], factor


_EXACT = 1e-6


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
    >>> fit = uq.chaos_by_projection("x^2", uq.Inputs({"x": uq.laws.normal(mean=0, sd=1)}), degree=2, checks=5)
    >>> fit.calls, round(fit.mean, 6), round(fit.variance, 6)
    (8, 1.0, 2.0)
    """
    degree, checks, seed = checked_degree("degree", degree), whole("checks", checks, least=0), seed_for(model, seed)
    is_sparse = one_of("rule", rule, ("tensor", "smolyak")) == "smolyak"
    if nodes is not None and is_sparse:
        raise InputError("nodes goes with the tensor rule; the degree alone sets Smolyak's.")
    nodes = degree + 1 if nodes is None else checked_degree("nodes", whole("nodes", nodes, least=degree + 1))
    # A law's own polynomials leave their error where the checks see it. A mapped law's error hides in its tail.
    direct, *others = checked_bases(inputs, basis, nodes - 1)
    is_short = any(
        f.degree < nodes - 1 and law.is_continuous for f, law in zip(direct.families, direct.laws, strict=True)
    )
    chosen = others[0] if is_short and others else direct
    if chosen.is_weighted:
        raise InputError("the Soize-Ghanem basis is fitted by uq.chaos. For a projection, use basis='transform'.")
    quadrature = Rule(chosen, degree, is_sparse, nodes)
    x = _on_atoms(chosen.physical(quadrature.germs), chosen)
    count, columns = len(x), [inputs.names.index(name) for name in chosen.names]
    design = inputs.with_constants(x)
    design = np.vstack([design, inputs.sample(checks, "lhs", seed)]) if checks else design
    strays = _between_values(x, chosen)
    with as_model(model).running(inputs, seed=seed, output=output, expected=len(design), progress=progress) as runner:
        try:
            runner.run(design)
            every, runs = runner.table(), runner.chosen_table()
            if runs.failed[:count].any():
                advice = "uq.chaos fits on the runs that finish."
                raise ModelError(f"a quadrature rule cannot skip a node: {runs.warnings[0]} {advice}")
        except ModelError as error:
            error.args = (" ".join([str(error), *(f"Note that {note}" for note in strays)]),)
            raise
    x, y = design[~runs.failed][:, columns], runs.y_table[~runs.failed]
    expansion = _projected(quadrature, chosen, y[:count], y[count:])
    fitted = Fitted(
        expansion, np.arange(count, len(x)), expansion(x[count:]), _unconverged(expansion, degree), degree, 1.0
    )
    # On a polynomial, those nodes do no harm.
    misses = np.abs(fitted.checked - y[count:])
    notes = [*runs.warnings, *(strays if not misses.size or (misses > _EXACT * expansion.scale).any() else [])]
    method = "Smolyak projection" if is_sparse else "tensor projection"
    return (
        chaos_of(fitted, runs, x, None, method, notes, new_calls=runs.new_calls, seed=seed).keeping(every).announced()
    )


def _projected(quadrature: Rule, basis: Basis, at_nodes: Array, at_checks: Array) -> Expansion:
    """The expansion, scaled by the output's spread under the laws. The outer nodes may give 1e15 times that."""
    y = np.vstack([at_nodes, at_checks])
    offset, width = np.median(y, axis=0), np.where(varies(y), np.ptp(y, axis=0), np.inf)
    z = (y - offset) / width
    coefficients = quadrature.project(z[: len(at_nodes)])
    seen = z[len(at_nodes) :].std(axis=0) if len(at_checks) else np.zeros(len(offset))
    sd = np.maximum(np.linalg.norm(coefficients[1:], axis=0), seen)
    # A rule may miss all of the variance, and its coefficients are then mere rounding.
    sd = np.where(sd > _EXACT * np.median(np.abs(z), axis=0), sd, np.abs(z).max(axis=0))
    scale = sd * np.where(sd > 0, width, 0)
    return Expansion(basis, *without_rounding(quadrature.terms, coefficients / np.where(sd > 0, sd, 1)), offset, scale)


def _on_atoms(x: Array, basis: Basis) -> Array:
    """A rule with as many nodes as a discrete law has values finds them only up to rounding."""
    for axis, (law, family) in enumerate(zip(basis.laws, basis.families, strict=True)):
        if law.is_discrete:
            slack = 1e-8 * family.scale
            below, above = law.cdf(x[:, axis] - slack), law.cdf(x[:, axis] + slack)
            x[:, axis] = np.where(above > below, law.ppf((below + above) / 2), x[:, axis])
    return x


def _unconverged(expansion: Expansion, degree: int) -> Array:
    """For each mapped input with a heavy tail, the share of its last terms, as a measure of the missing ones."""
    basis = expansion.basis
    is_heavy = [name in basis.mapped and has_heavy_tail(law) for name, law in zip(basis.names, basis.laws, strict=True)]
    is_last = (expansion.terms >= max(degree - 1, min(degree, 2))) & np.array(is_heavy)
    squares = expansion.coefficients**2
    return np.asarray(is_last.T @ squares / np.maximum(squares[1:].sum(axis=0), 1e-300))


def _between_values(x: Array, basis: Basis) -> list[str]:
    members = zip(basis.names, basis.laws, x.T, strict=True)
    if not (names := [name for name, law, nodes in members if law.is_discrete and not law.pmf(nodes).all()]):
        return []
    return [
        f"the nodes of {listed(names)} lie between the values of its law, so the fit is only right if the model "
        "passes smoothly through those, with no rounding and no look-up. Otherwise use uq.chaos."
    ]
