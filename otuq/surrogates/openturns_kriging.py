"""A kriging in OpenTURNS: the search by `ot.GaussianProcessFitter`, and any fit as its regression result.

With no option, that fitter caps each length scale at twice its input's range, which costs a factor of 8 to 70 in
error on smooth models. Here it works on the unit cube, within wide bounds, by L-BFGS from several starts.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import openturns as ot

from otuq._base.errors import InputError
from otuq._base.openturns_bridge import as_sample, openturns_refusal
from otuq._base.validation import Array, listed, shown
from otuq.surrogates.gaussian_process import (
    NOISE_EVIDENCE,
    FittedProcess,
    Frame,
    Observations,
    is_noisy,
    means,
    process_at,
)
from otuq.surrogates.kernels import Kernel
from otuq.surrogates.kriging_fit import Emulator
from otuq.surrogates.presentation import described_sample, distinct_runs, with_scaled_steps

# The bounds of a length scale on the unit cube, and the starts, as in the baseline of benchmarks/processes.py.
_SHORTEST = 1e-2
_LONGEST = 1e3
_STARTS = 5
# The other constants are choices, not tuned.
# The range of the logarithms of a start's length scales.
_START_LENGTHS = (-1.0, 2.0)
# The nugget of an interpolation is OpenTURNS' default. For noisy runs, `_NUGGETS` are tried in turn: OpenTURNS' own
# search is on a linear scale, and found a noise of 3 % on none of the 10 designs of benchmarks/processes.py.
_LEAST_NUGGET = 1e-12
_NUGGETS = 10.0 ** np.arange(1, -11, -1)
# OpenTURNS' metamodel must agree with the process to this share of the output's sd, at so many points between the runs.
_AGREEMENT = 1e-4
_CHECKED_POINTS = 100
# OpenTURNS ends the interpreter when it squares an amplitude or a length scale under this, or an amplitude over 1/this.
_SMALLEST = 1e-120
# The length scale of an input that never moves.
_ENDLESS = 1e100


def fit_process_by_openturns(
    observed: Observations,
    kernel: Kernel,
    source: np.random.Generator,
    *,
    starts: int = _STARTS,
    earlier: Iterable[Array] = (),
    noise: bool | None = None,
) -> FittedProcess:
    """As `fit_process`, with the length scales, the nugget and the variance that OpenTURNS finds."""
    if observed.scatter.any():
        raise InputError(
            "some runs have the same inputs and other outputs, which OpenTURNS cannot estimate a noise from. Average "
            "them, or use method='native'."
        )
    moving = observed.frame.moving
    drawn = np.exp(source.uniform(*_START_LENGTHS, (starts, len(moving))))
    first_lengths = [*(np.exp(parameters[moving]) for parameters in earlier), *drawn]
    # Each result, with a penalty on its log-likelihood.
    results = []
    if not noise:
        results += [(_optimised(observed, kernel, lengths, _LEAST_NUGGET), 0.0) for lengths in first_lengths]
    if noise or noise is None:
        lengths = first_lengths[0]
        for nugget in _NUGGETS:
            result = _optimised(observed, kernel, lengths, nugget)
            results.append((result, NOISE_EVIDENCE))
            lengths = np.array(result.getCovarianceModel().getScale())
    best = max(results, key=lambda each: each[0].getOptimalLogLikelihood() - each[1])[0]
    model = best.getCovarianceModel()
    lengths = np.ones(len(observed.frame.span))
    lengths[moving] = model.getScale()
    fit = process_at(observed, kernel, np.log([*lengths, model.getNuggetFactor()]))
    fit.variance = model.getAmplitude()[0] ** 2
    return fit


def _optimised(observed: Observations, kernel: Kernel, lengths: Array, nugget: float) -> Any:
    """The fitter's result from one start."""
    dimension = len(lengths)
    covariance = _covariance_model(kernel, np.clip(lengths, _SHORTEST, _LONGEST).tolist(), 1.0)
    covariance.setNuggetFactor(nugget)
    trend = (ot.LinearBasisFactory if observed.frame.is_linear else ot.ConstantBasisFactory)(dimension).build()
    z = observed.sites.z[:, observed.frame.moving]
    solver = ot.NLopt("LD_LBFGS")
    # On a smooth model most searches end in the likelihood's rounding, which would raise and lose their best point.
    solver.setCheckStatus(False)
    with openturns_refusal("OpenTURNS cannot fit this kriging, which method='native' may"):
        fitter = ot.GaussianProcessFitter(as_sample(z), as_sample(observed.y), covariance, trend)
        fitter.setOptimizationAlgorithm(solver)
        fitter.setOptimizationBounds(ot.Interval([_SHORTEST] * dimension, [_LONGEST] * dimension))
        fitter.run()
    return fitter.getResult()


def as_openturns(emulator: Emulator, column: int, x: Array, y: Array, names: Sequence[str], output: str) -> Any:
    """OpenTURNS' regression of one `column` on the runs `x` and `y`, in their units, with the process's parameters."""
    fit = emulator.main_process(column)
    assert fit is not None
    _require_stationary(emulator, column, names, output)
    frame = fit.observed.frame
    offset, scale = emulator.offset[column], emulator.scale[column]
    lengths = np.minimum(fit.lengths * frame.span, _ENDLESS).tolist()
    amplitude = scale * math.sqrt(fit.variance)
    if not _SMALLEST < min(amplitude, *lengths) <= amplitude < 1 / _SMALLEST:
        raise InputError("OpenTURNS cannot hold a process of this size. For .ot, fit in units nearer to 1.")
    points, values, order = distinct_runs(x, y[:, None])
    samples = described_sample(points, names), described_sample(values, [output])

    with openturns_refusal("OpenTURNS cannot hold this kriging"):
        covariance = _covariance_model(fit.kernel, lengths, amplitude)
        # OpenTURNS' nugget would make the prediction jump at each run, so real noise is given by `setNoise`.
        covariance.setNuggetFactor(0 if is_noisy(fit) else fit.nugget)
        fitter = ot.GaussianProcessFitter(*samples, covariance, ot.Basis(_trend_functions(frame, x)))
        fitter.setOptimizeParameters(False)
        if is_noisy(fit):
            fitter.setNoise((amplitude**2 * fit.nugget / fit.observed.counts[order]).tolist())
        fitter.run()
        regression = ot.GaussianProcessRegression(fitter.getResult())
        regression.run()
        result = regression.getResult()
        result.setMetaModel(with_scaled_steps(result.getMetaModel(), x, keeps_gradient=True))
        between = (fit.observed.x[:-1] / 2 + fit.observed.x[1:] / 2)[:_CHECKED_POINTS]
        theirs = np.array(result.getMetaModel()(as_sample(between)))[:, 0]
    if not (np.abs(theirs - offset - scale * means(fit, between)) <= _AGREEMENT * scale + 1e-12 * abs(offset)).all():
        raise InputError(
            "OpenTURNS' process differs from this one by more than rounding. For .ot, fit with a rougher kernel, or "
            "in units nearer to 1."
        )
    return result


def _require_stationary(emulator: Emulator, column: int, names: Sequence[str], output: str) -> None:
    """Refuse all but one stationary process of the unmapped inputs: OpenTURNS' getters would misdescribe any other."""
    loadings = emulator.loadings[:, column]
    if np.count_nonzero(loadings) > 1 or loadings.max() != 1:
        raise InputError(f"OpenTURNS has no process for a long series. Fit one step, with output={shown(output)}.")
    mapped = [names[axis] for axis in emulator.parts[int(loadings.argmax())].fit.observed.frame.mapped]
    if mapped or emulator.warp is not None:
        raise InputError(
            f"this kriging transforms {listed(mapped or [output])}, which no process of OpenTURNS does. For .ot, fit "
            "uq.kriging(fit.runs, transform=False)."
        )


def _covariance_model(kernel: Kernel, lengths: list[float], amplitude: float) -> Any:
    if kernel.nu == math.inf:
        return ot.SquaredExponential(lengths, [amplitude])
    return ot.MaternModel(lengths, [amplitude], kernel.nu)


def _trend_functions(frame: Frame, x: Array) -> list[Any]:
    """The trend's functions of `frame.sites`, as OpenTURNS functions. The runs `x` set their derivative steps."""
    dimension = len(frame.span)
    if frame.terms is not None:
        terms = (functools.partial(_chaos_term, frame, index) for index in range(len(frame.terms)))
        return [with_scaled_steps(ot.PythonFunction(dimension, 1, func_sample=term), x) for term in terms]
    centre = frame.centre.tolist()
    functions = [ot.LinearFunction(centre, [1.0], ot.Matrix(1, dimension))]
    if frame.is_linear:
        slopes = (np.eye(dimension) / frame.span)[frame.moving].tolist()
        functions += [ot.LinearFunction(centre, [0.0], ot.Matrix([slope])) for slope in slopes]
    return functions


def _chaos_term(frame: Frame, index: int, rows: Any) -> Array:
    assert frame.basis is not None and frame.terms is not None
    return frame.basis.matrix(np.array(rows), frame.terms[[index]]).T
