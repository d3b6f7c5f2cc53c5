"""The controller of voltage_control.c, in Python."""

from gridloop import Controller, Model
from gridloop.core.arrays import Floats


class VoltageControl(Controller):
    """Shifts all converters' set-points by the integral of one bus voltage's error."""

    inputs = ("bus.4.v",)
    outputs = tuple(f"converter.{bus}.vref" for bus in range(1, 6))

    def __init__(self, model: Model, gain: float = 10.0, reference: float = 110.0) -> None:
        self.set_points = [model.set_points[name] for name in self.outputs]
        self.gain = gain  # 1/s
        self.reference = reference  # V
        self.shift = 0.0  # V
        self.last_time: float | None = None

    def step(self, time: float, values: Floats) -> list[float]:
        dt = 0.0 if self.last_time is None else time - self.last_time
        self.last_time = time
        self.shift += self.gain * dt * (self.reference - values[0])
        for set_point in self.set_points:
            self.shift = max(self.shift, set_point.low - set_point.initial)
            self.shift = min(self.shift, set_point.high - set_point.initial)
        return [set_point.initial + self.shift for set_point in self.set_points]
