"""Designs of experiments, as probability levels: one row a run, one column a random input.

They draw from a NumPy generator of their own, row by row, so that a larger random or Sobol design begins with the rows
of a smaller one. OpenTURNS' experiments use its one global generator, and it has no Iman-Conover reordering.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Literal, TypeAlias, get_args

import numpy as np
from scipy import special

from otuq._base.errors import InputError
from otuq._base.seeds import Stream, generator
from otuq._base.validation import Array
from otuq.inputs.copulas import ROWS_PER_DRAW, Copula, GaussianCopula
from otuq.inputs.distribution import LARGEST_UNIFORM, SMALLEST_UNIFORM, normal_score

Design: TypeAlias = Literal["random", "lhs", "sobol"]
DESIGNS: tuple[str, ...] = get_args(Design)
# How a row of runs was drawn. Only the rows of `DESIGNS` are a sample of the laws.
DESIGN_TITLES = {
    "random": "random",
    "lhs": "Latin hypercube",
    "sobol": "Sobol",
    "adaptive": "adaptive",  # chosen by a method
    "given": "given",  # the user's own points
    "other": "other",  # of a sample that is unfinished, is of other laws, or shares runs with another
    "unrecorded": "unrecorded",  # stored before stores kept the design
    "mixed": "mixed",  # a table whose rows differ in this
}

DependentColumns: TypeAlias = Sequence[tuple[list[int], Copula]]

# SciPy's default. Each level is moved by half of the last bit, which keeps it off 0.
_SOBOL_BITS = 30
# The most calls of `ROWS_PER_DRAW` rows in a block, and the most calls × inputs: choices, not tuned.
_MOST_DRAWS = 16
_MOST_DRAWN_COLUMNS = 1024
# Chance correlations are removed unless their matrix has an eigenvalue below this.
_LEAST_EIGENVALUE = 1e-9


def level_blocks(design: str, n: int, dimension: int, ties: DependentColumns, seed: int) -> Iterator[Array]:
    """The `n` rows of a design, in blocks that fit the processor's cache. `ties` lists the dependent columns."""
    rows = ROWS_PER_DRAW * min(_MOST_DRAWS, max(1, _MOST_DRAWN_COLUMNS // max(dimension, 1)))
    sizes = (min(rows, n - start) for start in range(0, n, rows))
    if design == "lhs":
        levels = _latin_hypercube(n, dimension, ties, seed)
        blocks: Iterator[Array] = (levels[start : start + rows] for start in range(0, n, rows))
    elif design == "sobol" and dimension:
        blocks = _sobol(sizes, dimension, ties, seed)
    else:
        blocks = _random(sizes, dimension, ties, seed)
    return (np.clip(block, SMALLEST_UNIFORM, LARGEST_UNIFORM, out=block) for block in blocks)


def _random(sizes: Iterator[int], dimension: int, ties: DependentColumns, seed: int) -> Iterator[Array]:
    source = generator(seed, Stream.DESIGN)
    copula_source = generator(seed, Stream.COPULA)
    for size in sizes:
        levels = source.random((size, dimension))
        for columns, copula in ties:
            levels[:, columns] = copula.draw(np.maximum(levels[:, columns], SMALLEST_UNIFORM), copula_source)[0]
        yield levels


def _sobol(sizes: Iterator[int], dimension: int, ties: DependentColumns, seed: int) -> Iterator[Array]:
    from scipy.stats import qmc

    if dimension > qmc.Sobol.MAXDIM:
        raise InputError(f"a Sobol design has at most {qmc.Sobol.MAXDIM:,} inputs, got {dimension:,}.")
    engine = qmc.Sobol(dimension, bits=_SOBOL_BITS, rng=generator(seed, Stream.DESIGN))
    for size in sizes:
        # SciPy warns when its first request is not a power of two, and 1 is one.
        levels = np.vstack([engine.random(1), engine.random(size - 1)]) if size > 1 else engine.random(1)
        levels += 0.5 / 2**_SOBOL_BITS
        for columns, copula in ties:
            levels[:, columns] = copula.from_normal(normal_score(levels[:, columns], 1 - levels[:, columns]))[0]
        yield levels


def _latin_hypercube(n: int, dimension: int, ties: DependentColumns, seed: int) -> Array:
    """One level in each of the n strata of every input. Dependence only reorders them, so the strata are kept."""
    source = generator(seed, Stream.DESIGN)
    levels = np.empty((n, dimension))
    for column in range(dimension):
        levels[:, column] = source.permutation(n)
    offsets = np.maximum(source.random((n, dimension)), SMALLEST_UNIFORM)
    for columns, copula in ties:
        if isinstance(copula, GaussianCopula):
            pattern = _iman_conover(levels[:, columns], copula)
        else:
            pattern = copula.draw(np.maximum(source.random((n, len(columns))), SMALLEST_UNIFORM), source)[0]
        levels[:, columns] = pattern.argsort(axis=0).argsort(axis=0)
        # The positions within the strata follow the copula too: independent ones would weaken a strong dependence.
        offsets[:, columns] = copula.draw(offsets[:, columns], source)[0]
    levels += offsets
    levels /= n
    return levels


def _iman_conover(strata: Array, copula: GaussianCopula) -> Array:
    """Normal scores with exactly the copula's correlations: their chance correlations are removed first."""
    scores = special.ndtri((strata + 1) / (len(strata) + 1))
    if len(strata) > copula.dimension + 1:
        chance = np.corrcoef(scores, rowvar=False)
        if np.linalg.eigvalsh(chance)[0] > _LEAST_EIGENVALUE:
            scores = np.linalg.solve(np.linalg.cholesky(chance), scores.T).T
    return np.asarray(scores @ copula.factor.T)
