"""Centralised secondary control of a DC microgrid.

Under droop control, a converter's voltage falls with its current: v = vref - droop i. One PI loop
on the mean of the bus voltages moves every converter's vref by the same amount:

    e = reference - mean(v)
    vref = its initial value + kp e + ki (the integral of e)

This restores the mean voltage, and leaves the converters' shares of the load as the droop sets
them. `gridloop.controllers.pi` has the discrete equations and the anti-windup.
"""

from typing import Annotated

from pydantic import Field, FiniteFloat

from gridloop.controllers.pi import PiController, SomeNames, expand_inputs
from gridloop.core.arrays import Floats
from gridloop.core.control import Controller
from gridloop.models.base import Model
from gridloop.models.microgrid import VOLTS

Gain = Annotated[FiniteFloat, Field(ge=0)]


class SecondaryControl(Controller):
    """Restores the mean voltage of a DC microgrid, by shifting all its droop lines together."""

    def __init__(
        self,
        model: Model,
        *,
        reference: FiniteFloat = VOLTS,
        kp: Gain = 0.0,
        ki: Gain = 5.0,
        inputs: SomeNames = ["bus.*.v"],  # noqa: B006
        outputs: SomeNames = ["converter.*.vref"],  # noqa: B006
    ) -> None:
        """The options are:

        - `reference`: the mean voltage to hold, in volts.
        - `kp`: the proportional gain, in V/V.
        - `ki`: the integral gain, per second.
        - `inputs`: the names or patterns of the voltages whose mean is controlled.
        - `outputs`: the names or patterns of the set-points that move.
        """
        self.inputs = expand_inputs(inputs, model)
        self._pi = PiController(
            model, inputs=["mean"], outputs=outputs, reference=reference, kp=kp, ki=ki
        )
        self.outputs = self._pi.outputs

    def step(self, time: float, values: Floats) -> Floats:
        return self._pi.step(time, values.mean(keepdims=True))
