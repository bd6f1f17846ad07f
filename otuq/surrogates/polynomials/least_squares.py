"""Ordinary least squares on given terms.

Native: OpenTURNS holds the whole matrix, and does not know that repeated runs must be left out together.
"""

from __future__ import annotations

import numpy as np

from otuq.core.checks import Array
from otuq.core.constancy import standardised
from otuq.core.errors import InputError
from otuq.surrogates.polynomials import tails
from otuq.surrogates.polynomials.basis import Basis
from otuq.surrogates.polynomials.expansion import Expansion, Fitted
from otuq.surrogates.polynomials.sample import Sample
from otuq.surrogates.polynomials.truncations import Terms

_EXACT = 1e-16


def least_squares(basis: Basis, terms: Terms, x: Array, z: Array, weights: Array) -> tuple[Array, Array]:
    """The coefficients and the factor R, built a block at a time so that memory does not grow with the runs."""
    from scipy.linalg import qr, solve_triangular

    count = len(terms)
    r = np.zeros((0, count + z.shape[1]))
    for rows, matrix in basis.blocks(x, terms, max(4 * count, 4096)):
        block = np.hstack([matrix.T, z[rows]]) * np.sqrt(weights[rows, None])
        r = qr(np.vstack([r, block]), mode="r")[0][:count]
    if not (np.abs(r.diagonal()) > 1e-12 * np.linalg.norm(r[:, :count], axis=0)).all():
        raise InputError(
            f"these runs cannot tell the {count:,} terms apart: they are too regular, or too close together, for this "
            "degree. Lower it, or let sparse=True choose the terms."
        )
    return solve_triangular(r[:, :count], r[:, count:]), r[:, :count]


def fit_on_terms(basis: Basis, terms: Terms, x: Array, y: Array, degree: int, q_norm: float) -> Fitted:
    """Nothing is selected, so the closed form of leave-one-out is honest."""
    from scipy.linalg import solve_triangular

    z, offset, scale = standardised(y)
    sample = Sample(x, z, np.random.default_rng(0))
    coefficients, r = least_squares(basis, terms, sample.x, sample.z, sample.counts)
    checked = np.empty(sample.z.shape)
    for rows, matrix in basis.blocks(sample.x, terms, 4096):
        slack = 1 - sample.counts[rows] * (solve_triangular(r, matrix, trans="T") ** 2).sum(axis=0)
        residuals = (sample.z[rows] - matrix.T @ coefficients) / np.where(slack > 1e-10, slack, np.nan)[:, None]
        checked[rows] = sample.z[rows] - residuals
    try:
        inner = least_squares(basis, terms, sample.x, sample.z, sample.counts * tails.is_inner(basis, sample.x))[0]
        gaps = ((coefficients - inner) ** 2).sum(axis=0)
    except InputError:
        # The inner runs are too few to confirm anything, but a fit that predicts every run exactly needs no more.
        gaps = np.where(((checked - sample.z) ** 2).mean(axis=0) < _EXACT, 0, np.inf)
    beyond = tails.errors_beyond(basis, sample.x, terms, coefficients, gaps)
    expansion = Expansion(basis, terms, coefficients, offset, scale)
    return Fitted(expansion, np.arange(len(x)), offset + scale * checked[sample.owners], beyond, degree, q_norm)
