"""A plant whose course can be worked out by hand, and controllers for it."""

import numpy as np

import gridloop
from gridloop.core import Options, Signal, to_seconds
from gridloop.plants import Plant, SetPoint
from tests.support import write


class Tank(Plant):
    """d(level)/dt = inflow. The inflow is 0 on the schedule, and the valve does nothing."""

    Options = Options
    model_kind = "signals"
    signals = (Signal("level", "m"), Signal("flow", "m/s"))
    set_points = (
        SetPoint("inflow", "m/s", low=-10, high=10),
        SetPoint("valve", "", excludes=("lid",)),
        SetPoint("lid", ""),
    )

    def __init__(self, options, surroundings):
        self.level = self.inflow = self.time = 0.0

    def model_parameters(self):
        return {}

    def advance(self, tick):
        self.level += self.inflow * (to_seconds(tick) - self.time)
        self.time = to_seconds(tick)

    def observe(self):
        return np.array([self.level, self.inflow])

    def command(self, values):
        self.inflow = values.get("inflow", self.inflow)
        return {"valve": 1.0} if values.get("valve", 0) > 1 else None

    def release(self, names):
        if "inflow" in names:
            self.inflow = 0.0


def controller_file(step, inputs='["level"]', outputs='["inflow"]', setup="pass"):
    write(
        "control.py",
        f"""import math, os, time as clock
from gridloop import Controller

class Mine(Controller):
    inputs = {inputs}
    outputs = {outputs}

    def __init__(self, model, gain: float = 1.0):
        self.gain = gain
        {setup}

    def step(self, time, values):
        {step}
""",
    )
    return "control.py:Mine"


def scenario(kind, **control):
    return {
        "duration": 10,
        "plant": {"kind": Tank},
        "sensors": {"scada": {"kind": "scada", "rate": 1, "sigma": 0.01}},
        "estimators": {"raw": {"kind": "passthrough"}},
        "control": {"kind": kind, **control},
    }


def run(kind, overrides=None, target="inline", **control):
    return gridloop.run(scenario(kind, **control), overrides, target=target, report=False)
