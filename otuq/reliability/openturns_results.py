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
from otuq.reliability.problem import Problem
from otuq.reliability.spherical import SphericalLaw, length, unit

# Each is a choice, not tuned.
_SAME_POINT = 1e-3  # in standard deviations: OpenTURNS' transform must give the design point this well
_GRADIENT_STEP = 1e-5  # of differences away from the design point, in interquartile ranges of the inputs
_HESSIAN_STEP = 1e-3  # the same for second derivatives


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
        """OpenTURNS' default step is 1e-5 of whatever the unit is."""
        steps = [step * float(law.ppf(0.75) - law.ppf(0.25)) for law in self._law.laws]
        return kind(steps, ot.PythonFunction(len(steps), 1, func_sample=self._values).getEvaluation())


def analytical_result(
    problem: Problem,
    *,
    event: str,
    output_name: str,
    beta: float,
    point: Array,
    gradient: Array,
    importance: dict[str, float],
    optimization: Any,
    calls: int,
    hessian: Array | None,
) -> Any:
    """The `ot.FORMResult` at a design point of standard space, or with `hessian` the `ot.SORMResult`.

    `gradient` and `hessian` are those of the margin. The Hessian need only be right along the tangent plane.
    """
    with openturns_refusal("OpenTURNS cannot hold this result"):
        law = InputLaw(problem)
        if not law.agrees_at(point, _SAME_POINT):
            raise InputError(
                "this result has no .ot: OpenTURNS' transform does not lead to the same design point. It has no "
                "Rosenblatt transform for a Student copula, none for atoms, and is not precise far in some tails."
            )
        gradient_of_output = problem.event.sign * gradient
        model = _ModelFunction(problem, law)
        model.point = law.physical(point)
        model.known["gradient"] = law.physical_gradient(point, gradient_of_output)
        if hessian is not None:
            model.known["hessian"] = law.physical_hessian(point, gradient_of_output, problem.event.sign * hessian)
            if not np.isfinite(model.known["hessian"]).all():  # ot.SORMResult would end the process
                raise InputError("this result has no .ot: OpenTURNS' transform has no Hessian at the design point.")
        result = (_FORMResult if hessian is None else _SORMResult)(
            point[law.axes], model.event(event, output_name), beta < 0
        )
        # The result has taken what it needs, and across the limit state this is not the Hessian of the model.
        model.known.pop("hessian", None)
    spherical = SphericalLaw(len(point), problem.space.dof)
    result.otuq_importance = [importance[name] for name in law.names]
    result.otuq_density = spherical.marginal_density(beta)
    # OpenTURNS leaves out the division by the probability, and takes a shell for the half-space.
    result.setMeanPointInStandardEventDomain(-spherical.mean_beyond(beta) * unit(gradient)[law.axes])
    if optimization is None:
        optimization = ot.OptimizationResult()
        optimization.setOptimalPoint(point[law.axes])
        optimization.setStatusMessage("otuq's own solver found this point")
    optimization.setCallsNumber(calls)
    result.setOptimizationResult(optimization)
    return result


class _AnalyticalGetters:
    """What FORM's and SORM's results share."""

    otuq_importance: list[float]
    otuq_density: float

    def getImportanceFactors(self: Any, kind: int = ot.AnalyticalResult.ELLIPTICAL) -> Any:
        """As in OpenTURNS, whose default kind goes through a CDF that rounds to 1 in the upper tail."""
        factors = ot.AnalyticalResult.getImportanceFactors(self, kind)
        if kind == ot.AnalyticalResult.ELLIPTICAL:
            return _described(self.otuq_importance, factors.getDescription(), factors.getName())
        return factors

    def drawImportanceFactors(self: Any, kind: int = ot.AnalyticalResult.ELLIPTICAL) -> Any:
        """As in OpenTURNS, which draws the default kind whichever is asked for."""
        return ot.SobolIndicesAlgorithm.DrawImportanceFactors(self.getImportanceFactors(kind), "Importance factors")

    def getHasoferReliabilityIndexSensitivity(self: Any) -> Any:
        """The derivatives of the distance to the design point, by the parameters of each input.

        OpenTURNS has the wrong sign when the origin fails, and gives 0 for every parameter of the copula. Those are
        left out.
        """
        return self._sensitivities(-1.0 if self.getIsStandardPointOriginInFailureSpace() else 1.0)

    def drawHasoferReliabilityIndexSensitivity(self: Any, width: float = 1.0) -> Any:
        """A bar for each of these derivatives."""
        return _bars(self.getHasoferReliabilityIndexSensitivity(), "Hasofer reliability index sensitivities", width)

    def _sensitivities(self: Any, factor: float) -> Any:
        """The derivatives of the signed index, times `factor`."""
        with quiet_log():
            by_input = list(ot.AnalyticalResult.getHasoferReliabilityIndexSensitivity(self))
        marginals = by_input[: len(self.otuq_importance)]
        return [_described(factor * np.array(each), each.getDescription(), each.getName()) for each in marginals]


class _FORMResult(_AnalyticalGetters, ot.FORMResult):  # type: ignore[misc]
    def getEventProbabilitySensitivity(self) -> Any:
        """The derivatives of FORM's probability, mended as those of the index are."""
        return self._sensitivities(-self.otuq_density)

    def drawEventProbabilitySensitivity(self, width: float = 1.0) -> Any:
        """A bar for each of these derivatives."""
        return _bars(self.getEventProbabilitySensitivity(), "FORM event probability sensitivities", width)


class _SORMResult(_AnalyticalGetters, ot.SORMResult):  # type: ignore[misc]
    pass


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


def simulation_result(
    problem: Problem,
    *,
    event: str,
    output_name: str,
    probability: float,
    cov: float,
    calls: int,
    mean_failure: Array | None,
    own: Any,
) -> Any:
    """The `ot.ProbabilitySimulationResult` of an estimate, or a copy of OpenTURNS' `own` result, on the user's event.

    `mean_failure` is the mean of all the inputs, given the event.
    """
    with openturns_refusal("OpenTURNS cannot hold this result"):
        law = InputLaw(problem)
        user_event = _ModelFunction(problem, law).event(event, output_name)
        if own is None:
            variance = (cov * probability) ** 2 if probability else math.inf
            result = _SimulationResult(user_event, probability, variance, calls, 1)
        elif isinstance(own, ot.NAISResult):
            result = _NAISResult(own)
            result.setEvent(user_event)
        else:
            copy = ot.ProbabilitySimulationResultImplementation(own.getImplementation())
            copy.setEvent(user_event)
            result = _SimulationResult(copy)
    result.otuq_law = law
    result.otuq_mean = None if mean_failure is None else law.without_constants(mean_failure)
    return result


class _SimulationGetters:
    """OpenTURNS takes the plain mean of the failing runs, which is wrong for any method but Monte Carlo."""

    otuq_law: InputLaw
    otuq_mean: Array | None

    def getMeanPointInEventDomain(self) -> Any:
        """The mean of the inputs, given the event."""
        if self.otuq_mean is None:
            raise InputError(
                "this result keeps no sample of the failures. Use monte_carlo, importance_sampling or "
                "subset_simulation with method= left out, and enough runs to see the event."
            )
        return ot.Point(self.otuq_mean)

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
