"""Python callbacks that an algorithm of OpenTURNS can call safely.

OpenTURNS prints an exception that crosses it, and turns it into one of its own, Ctrl-C included. So the first is held
back, the algorithm gets harmless values until it stops, and the exception is raised then. While it runs, OpenTURNS also
takes over Ctrl-C, and answers it with a C++ exception that ends the interpreter if Python code is running. So every
callback first takes the signal back. The model keeps its own state of OpenTURNS' one global generator, so that neither
disturbs the other's draws.
"""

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

Callback = Callable[[Array], Array]


class GuardedFunction:
    """A function with one output, and a safe way to run, once, an algorithm that calls it.

    `values` takes rows of points, and `gradient` one point.
    """

    def __init__(self, dimension: int, values: Callback, gradient: Callback | None = None) -> None:
        self._dimension = dimension
        self._callbacks = {"values": values, "gradient": gradient}
        self._held: BaseException | None = None
        self._is_running = False
        self._is_in_callback = False
        self._model_state: Any = None
        self._user_handler: Any = None

    def event(self, distribution: Any) -> Any:
        """The `margin_event` of the function."""
        function = ot.PythonFunction(self._dimension, 1, func_sample=self._values, gradient=self._gradient)
        return margin_event(function, distribution)

    def should_stop(self) -> bool:
        """The stop callback for the algorithm, or for its solver."""
        self._take_signal()
        return self._held is not None

    def run(self, algorithm: Any, source: np.random.Generator | None = None) -> bool:
        """Run it, with its draws from `source`. Say whether it ended without an error of its own."""
        self._user_handler = signal.getsignal(signal.SIGINT)
        self._model_state = ot.RandomGenerator.GetState()
        self._is_running = True
        has_ended = False
        try:
            if source is not None:
                ot.RandomGenerator.SetSeed(int(source.integers(2**32)))
            with quiet_log():
                algorithm.run()
                has_ended = True
        except OPENTURNS_ERRORS as error:
            if "Interruption" in str(error) and self._held is None:  # the stop callback gives that error too
                self._on_signal(signal.SIGINT, None)
        finally:
            _handle_ctrl_c(self._user_handler)
            ot.RandomGenerator.SetState(self._model_state)
            self._is_running = False
            # A result of OpenTURNS keeps this object alive, and must not keep every run of the call with it.
            self._callbacks.clear()
        held, self._held = self._held, None
        if held is not None:
            raise held
        return has_ended

    def _values(self, sample: Any) -> Any:
        self._take_signal()
        # After an exception, distinct failing values make a multilevel sampler end at its present level.
        return as_sample(self._guarded("values", sample, harmless=np.linspace(-1, -2, len(sample))))

    def _gradient(self, point: Any) -> Any:
        self._take_signal()
        return self._guarded("gradient", point, harmless=np.ones(self._dimension))[:, None].tolist()

    def _take_signal(self) -> None:
        if self._is_running:
            _handle_ctrl_c(self._on_signal if callable(self._user_handler) else self._user_handler)

    def _on_signal(self, number: int, frame: FrameType | None) -> None:
        """Call the user's own handler, and hold back its exception unless the model is running."""
        try:
            if callable(self._user_handler):
                self._user_handler(number, frame)
        except BaseException as stop:
            if self._is_in_callback:
                raise
            self._held = stop

    def _guarded(self, name: str, argument: Any, harmless: Array) -> Array:
        callback = self._callbacks.get(name)
        if callback is None or not self._is_running:
            raise RuntimeError("this function belongs to a finished otuq call, and makes no more runs.")
        if self._held is not None:
            return harmless
        algorithm_state = ot.RandomGenerator.GetState()
        ot.RandomGenerator.SetState(self._model_state)
        try:
            self._is_in_callback = True
            return callback(np.array(argument))
        except BaseException as stop:
            self._held = stop
            return harmless
        finally:
            self._is_in_callback = False
            self._model_state = ot.RandomGenerator.GetState()
            ot.RandomGenerator.SetState(algorithm_state)


def margin_event(function: Any, distribution: Any) -> Any:
    """The `ot.ThresholdEvent` that an `ot.Function` is at most 0, when its argument follows `distribution`."""
    return ot.ThresholdEvent(ot.CompositeRandomVector(function, ot.RandomVector(distribution)), ot.LessOrEqual(), 0.0)


def run_simulation(
    function: GuardedFunction, algorithm: Any, blocks: int, block_size: int, source: np.random.Generator
) -> Any:
    """The result of a simulation algorithm of OpenTURNS after all its draws, or None if it has failed.

    Both stopping rules are off: stopping on an estimated precision makes a 95 % interval cover 59 % of the time.
    """
    algorithm.setMaximumOuterSampling(blocks)
    algorithm.setBlockSize(block_size)
    algorithm.setMaximumCoefficientOfVariation(-1.0)
    algorithm.setMaximumStandardDeviation(-1.0)
    algorithm.setStopCallback(function.should_stop)
    return algorithm.getResult() if function.run(algorithm, source) else None


def _handle_ctrl_c(handler: Any) -> None:
    # Only the main thread may set a signal handler, and only it gets the signal.
    if handler is not None and threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGINT, handler)
