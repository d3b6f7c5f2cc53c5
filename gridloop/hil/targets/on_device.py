"""A firmware's estimator and controller, as the agent of a serial target steps them."""

import math
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager

from gridloop.c.controller import CompiledController, ControlFailedError
from gridloop.c.wire.adapter import SerialEstimator
from gridloop.core.arrays import Floats
from gridloop.core.estimates import Estimate, Estimator
from gridloop.core.frames import Frame
from gridloop.models.base import Model


@contextmanager
def _reporting_resets(
    adapter: SerialEstimator, news: deque[tuple[float, str]], time: float
) -> Iterator[None]:
    resets = adapter.counts.resets
    try:
        yield
    finally:
        if adapter.counts.resets > resets:
            state = "its state and its controller's" if adapter.control_welcome else "its state"
            news.append((time, f"lost {state} at {time:g} s, since its device was reset."))


class EstimatorOnDevice(Estimator):
    """Hands an adapter that has made its handshake to an agent, and reports the device's resets."""

    def __init__(
        self, model: Model, adapter: SerialEstimator, news: deque[tuple[float, str]]
    ) -> None:
        self._adapter = adapter
        self._news = news
        self.outputs = adapter.outputs
        self.detects = adapter.detects

    def step(self, frame: Frame) -> Estimate:
        with _reporting_resets(self._adapter, self._news, frame.time):
            return self._adapter.step(frame)


class ControllerOnDevice(CompiledController):
    """The same for the controller in that firmware."""

    def __init__(
        self, model: Model, adapter: SerialEstimator, news: deque[tuple[float, str]], is_timed: bool
    ) -> None:
        assert adapter.control_welcome is not None
        self._adapter = adapter
        self._news = news
        self._is_timed = is_timed
        self.inputs = adapter.control_welcome.inputs
        self.outputs = adapter.control_welcome.outputs

    def step(self, time: float, values: Floats) -> Floats | None:
        with _reporting_resets(self._adapter, self._news, time):
            command, seconds = self._adapter.control(values)
        self.compute = seconds if self._is_timed else math.nan
        if command.failure is not None:
            raise ControlFailedError(command.failure)
        return command.values
