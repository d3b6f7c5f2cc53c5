"""A plugin's plant may use the names of optional members for purposes of its own."""

import numpy as np
import pytest

import gridloop
from gridloop.core import Options, Signal
from gridloop.plants import Plant
from gridloop.testing import check_plant


class Feeder(Plant):
    Options = Options
    model_kind = "signals"
    signals = (Signal("x", "V"),)

    def __init__(self, options, surroundings):
        self.note = surroundings.note

    def model_parameters(self):
        return {}

    def advance(self, tick):
        pass

    def observe(self):
        return np.ones(1)


class WithMethods(Feeder):
    def close(self, branch): ...

    def set_points(self): ...

    def default_duration(self, unit): ...

    def sampling_warning(self): ...


class WithValues(Feeder):
    set_points = {"x": 1.0}
    close = command = release = sampling_warning = default_duration = 2.0


class WithBreaker(Feeder):
    set_points = np.ones(2)

    def close(self):
        self.note(0.0, "The breaker closes.")
        raise ValueError("it is closed already")


def scenario(kind):
    return {
        "target": "inline",
        "plant": {"kind": kind},
        "sensors": {"scada": {"kind": "scada", "rate": 0.1}},
        "estimators": {"raw": {"kind": "passthrough"}},
    }


@pytest.mark.parametrize("kind", [WithMethods, WithValues])
def test_they_are_left_alone(kind):
    assert gridloop.run(scenario(kind), report=False).summary["status"] == "passed"
    check_plant(scenario(kind))
    with pytest.raises(gridloop.InputError, match="a list of `SetPoint`"):
        gridloop.load(scenario(kind), {"control.kind": "pi"})


def test_what_happens_in_close_does_not_change_the_run():
    with pytest.warns(RuntimeWarning, match="closed already"):
        run = gridloop.run(scenario(WithBreaker), report=False)
    assert run.summary["status"] == "passed"
    assert "plant" not in set(run.journal["source"])
