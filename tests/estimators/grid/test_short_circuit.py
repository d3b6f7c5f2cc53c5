"""`wls` and `lav` tell the low voltages of a short circuit from those of a dead meter."""

from dataclasses import replace

import numpy as np
import pytest

import gridloop
from gridloop.estimators import Lav, Wls


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    fault = {"at": 0.0, "action": "fault", "element": "4032", "x": 0.001, "length": 1.0}
    overrides = {"duration": 0.3, "warmup": 0, "events": [fault]}
    overrides |= {f"estimators.{name}.enabled": False for name in ("paper", "improved")}
    out = tmp_path_factory.mktemp("fault")
    return gridloop.run("nordic/steady", overrides, target="inline", report=False, out=out)


@pytest.mark.parametrize("kind", [Wls, Lav])
def test_a_short_circuit_is_no_bad_data(run, kind):
    assert run.truth["bus.4032.vm"].iloc[-1] < 0.1
    estimator = kind(run.model("wls"))
    for frame in run.frames("wls"):
        estimate = estimator.step(frame)
        assert estimate.values is not None
        assert not (estimate.alarm or estimate.model_alarm or estimate.suspects)


def test_a_dead_meter_is_named_during_a_short_circuit(run):
    model = run.model("wls")
    dead = [channel.signal for channel in model.channels].index("bus.4011.vm")
    *_, frame = run.frames("wls")
    values = np.where(np.arange(len(frame.values)) == dead, 0.0, frame.values)
    assert list(Wls(model).step(replace(frame, values=values)).suspects) == [dead]
