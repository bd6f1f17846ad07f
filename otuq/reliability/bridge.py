"""Lending Python callbacks to an algorithm of OpenTURNS, and showing it an event in standard space."""

from __future__ import annotations

import signal
import threading
from collections.abc import Callable
from types import FrameType
from typing import Any

import numpy as np
import openturns as ot

from otuq._base.openturns_bridge import OPENTURNS_ERRORS, as_sample, quiet_log
from otuq._base.validation import Array
from otuq.reliability.spherical import SphericalLaw


class Bridge:
    """An `ot.Function` on standard space, and a safe way to run an algorithm that calls it.

    OpenTURNS prints an exception that crosses it, and turns it into one of its own, Ctrl-C included. So the first is
    held back, the algorithm gets harmless values until it stops, and `run` raises it then. The model keeps its own
    state of the one global generator, so neither disturbs the other's draws.

    While it runs, OpenTURNS also takes over Ctrl-C, and answers it with a C++ exception that ends the interpreter if
    Python code is running. So every callback first takes the signal back.
    """

    def __init__(
        self, dimension: int, values: Callable[[Array], Array], gradient: Callable[[Array], Array] | None = None
    ) -> None:
        self._held: BaseException | None = None
        self._is_open, self._is_in_callback, self._model_state = False, False, None
        self._handler: Any = None
        # OpenTURNS 1.27 keeps no reference to its stop callback, and crashes if that is freed.
        self._should_stop = lambda: self._take_signal() or self._held is not None

        def on_sample(sample: Any) -> Any:
            self._take_signal()
            points = np.array(sample)
            # Distinct failing values: a sampler then has nothing left to look for.
            return as_sample(self._guarded(values, points, np.linspace(-1, -2, len(points))))

        def on_point(point: Any) -> Any:
            assert gradient is not None
            self._take_signal()
            return self._guarded(gradient, np.array(point), np.ones(dimension))[:, None].tolist()

        self.function = ot.PythonFunction(dimension, 1, func_sample=on_sample, gradient=gradient and on_point)

    def run(self, algorithm: Any, source: np.random.Generator | None = None) -> bool:
        """Run it, with its draws from `source`. Say whether it ended without an error of its own."""
        algorithm.setStopCallback(self._should_stop)
        self._handler = signal.getsignal(signal.SIGINT)
        self._is_open, self._model_state, has_ended = True, ot.RandomGenerator.GetState(), False
        try:
            if source is not None:
                ot.RandomGenerator.SetSeed(int(source.integers(2**32)))
            with quiet_log():
                algorithm.run()
                has_ended = True
        except OPENTURNS_ERRORS as error:
            if "Interruption" in str(error) and self._held is None:  # the stop callback gives that too
                self._on_signal(signal.SIGINT, None)
        finally:
            _handle_ctrl_c(self._handler)
            ot.RandomGenerator.SetState(self._model_state)
            self._is_open = False
        if self._held is not None:
            raise self._held
        return has_ended

    def _take_signal(self) -> bool:
        if self._is_open:
            _handle_ctrl_c(self._on_signal if callable(self._handler) else self._handler)
        return False

    def _on_signal(self, number: int, frame: FrameType | None) -> None:
        """The user's own handler, whose exception is held back unless the model is running."""
        try:
            if callable(self._handler):
                self._handler(number, frame)
        except BaseException as stop:
            if self._is_in_callback:
                raise
            self._held = stop

    def _guarded(self, callback: Callable[[Array], Array], argument: Array, harmless: Array) -> Array:
        if not self._is_open:
            raise RuntimeError("this function belongs to a finished otuq call, and makes no more runs.")
        if self._held is not None:
            return harmless
        algorithm_state = ot.RandomGenerator.GetState()
        ot.RandomGenerator.SetState(self._model_state)
        try:
            self._is_in_callback = True
            return callback(argument)
        except BaseException as stop:
            self._held = stop
            return harmless
        finally:
            self._is_in_callback = False
            self._model_state = ot.RandomGenerator.GetState()
            ot.RandomGenerator.SetState(algorithm_state)


def _handle_ctrl_c(handler: Any) -> None:
    # Only the main thread may, and only it gets the signal.
    if handler is not None and threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGINT, handler)


def standard_event(function: Any, law: SphericalLaw) -> Any:
    """The `ot.ThresholdEvent` that `function` of standard space is at most 0."""
    output = ot.CompositeRandomVector(function, ot.RandomVector(law.to_openturns()))
    return ot.ThresholdEvent(output, ot.LessOrEqual(), 0.0)


def quadric_event(law: SphericalLaw, point: Array, normal: Array, bending: Array | None = None) -> Any:
    """The event beyond the plane through `point`, or beyond the paraboloid with the Hessian `bending`."""
    size, centre, slope = law.dimension, point.tolist(), ot.Matrix([(-normal).tolist()])
    if bending is None:
        return standard_event(ot.LinearFunction(centre, [0.0], slope), law)
    hessian = ot.SymmetricTensor(size, 1, bending.ravel().tolist())
    try:
        return standard_event(ot.QuadraticFunction(centre, [0.0], slope, hessian), law)
    except OPENTURNS_ERRORS:  # OpenTURNS 1.27 wants the slope as a column
        return standard_event(ot.QuadraticFunction(centre, [0.0], slope.transpose(), hessian), law)


class Transient:
    """Holds what a result can use while it lives, such as the model, but must leave behind when it is pickled."""

    def __init__(self, value: Any = None) -> None:
        self.value = value

    def __reduce__(self) -> tuple[type[Transient], tuple[()]]:
        return Transient, ()
