"""`chaos_by_projection`: a polynomial chaos from the nodes of a quadrature rule.

Native, because OpenTURNS 1.28 refuses the negative weights of Smolyak's rule, which on the borehole model reaches the
tensor rule's error with 869 runs instead of 65,536. The tensor rule is one term of the same sum. On it,
`ot.IntegrationStrategy` gives the same error and takes 7 to 9 times as long (docs/benchmarks.md).
"""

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
from otuq.surrogates.chaos_fit import ChaosFit
from otuq.surrogates.polynomials import (
    Basis,
    BasisKind,
    ChaosExpansion,
    Terms,
    has_heavy_tail,
    hyperbolic,
    without_rounding,
)

# These constants are choices, not tuned.
# An error under this share of the output's size is rounding.
_EXACT = 1e-6
# A node within this share of a discrete law's spread of one of its values is taken as that value.
_ON_AN_ATOM = 1e-8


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
    """A polynomial chaos with each coefficient as an integral by Gauss's rule. It is exact on a polynomial.

    Parameters
    ----------
    model
        It is run at the nodes, none of which may fail.
    inputs
        The laws for which the polynomials are orthonormal.
    degree
        The total degree of the expansion.
    rule
        "tensor", or "smolyak", which has far fewer nodes past four inputs.
    nodes
        The number of nodes of the tensor rule for each input; by default `degree` + 1.
    checks
        The number of further runs, a Latin hypercube, that give Q²: the nodes cannot.
    basis
        As in `chaos`, except that "soize-ghanem" is refused.
    output
        The output to fit, or a list of them; by default all.
    seed
        The seed of the checks.
    progress
        Whether to show a progress bar.

    Returns
    -------
    Chaos

    References
    ----------
    Constantine, Eldred and Phipps (2012), Sparse pseudospectral approximation method, Computer Methods in Applied
    Mechanics and Engineering 229.

    Examples
    --------
    >>> import otuq as uq
    >>> fit = uq.chaos_by_projection("x^2", uq.Inputs({"x": uq.laws.normal(mean=0, sd=1)}), degree=2, checks=5)
    >>> fit.calls, round(fit.mean, 6), round(fit.variance, 6)
    (8, 1.0, 2.0)
    """
    degree = checked_degree("degree", degree)
    checks = whole("checks", checks, least=0)
    seed = seed_for(model, seed)
    is_smolyak = one_of("rule", rule, ("tensor", "smolyak")) == "smolyak"
    if nodes is not None and is_smolyak:
        raise InputError("nodes goes with the tensor rule; the degree alone sets Smolyak's.")
    nodes = degree + 1 if nodes is None else checked_degree("nodes", whole("nodes", nodes, least=degree + 1))
    chosen = _basis_for(inputs, basis, nodes)
    quadrature = _Quadrature(chosen, degree, is_smolyak, nodes)
    at_nodes = _on_atoms(chosen.physical(quadrature.germs), chosen)
    count = len(at_nodes)
    design = inputs.with_constants(at_nodes)
    if checks:
        design = np.vstack([design, inputs.sample(checks, "lhs", seed)])

    on_nodes = _between_values(at_nodes, chosen)
    with as_model(model).running(inputs, seed=seed, output=output, expected=len(design), progress=progress) as runner:
        try:
            runner.run(design)
            every, runs = runner.table(), runner.chosen_table()
            if runs.failed[:count].any():
                advice = "uq.chaos fits on the runs that finish."
                raise ModelError(f"a quadrature rule cannot skip a node: {runs.warnings[0]} {advice}")
        except ModelError as error:
            error.args = (" ".join([str(error), *(f"Note that {note}" for note in on_nodes)]),)
            raise

    x = design[~runs.failed][:, [inputs.names.index(name) for name in chosen.names]]
    y = runs.y_table[~runs.failed]
    expansion = _projected(quadrature, chosen, y[:count], y[count:])
    predictions = expansion(x[count:])
    beyond = _truncation_errors(expansion, degree)
    fit = ChaosFit(expansion, np.arange(count, len(x)), predictions, beyond, degree, 1.0, quadrature.weights())
    notes = list(runs.warnings)
    # On a polynomial, nodes between the values of a law do no harm.
    if not len(predictions) or (np.abs(predictions - y[count:]) > _EXACT * expansion.scale).any():
        notes += on_nodes
    method = "Smolyak projection" if is_smolyak else "tensor projection"
    result = chaos_of(fit, runs, x, None, method, notes, new_calls=runs.new_calls, seed=seed)
    return result.keeping(every).announced()


def _basis_for(inputs: Inputs, kind: str, nodes: int) -> Basis:
    """Each law's own polynomials if it has the moments for these nodes: the checks miss a mapped law's error."""
    direct, *mapped = checked_bases(inputs, kind, nodes - 1)
    if direct.is_weighted:
        raise InputError("the Soize-Ghanem basis is fitted by uq.chaos. For a projection, use basis='transform'.")
    members = zip(direct.families, direct.laws, strict=True)
    lacks_moments = any(family.degree < nodes - 1 and law.is_continuous for family, law in members)
    return mapped[0] if lacks_moments and mapped else direct


class _Quadrature:
    """One tensor rule, or Smolyak's combination of small ones, each of which gives only the terms that it resolves.

    `germs` are the distinct nodes, and `terms` all those of total degree up to `degree`.
    """

    def __init__(self, basis: Basis, degree: int, is_smolyak: bool, nodes: int) -> None:
        self._families = basis.families
        self._gauss = functools.cache(self._one_input)
        caps = [family.degree for family in basis.families]
        terms = hyperbolic(caps, degree, 1, CHAOS_TERMS)
        if terms is None:
            raise InputError(
                f"degree {degree} in {len(caps)} inputs is past the limit of {CHAOS_TERMS:,} terms. Lower it, or use "
                "uq.chaos on a Latin hypercube, which keeps only the terms that matter."
            )
        self.terms = terms
        # Each tensor rule, as its number of nodes for each input, with its factor in the sum.
        tensor = [min(nodes, cap + 1) for cap in caps]
        self._grids = list(_smolyak_grids(terms, caps, degree)) if is_smolyak else [(tensor, 1)]
        sizes = [math.prod(counts) for counts, _ in self._grids]
        if sum(sizes) > PROJECTION_RUNS:
            raise InputError(
                f"this rule has {sum(sizes):,} nodes, past the limit of {PROJECTION_RUNS:,}. Lower the degree, or use "
                f"{'' if is_smolyak else 'the Smolyak rule or '}uq.chaos on a Latin hypercube."
            )
        check_size(sum(sizes), len(caps) + 1)
        every = np.vstack([self._nodes(counts) for counts, _ in self._grids])
        self.germs, places = np.unique(every, axis=0, return_inverse=True)
        self._places: list[Indices] = np.split(places.ravel(), np.cumsum(sizes)[:-1])

    def _one_input(self, axis: int, count: int) -> tuple[Array, Array]:
        """The nodes, and the matrix that takes values there to coefficients. Its first row is the weights."""
        nodes, weights = self._families[axis].gauss(count)
        return nodes, self._families[axis].values(nodes, count - 1) * weights

    def _nodes(self, counts: list[int]) -> Array:
        stride = math.prod(counts)
        nodes = np.empty((stride, len(counts)))
        for axis, count in enumerate(counts):
            stride //= count
            nodes[:, axis] = self._gauss(axis, count)[0][np.arange(len(nodes)) // stride % count]
        return nodes

    def weights(self) -> Array:
        """The weight of each node in the mean."""
        weights = np.zeros(len(self.germs))
        for (counts, factor), places in zip(self._grids, self._places, strict=True):
            product: Array = np.ones(1)
            for axis, count in enumerate(counts):
                product = np.outer(product, self._gauss(axis, count)[1][0]).ravel()
            weights[places] += factor * product
        return weights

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


def _smolyak_grids(terms: Terms, caps: list[int], degree: int) -> Iterator[tuple[list[int], int]]:
    """The tensor rules in Smolyak's sum, by numbers of nodes, with their factors. No input passes its degree `caps`."""
    for levels in terms.tolist():
        free = sum(level < cap for level, cap in zip(levels, caps, strict=True))
        factor = sum((-1) ** k * math.comb(free, k) for k in range(degree - sum(levels) + 1))
        if factor:
            yield [level + 1 for level in levels], factor


def _projected(quadrature: _Quadrature, basis: Basis, at_nodes: Array, at_checks: Array) -> ChaosExpansion:
    """The expansion, scaled by the output's sd under the laws: outputs at the outer nodes may be 1e15 times that."""
    y = np.vstack([at_nodes, at_checks])
    offset = np.median(y, axis=0)
    width = np.where(varies(y), np.ptp(y, axis=0), np.inf)
    z = (y - offset) / width
    coefficients = quadrature.project(z[: len(at_nodes)])
    sd_of_checks = z[len(at_nodes) :].std(axis=0) if len(at_checks) else np.zeros(len(offset))
    sd = np.maximum(np.linalg.norm(coefficients[1:], axis=0), sd_of_checks)
    # A rule may miss all of the variance, and its coefficients are then mere rounding.
    sd = np.where(sd > _EXACT * np.median(np.abs(z), axis=0), sd, np.abs(z).max(axis=0))
    terms, coefficients = without_rounding(quadrature.terms, coefficients / np.where(sd > 0, sd, 1))
    return ChaosExpansion(basis, terms, coefficients, offset, sd * np.where(sd > 0, width, 0))


def _on_atoms(x: Array, basis: Basis) -> Array:
    """Move nodes onto a discrete law's values. A rule with as many nodes as values finds them only up to rounding."""
    for axis, (law, family) in enumerate(zip(basis.laws, basis.families, strict=True)):
        if law.is_discrete:
            slack = _ON_AN_ATOM * family.scale
            below, above = law.cdf(x[:, axis] - slack), law.cdf(x[:, axis] + slack)
            x[:, axis] = np.where(above > below, law.ppf((below + above) / 2), x[:, axis])
    return x


def _truncation_errors(expansion: ChaosExpansion, degree: int) -> Array:
    """For each mapped heavy-tailed input, the variance share of its highest degrees, as an estimate of those cut."""
    basis = expansion.basis
    is_heavy = [name in basis.mapped and has_heavy_tail(law) for name, law in zip(basis.names, basis.laws, strict=True)]
    is_last = (expansion.terms >= max(degree - 1, min(degree, 2))) & np.array(is_heavy)
    squares = expansion.coefficients**2
    return np.asarray(is_last.T @ squares / np.maximum(squares[1:].sum(axis=0), 1e-300))


def _between_values(x: Array, basis: Basis) -> list[str]:
    """The warning on nodes that a discrete law does not have."""
    members = zip(basis.names, basis.laws, x.T, strict=True)
    names = [name for name, law, nodes in members if law.is_discrete and not law.pmf(nodes).all()]
    if not names:
        return []
    return [
        f"the nodes of {listed(names)} lie between the values of its law, so the fit is only right if the model "
        "passes smoothly through those, with no rounding and no look-up. Otherwise use uq.chaos."
    ]
