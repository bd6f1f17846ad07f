"""The user's problem as objects of OpenTURNS, and the results that `.ot` gives on it.

The law is that of the random inputs, in the order of the transform: OpenTURNS has no FORM with a constant among them.
No getter runs the model, since the derivatives at the design point are known. Only calling the event's function does.
The subclasses here mend the getters that are wrong in OpenTURNS 1.28; each says how.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import openturns as ot

from otuq._base.errors import InputError
from otuq._base.openturns_bridge import OPENTURNS_ERRORS, as_sample, openturns_refusal, quiet_log
from otuq._base.validation import Array
from otuq.inputs.dependence import joint_copula
from otuq.inputs.distribution import Law
from otuq.reliability.problem import Problem
from otuq.reliability.spherical import SphericalLaw, length, unit

# Each is a choice, not tuned.
_SAME_POINT = 1e-3  # in standard deviations: OpenTURNS' transform must give the design point this well
_GRADIENT_STEP = 1e-5  # of differences away from the design point, in interquartile ranges of the inputs
_HESSIAN_STEP = 1e-3  # the same for second derivatives
_TAIL_CHANGE = 1e-3  # the most by which the step of a parameter may change the log of a tail probability
_STEP_FACTOR = 1000  # the least change is that over this; a step outside the range is scaled by this factor
_STEP_TRIALS = 6


class InputLaw:
    """The `distribution` of the random inputs in OpenTURNS, and the maps between its points and standard space.

    Points and derivatives in standard space have otuq's axes. Those of OpenTURNS are the same, in the order of `names`.
    """

    def __init__(self, problem: Problem) -> None:
        if not hasattr(problem, "inputs"):
            raise InputError("this result has no .ot: it has been pickled, and the law of an input could not be.")
        self._inputs = problem.inputs
        self._space = problem.space
        self.names = problem.space.order
        self.axes = [problem.space.names.index(name) for name in self.names]
        laws = problem.inputs.laws
        self.laws = [laws[name] for name in self.names]

    @functools.cached_property
    def distribution(self) -> Any:
        """The joint law."""
        with quiet_log():
            marginals = [law.ot for law in self.laws]
            copula = joint_copula(self.names, self._inputs.groups)
            joint = ot.JointDistribution(marginals, copula)
            if self._space.dof is not None and joint.isElliptical():
                # The transform of a multivariate Student law is off by its sd, so OpenTURNS must not recognise one.
                joint = ot.JointDistribution([ot.Mixture(marginals[:1]), *marginals[1:]], copula)
        joint.setDescription(self.names)
        return joint

    @functools.cached_property
    def transform(self) -> Any:
        """OpenTURNS' map from standard space to the inputs."""
        return self.distribution.getInverseIsoProbabilisticTransformation()

    def with_constants(self, x: Array) -> Array:
        """Rows of all the inputs, from points of the distribution."""
        return self._inputs.with_constants(x[..., np.argsort(self.axes)])

    def without_constants(self, x: Array) -> Array:
        """The inverse of `with_constants`."""
        return x[..., [self._inputs.names.index(name) for name in self.names]]

    def physical(self, u: Array) -> Array:
        """The point of the distribution at `u`, by OpenTURNS' transform."""
        return np.array(self.transform(u[self.axes]))

    def standard(self, x: Array) -> Array:
        """The point of standard space at `x`, by otuq's transform. It is NaN outside the range of the inputs."""
        try:
            return self._space.to_standard(self.with_constants(x))
        except InputError:
            return np.full(len(x), np.nan)

    def agrees_at(self, u: Array, tolerance: float) -> bool:
        """Whether both transforms agree. OpenTURNS lacks Rosenblatt's for a Student copula, and some far tails."""
        try:
            with quiet_log():
                is_invertible = np.isfinite(self.physical_gradient(u, np.ones(len(u)))).all()
                return bool(is_invertible) and length(self.standard(self.physical(u)) - u) < tolerance
        except OPENTURNS_ERRORS:
            return False

    def physical_gradient(self, u: Array, gradient: Array) -> Array:
        """The gradient in the inputs that OpenTURNS' chain rule turns into `gradient` in standard space, or NaN."""
        try:
            return np.asarray(np.linalg.solve(np.array(self.transform.gradient(u[self.axes])), gradient[self.axes]))
        except OPENTURNS_ERRORS:  # NumPy's error for a singular matrix is among them
            return np.full(len(u), np.nan)

    def physical_hessian(self, u: Array, gradient: Array, hessian: Array) -> Array:
        """The same for the Hessian, less the part that comes from the curvature of the transform."""
        inverse = np.linalg.inv(np.array(self.transform.gradient(u[self.axes])))
        from_transform = np.array(self.transform.hessian(u[self.axes])) @ self.physical_gradient(u, gradient)
        return np.asarray(inverse @ (hessian[np.ix_(self.axes, self.axes)] - from_transform) @ inverse.T)


class _ModelFunction:
    """The model as an `ot.Function` of the random inputs. Its derivatives at `point` cost no run, once they are set."""

    def __init__(self, problem: Problem, law: InputLaw) -> None:
        self._problem = problem
        self._law = law
        self.point: Array | None = None
        self.known: dict[str, Array] = {}

    def event(self, name: str, output_name: str) -> Any:
        """The user's event."""
        event, names = self._problem.event, self._law.names
        function = ot.PythonFunction(
            len(names), 1, func_sample=self._values, gradient=self._gradient, hessian=self._hessian
        )
        function.setDescription([*names, output_name])
        output = ot.CompositeRandomVector(function, ot.RandomVector(self._law.distribution))
        result = ot.ThresholdEvent(output, ot.GreaterOrEqual() if event.is_above else ot.LessOrEqual(), event.threshold)
        result.setName(name)
        return result

    def _values(self, x: Any) -> Any:
        return as_sample(self._problem.evaluate(self._law.with_constants(np.array(x))))

    def _gradient(self, x: Any) -> Any:
        if "gradient" in self.known and np.array_equal(x, self.point):  # type: ignore[arg-type]
            return self.known["gradient"][:, None].tolist()
        return np.array(self._differences(ot.CenteredFiniteDifferenceGradient, _GRADIENT_STEP).gradient(x)).tolist()

    def _hessian(self, x: Any) -> Any:
        if "hessian" in self.known:
            return self.known["hessian"][..., None].tolist()
        return np.array(self._differences(ot.CenteredFiniteDifferenceHessian, _HESSIAN_STEP).hessian(x)).tolist()

    def _differences(self, kind: Callable[..., Any], step: float) -> Any:
        """Finite differences with steps scaled to each input, since OpenTURNS' default is 1e-5 in any unit."""
        steps = [step * float(law.ppf(0.75) - law.ppf(0.25)) for law in self._law.laws]
        return kind(steps, ot.PythonFunction(len(steps), 1, func_sample=self._values).getEvaluation())


class _Rebuilt:
    """A copy or a pickle is made anew from otuq's result, since OpenTURNS' own would lose what these classes add."""

    otuq_owner: Any

    def __reduce__(self) -> Any:
        return getattr, (self.otuq_owner, "ot")

    def __copy__(self, memo: Any = None) -> Any:
        return self.otuq_owner.ot

    __deepcopy__ = __copy__


def analytical_result(owner: Any, point: Array, gradient: Array, hessian: Array | None, optimization: Any) -> Any:
    """The `ot.FORMResult` of a `FirstOrder`, or with `hessian` the `ot.SORMResult` of a `SecondOrder`.

    `gradient` and `hessian` are those of the margin at the design `point` of standard space. The Hessian need only be
    right along the tangent plane.
    """
    problem = owner._problem
    sign = problem.event.sign
    with openturns_refusal("OpenTURNS cannot hold this result"):
        law = InputLaw(problem)
        if not law.agrees_at(point, _SAME_POINT):
            raise InputError(
                "this result has no .ot: OpenTURNS' transform does not lead to the same design point. It has no "
                "Rosenblatt transform for a Student copula, none for atoms, and is not precise far in some tails."
            )
        model = _ModelFunction(problem, law)
        model.point = law.physical(point)
        model.known["gradient"] = law.physical_gradient(point, sign * gradient)
        if hessian is not None:
            model.known["hessian"] = law.physical_hessian(point, sign * gradient, sign * hessian)
            if not np.isfinite(model.known["hessian"]).all():  # ot.SORMResult would end the process
                raise InputError("this result has no .ot: OpenTURNS' transform has no Hessian at the design point.")
        kind = _FORMResult if hessian is None else _SORMResult
        result = kind(point[law.axes], model.event(owner.event, owner._output_name), owner.beta < 0)
        # The result has read it. Being right only along the tangent plane, it must not serve as the model's Hessian.
        model.known.pop("hessian", None)
    result.otuq_owner = owner
    result.otuq_law = law
    result.otuq_normal = -unit(gradient)
    result.otuq_standard_law = SphericalLaw(len(point), problem.space.dof)
    # The mean given the event. OpenTURNS does not divide by the probability, and uses a shell for the half-space.
    mean = result.otuq_standard_law.mean_beyond(owner.beta) * result.otuq_normal
    result.setMeanPointInStandardEventDomain(mean[law.axes])
    if optimization is None:
        optimization = ot.OptimizationResult()
        optimization.setOptimalPoint(point[law.axes])
    optimization.setCallsNumber(owner.search_calls)
    result.setOptimizationResult(optimization)
    return result


def system_result(owner: Any) -> Any:
    """The `ot.MultiFORMResult` of a `FirstOrder` on a system."""
    results = [mode.result for mode in owner.modes.values()]
    if owner.method != "FORM" or None in results:
        raise InputError(
            "OpenTURNS holds a system only as FORM's results on all its modes. Use modes[name].result.ot instead."
        )
    result = _MultiFORMResult()
    result.otuq_owner = owner
    result.setEventProbability(owner.probability)
    return result


class _MultiFORMResult(_Rebuilt, ot.MultiFORMResult):  # type: ignore[misc]
    def getFORMResultCollection(self) -> Any:
        """A list, since OpenTURNS' own collection would copy the results without their mended getters."""
        return [mode.result.ot for mode in self.otuq_owner.modes.values()]


class _AnalyticalGetters(_Rebuilt):
    """What FORM's and SORM's results share. `otuq_normal` points towards failure."""

    def getImportanceFactors(self: Any, kind: int = ot.AnalyticalResult.ELLIPTICAL) -> Any:
        """As in OpenTURNS, which gives -1 at β = 0, and by default takes a CDF that rounds to 1 in the upper tail."""
        law = self.otuq_law
        if kind == ot.AnalyticalResult.ELLIPTICAL:
            return _described([self.otuq_owner.importance[name] for name in law.names], law.names, "Importance Factors")
        if kind == ot.AnalyticalResult.CLASSICAL:
            return _described(self.otuq_normal[law.axes] ** 2, law.names, "Classical Importance Factors")
        return ot.AnalyticalResult.getImportanceFactors(self, kind)

    def drawImportanceFactors(self: Any, kind: int = ot.AnalyticalResult.ELLIPTICAL) -> Any:
        """As in OpenTURNS, which draws the default kind whichever is asked for."""
        return ot.SobolIndicesAlgorithm.DrawImportanceFactors(self.getImportanceFactors(kind), "Importance factors")

    def getHasoferReliabilityIndexSensitivity(self: Any) -> Any:
        """The derivatives of the distance to the design point by the parameters of each input, at a fixed copula.

        OpenTURNS has the wrong sign when the origin fails, is wrong for a mixture and for some laws in extreme units,
        and gives 0 for every parameter of the copula. Those are left out.
        """
        return self._sensitivities(-1.0 if self.getIsStandardPointOriginInFailureSpace() else 1.0)

    def drawHasoferReliabilityIndexSensitivity(self: Any, width: float = 1.0) -> Any:
        """A bar for each of these derivatives."""
        return _bars(self.getHasoferReliabilityIndexSensitivity(), "Hasofer reliability index sensitivities", width)

    def _sensitivities(self: Any, factor: float) -> Any:
        """The derivatives of the signed index, times `factor`: a parameter moves its input at a fixed probability."""
        law = self.otuq_law
        point = np.array(self.getStandardSpaceDesignPoint())[np.argsort(law.axes)]
        by_input = factor * law.physical_gradient(point, -self.otuq_normal)
        sensitivities = []
        for index, x in enumerate(self.getPhysicalSpaceDesignPoint()):
            derivatives = _quantile_derivatives(law.laws[index], x)
            names = [f"{name}_marginal_{index}" for name, _ in derivatives]
            values = [by_input[index] * derivative for _, derivative in derivatives]
            sensitivities.append(_described(values, names, law.names[index]))
        return sensitivities


class _FORMResult(_AnalyticalGetters, ot.FORMResult):  # type: ignore[misc]
    def getEventProbabilitySensitivity(self) -> Any:
        """The derivatives of FORM's probability, mended as those of the index are."""
        return self._sensitivities(-self.otuq_standard_law.marginal_density(self.otuq_owner.beta))

    def drawEventProbabilitySensitivity(self, width: float = 1.0) -> Any:
        """A bar for each of these derivatives."""
        return _bars(self.getEventProbabilitySensitivity(), "FORM event probability sensitivities", width)


class _SORMResult(_AnalyticalGetters, ot.SORMResult):  # type: ignore[misc]
    """When the origin fails, OpenTURNS gives these indices the sign opposite to that of FORM's."""

    def getGeneralisedReliabilityIndexBreitung(self) -> Any:
        return self._signed(super().getGeneralisedReliabilityIndexBreitung())

    def getGeneralisedReliabilityIndexHohenbichler(self) -> Any:
        return self._signed(super().getGeneralisedReliabilityIndexHohenbichler())

    def getGeneralisedReliabilityIndexTvedt(self) -> Any:
        return self._signed(super().getGeneralisedReliabilityIndexTvedt())

    def _signed(self, index: float) -> float:
        return -index if self.getIsStandardPointOriginInFailureSpace() else index


def _quantile_derivatives(law: Law, x: float) -> list[tuple[str, float]]:
    """How the quantile at `x` moves with each of OpenTURNS' parameters of a law. It is NaN for one that cannot vary."""
    is_upper = law.cdf(x) > 0.5
    by_log_tail = float((law.sf(x) if is_upper else -law.cdf(x)) / law.pdf(x))
    with quiet_log():
        theirs = ot.Distribution(law.ot)
        parameters = np.array(theirs.getParameter())

        def log_tail(values: Array) -> float:
            changed = ot.Distribution(theirs)
            changed.setParameter(values)
            return math.log(changed.computeComplementaryCDF(x) if is_upper else changed.computeCDF(x))

        derivatives = []
        for index, value in enumerate(parameters):
            # A parameter may be a location, a scale or a shape, so the step is adapted to the change that it makes.
            step = _GRADIENT_STEP * (abs(value) or float(law.ppf(0.75) - law.ppf(0.25)))
            derivative = math.nan
            for _ in range(_STEP_TRIALS):
                move = step * (np.arange(len(parameters)) == index)
                try:
                    change = log_tail(parameters + move) - log_tail(parameters - move)
                except OPENTURNS_ERRORS:
                    step /= _STEP_FACTOR
                    continue
                derivative = change / (2 * step)
                if not change or _TAIL_CHANGE / _STEP_FACTOR < abs(change) < _TAIL_CHANGE:
                    break
                step *= _STEP_FACTOR if abs(change) < _TAIL_CHANGE else 1 / _STEP_FACTOR
            derivatives.append((theirs.getParameterDescription()[index], by_log_tail * derivative))
    return derivatives


def _described(values: Any, description: Any, name: str) -> Any:
    point = ot.PointWithDescription(ot.Point(values))
    point.setDescription(description)
    point.setName(name)
    return point


def _bars(sensitivities: Any, title: str, width: float) -> Any:
    graph = ot.Graph(title, "parameters", "sensitivities")
    graph.setLegendPosition("upper right")
    start = 0.0
    for each in sensitivities:
        if each.getDimension():
            bars = ot.BarPlot([[width, value] for value in each], start)
            bars.setLegend(f"{each.getName()} {each.getDescription()}")
            graph.add(bars)
            start += width * (each.getDimension() + 1)
    return [graph]


def simulation_result(owner: Any, own: Any) -> Any:
    """The `ot.ProbabilitySimulationResult` of a `Probability`, or a copy of OpenTURNS' `own` result, on its event.

    The variance is always otuq's: that of OpenTURNS is 0 when no draw differs from the tangent plane.
    """
    variance = (owner.cov * owner.probability) ** 2 if owner.probability else math.inf
    with openturns_refusal("OpenTURNS cannot hold this result"):
        law = InputLaw(owner._problem)
        event = _ModelFunction(owner._problem, law).event(owner.event, owner._output_name)
        if isinstance(own, ot.NAISResult):
            result = _NAISResult(own)
            result.setEvent(event)
        elif own is None:
            result = _SimulationResult(event, owner.probability, variance, owner.calls, 1)
        else:
            sizes = own.getOuterSampling(), own.getBlockSize()
            result = _SimulationResult(event, own.getProbabilityEstimate(), variance, *sizes)
    result.otuq_owner = owner
    result.otuq_law = law
    return result


class _SimulationGetters(_Rebuilt):
    """OpenTURNS takes the plain mean of the failing runs, which is wrong for any method but Monte Carlo."""

    otuq_law: InputLaw

    def getMeanPointInEventDomain(self) -> Any:
        """The mean of the inputs, given the event."""
        mean = self.otuq_owner._mean_failure
        if mean is None:
            raise InputError(
                "this result keeps no sample of the failures. Use monte_carlo, importance_sampling or "
                "subset_simulation with method= left out, and enough runs to see the event."
            )
        return ot.Point(self.otuq_law.without_constants(mean))

    def getImportanceFactors(self) -> Any:
        """The shares of the inputs in the squared distance of that mean from the origin of standard space."""
        law = self.otuq_law
        point = law.standard(np.array(self.getMeanPointInEventDomain()))[law.axes]
        return _described(unit(point) ** 2, law.names, "Importance Factors")

    def drawImportanceFactors(self) -> Any:
        """A pie of these shares."""
        return ot.SobolIndicesAlgorithm.DrawImportanceFactors(self.getImportanceFactors(), "Importance factors")


class _SimulationResult(_SimulationGetters, ot.ProbabilitySimulationResult):  # type: ignore[misc]
    pass


class _NAISResult(_SimulationGetters, ot.NAISResult):  # type: ignore[misc]
    def getAuxiliaryDistribution(self) -> Any:
        """NAIS has fitted its density in standard space, where it is no law of the inputs."""
        raise InputError("this result has no sampling density in the inputs' units.")
