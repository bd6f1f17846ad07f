"""The user's reliability problem as a result keeps it: the model, the inputs and the event."""

from __future__ import annotations

import pickle
from typing import Any

import numpy as np
from scipy import special

from otuq._base.errors import InputError
from otuq._base.validation import Array
from otuq.inputs.inputs import Inputs
from otuq.inputs.transforms import StandardSpace
from otuq.models.model import Model
from otuq.reliability.events import CutSets, Event, SystemEvent
from otuq.reliability.spherical import FURTHEST_SCORE, SphericalLaw
from otuq.runs.outputs import OutputChoice

_END_PROBABILITY = 1e-12  # a given run in a smaller tail than this is moved in to that quantile; a choice


class Problem:
    """`event` is on the `response`: the chosen output, or the margin of a `system`.

    `events` are those of the modes. A single event is one mode, and one of the `cut_sets`.

    Pickling leaves out the model, and the inputs too if one of their laws cannot be pickled.
    """

    def __init__(
        self,
        model: Model | None,
        inputs: Inputs,
        event: Event | SystemEvent,
        space: StandardSpace,
        output: OutputChoice,
    ) -> None:
        self.model = model
        self.inputs = inputs
        self.space = space
        self.system = event if isinstance(event, SystemEvent) else None
        self.event = event if isinstance(event, Event) else Event(0.0, is_above=False)
        self.events = [self.event] if self.system is None else [each for _, each in self.system.modes.values()]
        self.cut_sets: CutSets = [[0]] if self.system is None else self.system.cut_sets
        self.law = SphericalLaw(len(space.names), space.dof)
        self.output: OutputChoice = output if self.system is None else self.system.outputs

    def response(self, outputs: Array) -> Array:
        """One value for each row of the chosen outputs."""
        return outputs[..., 0] if self.system is None else self.system.margin(self.system.mode_margins(outputs))

    def physical(self, u: Array) -> Array:
        """The values of the inputs at points of standard space."""
        furthest = self.law.distance(FURTHEST_SCORE)
        return np.nan_to_num(self.space.from_standard(np.clip(u, -furthest, furthest)))

    def standard(self, x: Array) -> Array:
        """The points of standard space nearest to runs, which may lie at the very ends of the laws, or outside."""
        if len(x):
            ends = [[law.ppf(_END_PROBABILITY), law.isf(_END_PROBABILITY)] for law in self.inputs.laws.values()]
            x = np.clip(x, *np.transpose(ends))
        furthest = -special.ndtri(_END_PROBABILITY)
        return np.asarray(np.clip(self.space.to_standard(x), -furthest, furthest))

    def named(self, point: Array) -> dict[str, float]:
        """The values of the inputs at one point, by name."""
        return dict(zip(self.inputs.names, self.physical(point).tolist(), strict=True))

    def live_model(self) -> Model:
        """The model. It raises if pickling has dropped it."""
        if self.model is None:
            raise InputError("a result that has been pickled no longer has its model, so it cannot make new runs.")
        return self.model

    def evaluate(self, x: Array, model: Model | None = None) -> Array:
        """The response at rows of all the inputs, from new runs of the problem's model or of this one."""
        model = model or self.live_model()
        with model.running(self.inputs, seed=0, output=self.output, scalar=self.system is None) as runner:
            return self.response(runner.run(x))

    def __getstate__(self) -> dict[str, Any]:
        state = vars(self) | {"model": None}
        try:
            pickle.dumps(self.inputs)
        except (pickle.PicklingError, AttributeError, TypeError):
            del state["inputs"], state["space"]
        return state


class Transient:
    """Holds an object that cannot be pickled with a result. After pickling, `value` is None."""

    def __init__(self, value: Any = None) -> None:
        self.value = value

    def __reduce__(self) -> tuple[type[Transient], tuple[()]]:
        return Transient, ()
