"""The model, the estimator and the controller. They run on the target, which may be a board.

A board gets neither `gridloop.plants`, `gridloop.sensors` nor simpy, so this module must not import
them, or `simulation`.
"""

from collections.abc import Sequence

import numpy as np

from gridloop import Channel, Controller, Estimate, Estimator, Frame, Model, OptionError
from gridloop.core import Floats, Options, Positive


class CableParameters(Options):
    """What the operator knows of the cable."""

    cold_drop: Positive = 1000.0
    """The voltage drop at 20 C, in mV."""
    alpha: Positive = 0.00393
    """The temperature coefficient of the resistance, in 1/K."""


class CableModel(Model):
    """A cable whose temperature T, in C, is the only state.

    temperature = T
    drop        = cold_drop (1 + alpha (T - 20))
    """

    Parameters = CableParameters
    states = ("temperature",)
    outputs = ("temperature", "drop")

    def __init__(self, parameters: CableParameters, channels: Sequence[Channel]) -> None:
        super().__init__(parameters, channels)
        for channel in channels:
            if channel.signal not in self.outputs:
                raise OptionError((), f"the cable's model has no equation for '{channel.signal}'")
        self._rows = [self.outputs.index(channel.signal) for channel in channels]

    def initial_state(self, frame: Frame | None = None) -> Floats:
        return np.array([20.0])

    def evaluate(self, state: Floats, frame: Frame) -> Floats:
        (temperature,) = state
        drop = self.parameters.cold_drop * (1 + self.parameters.alpha * (temperature - 20))
        return np.array([temperature, drop])

    def measure(self, state: Floats, frame: Frame) -> Floats:
        return self.evaluate(state, frame)[self._rows]

    def jacobian(self, state: Floats, frame: Frame) -> Floats:
        slope = self.parameters.cold_drop * self.parameters.alpha
        return np.array([[1.0], [slope]])[self._rows]

    def unobservable(self) -> list[str]:
        """Return the states that these channels leave undetermined. Either one determines T."""
        return []


class CableWls(Estimator):
    """Weighted least squares on each frame. The model is linear, so one step is enough."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self.outputs = model.outputs

    def step(self, frame: Frame) -> Estimate:
        model = self._model
        arrived = np.isfinite(frame.values)
        if not arrived.any():
            return Estimate(status="unobservable", message="no measurement arrived")
        state = model.initial_state(frame)
        residual = (frame.values - model.measure(state, frame)) / model.sigma
        design = model.jacobian(state, frame) / model.sigma[:, None]
        change, *_ = np.linalg.lstsq(design[arrived], residual[arrived], rcond=None)
        return Estimate(model.evaluate(state + change, frame))


class Derating(Controller):
    """Lowers the current in proportion as the temperature nears a limit."""

    inputs = ("temperature",)
    outputs = ("current",)

    def __init__(self, model: Model, limit: float = 50.0, margin: Positive = 10.0) -> None:
        """The options are:

        - `limit`: the temperature at which the current is 0, in C.
        - `margin`: how far below it the full current may flow, in K.
        """
        self._limit = limit
        self._margin = margin

    def step(self, time: float, values: Floats) -> Floats:
        return np.clip((self._limit - values) / self._margin, 0.0, 1.0)
