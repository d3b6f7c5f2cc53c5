"""Every plant that is built is closed once, however its use ends."""

import numpy as np
import pytest

import gridloop
from gridloop.core.errors import InputError
from gridloop.core.options import Options
from gridloop.core.signals import Signal
from gridloop.plants.base import Plant
from gridloop.testing import check_plant

closings = []
"""How often each plant was closed."""


class Counted(Plant):
    class Options(Options):
        fails_in: str = ""
        interrupts: bool = False

    model_kind = "signals"
    signals = (Signal("x", "V"),)

    def __init__(self, options, surroundings):
        self.options = options
        self.number = len(closings)
        closings.append(0)

    def fail_if(self, place):
        if self.options.fails_in == place:
            raise KeyboardInterrupt if self.options.interrupts else ValueError(place)

    def foresee_events(self, events):
        self.fail_if("foresee_events")

    def model_parameters(self):
        self.fail_if("model_parameters")
        return {}

    def advance(self, tick):
        self.fail_if("advance")

    def observe(self):
        self.fail_if("observe")
        return np.ones(1)

    def close(self):
        closings[self.number] += 1


@pytest.fixture(autouse=True)
def each_is_closed_once():
    closings.clear()
    yield
    assert set(closings) == {1}


def scenario(**options):
    return {
        "duration": 3.0,
        "target": "inline",
        "plant": {"kind": Counted, **options},
        "estimators": {"raw": {"kind": "passthrough"}},
    }


def test_after_a_run_a_check_and_the_contract():
    assert gridloop.run(scenario(), report=False).summary["status"] == "passed"
    gridloop.check(scenario())
    check_plant(scenario())


@pytest.mark.parametrize("place", ["foresee_events", "observe", "model_parameters"])
def test_after_a_scenario_was_refused(place):
    with pytest.raises(InputError, match=place):
        gridloop.load(scenario(fails_in=place))


def test_after_a_run_that_broke():
    assert gridloop.run(scenario(fails_in="advance"), report=False).summary["status"] == "aborted"


@pytest.mark.parametrize("place", ["foresee_events", "advance"])
def test_after_ctrl_c(place):
    with pytest.raises(KeyboardInterrupt):
        gridloop.run(scenario(fails_in=place, interrupts=True), report=False)
