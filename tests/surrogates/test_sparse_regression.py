"""Least angle regression, and the search for the terms of a chaos."""

import numpy as np
import pytest
from cases import (
    numbered_normals,
)
from sensitivity_cases import (
    fitted,
)

from otuq.surrogates.sparse_regression import lars


def test_a_few_terms_among_forty_inputs_are_found_exactly():
    fit = fitted("x3 + x7 * x20 + x7^2 * x20 * x3", numbered_normals(40), 200)
    assert (fit.variance, len(fit.coefficients)) == (pytest.approx(5), 5)


def test_lars_takes_terms_in_the_order_of_a_textbook_path_and_corrects_its_error():
    source = np.random.default_rng(0)
    matrix = np.vstack([np.ones(40), source.normal(size=(60, 40))])
    y = source.normal(size=6) @ matrix[:6] + 0.05 * source.normal(size=40)
    rows, _, error, _ = lars(matrix, y, np.ones((1, 40)), np.ones(61), np.zeros(61))[0]
    columns, residual = (matrix[1:] - matrix[1:].mean(axis=1, keepdims=True)).T, y - y.mean()
    active = [int(np.abs(residual @ columns).argmax())]
    while len(active) < len(rows) - 1:
        c, taken = residual @ columns, columns[:, active]
        direction = taken @ np.linalg.solve(taken.T @ taken, np.sign(c[active]))
        a, top, free = direction @ columns, np.abs(c).max(), [j for j in range(60) if j not in active]
        steps = [(s, j) for j in free for s in ((top - c[j]) / (1 - a[j]), (top + c[j]) / (1 + a[j])) if s > 0]
        residual, active = residual - min(steps)[0] * direction, [*active, min(steps)[1]]
    assert rows.tolist() == [0, *(j + 1 for j in active)]
    kept = matrix[rows].T
    misses = [y[i] - kept[i] @ np.linalg.lstsq(np.delete(kept, i, 0), np.delete(y, i))[0] for i in range(40)]
    correction = 40 / (40 - len(rows)) * (1 + np.trace(np.linalg.inv(kept.T @ kept)))
    assert error == pytest.approx(np.mean(np.square(misses)) * correction)
