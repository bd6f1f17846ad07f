"""A fitted process as OpenTURNS' own result, for its tools."""

from __future__ import annotations

import functools
import math
from typing import Any

import numpy as np
import openturns as ot

from otuq.core.checks import Array
from otuq.core.errors import InputError
from otuq.core.openturns_calls import as_sample, openturns_refusal
from otuq.surrogates.processes.frame import Frame, germs
from otuq.surrogates.processes.likelihood import Factored
from otuq.surrogates.processes.posterior import means
from otuq.surrogates.processes.tuning import is_noisy

_AGREEMENT = 1e-4
_CHECKED_POINTS = 100
_SMALLEST = 1e-120


def regression_result(fit: Factored, offset: float, scale: float, names: list[str], output: str) -> Any:
    """The `ot.GaussianProcessRegressionResult` of `offset` + `scale` × the process, once its values are the same."""
    observed, frame = fit.observed, fit.observed.frame
    if frame.mapped and frame.terms is not None:
        raise InputError("OpenTURNS cannot hold a chaos trend with mapped inputs. For .ot, fit with transform=False.")
    x, y = as_sample(germs(observed.x, frame.mapped)), as_sample(offset + scale * observed.y)
    x.setDescription(names)
    y.setDescription([output])
    lengths = np.minimum(fit.lengths * frame.span, 1e100).tolist()
    amplitude = scale * math.sqrt(fit.variance)
    # Its squares would leave the floats, which ends the interpreter.
    if not _SMALLEST < min(amplitude, *lengths) <= amplitude < 1 / _SMALLEST:
        raise InputError("OpenTURNS cannot hold a process of this size. For .ot, fit in units nearer to 1.")
    with openturns_refusal("OpenTURNS cannot hold this kriging"):
        if fit.kernel.nu == math.inf:
            covariance = ot.SquaredExponential(lengths, [amplitude])
        else:
            covariance = ot.MaternModel(lengths, [amplitude], fit.kernel.nu)
        # Its nugget would make the prediction jump at each run, so real noise goes in as noise.
        covariance.setNuggetFactor(0 if is_noisy(fit) else fit.nugget)
        fitter = ot.GaussianProcessFitter(x, y, covariance, ot.Basis(_trend(frame)))
        fitter.setOptimizeParameters(False)
        if is_noisy(fit):
            fitter.setNoise((amplitude**2 * fit.nugget / observed.counts).tolist())
        fitter.run()
        regression = ot.GaussianProcessRegression(fitter.getResult())
        regression.run()
        result = regression.getResult()
        between = observed.x[:-1][:_CHECKED_POINTS] / 2 + observed.x[1:][:_CHECKED_POINTS] / 2
        theirs = np.array(result.getMetaModel()(as_sample(germs(between, frame.mapped))))[:, 0]
    gap = np.abs(theirs - offset - scale * means(fit, between))
    if not (gap <= _AGREEMENT * scale + 1e-12 * abs(offset)).all():
        raise InputError(
            "OpenTURNS' process differs from this one by more than rounding. For .ot, fit with a rougher kernel, or "
            "in units nearer to 1."
        )
    return result


def _trend(frame: Frame) -> list[Any]:
    dimension = len(frame.span)
    if frame.terms is not None:
        return [
            ot.PythonFunction(dimension, 1, func_sample=functools.partial(_term, frame, index))
            for index in range(len(frame.terms))
        ]
    slopes = [np.zeros(dimension), *(np.eye(dimension) / frame.span)[frame.moving if frame.is_linear else []]]
    return [
        ot.LinearFunction(frame.centre.tolist(), [float(index == 0)], ot.Matrix([slope.tolist()]))
        for index, slope in enumerate(slopes)
    ]


def _term(frame: Frame, index: int, rows: Any) -> Array:
    assert frame.basis is not None and frame.terms is not None
    return np.hstack([matrix for _, matrix in frame.basis.blocks(np.array(rows), frame.terms[[0, index]])])[1, :, None]
