"""The user's reliability problem as a result keeps it: the model, the inputs and the event."""

from __future__ import annotations

import pickle
from typing import Any

from otuq._base.errors import InputError
from otuq._base.validation import Array
from otuq.inputs.inputs import Inputs
from otuq.inputs.transforms import StandardSpace
from otuq.models.model import Model
from otuq.reliability.events import Event, SystemEvent
from otuq.runs.outputs import OutputChoice


class Problem:
    """`event` is on the `response`: the chosen output, or the margin of a `system`.

    Pickling leaves out the model, and the inputs too if one of their laws cannot be pickled.
    """

    def __init__(
        self, model: Model, inputs: Inputs, event: Event | SystemEvent, space: StandardSpace, output: OutputChoice
    ) -> None:
        self.model: Model | None = model
        self.inputs = inputs
        self.space = space
        self.system = event if isinstance(event, SystemEvent) else None
        self.event = event if isinstance(event, Event) else Event(0.0, is_above=False)
        self.output: OutputChoice = output if self.system is None else list(self.system.modes)

    def response(self, outputs: Array) -> Array:
        """One value for each row of the chosen outputs."""
        if self.system is None:
            return outputs[..., 0]
        if outputs.shape[-1] > len(self.system.modes):
            raise InputError("each mode of a system needs one number, and one of these outputs is a series.")
        # Until a run has finished, there is a single column of NaN.
        return self.system.margin(outputs) if outputs.shape[-1] == len(self.system.modes) else outputs[..., 0]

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
