"""The figures of objectives, against closed forms."""

import math
from typing import ClassVar

import numpy as np
import pytest

import gridloop
from gridloop import InputError
from gridloop.core import Options, Signal, to_seconds
from gridloop.plants import Event, Plant
from tests.support import write


def plant_of(course, angle=False):
    """Return a plant whose signals x and y are `course(time, time of the last event)`."""

    class Given(Plant):
        Options = Options
        actions: ClassVar = {"kick": Event}
        model_kind = "signals"
        signals = (Signal("x", "V", angle=angle), Signal("y", "V"), Signal("z", "A"))

        def __init__(self, options, surroundings):
            self.time = 0.0
            self.kicked = -math.inf

        def model_parameters(self):
            return {}

        def advance(self, tick):
            self.time = to_seconds(tick)

        def observe(self):
            return np.append(np.broadcast_to(course(self.time, self.kicked), 2), 0.0)

        def apply(self, event):
            self.kicked = event.at

    return Given


def scenario(course, kicks=(), angle=False, **objective):
    return {
        "duration": 10,
        "record": ["z"],
        "plant": {"kind": plant_of(course, angle)},
        "events": [{"at": at, "action": "kick"} for at in kicks],
        "sensors": {"scada": {"kind": "scada", "signals": "z", "rate": 0.2}},
        "estimators": {"raw": {"kind": "passthrough"}},
        "objectives": {"v": {"signals": "x", "band": [-0.1, 0.1], "rate": 100} | objective},
    }


def run(source, overrides=None):
    return gridloop.run(source, overrides, target="inline", report=False)


def scores(source, overrides=None):
    return run(source, overrides).summary["control"]["objectives"]["v"]


def decay(time, kicked):
    return math.exp(-(time - kicked) / 0.5)


SETTLING = 0.5 * math.log(10)


def test_a_decay_between_slow_frames_has_its_closed_form_whatever_the_sensors():
    source = scenario(decay, kicks=[1], rate=None)
    found = scores(source)
    assert found["rate"] == 200
    assert found["rms"] == pytest.approx(math.sqrt(0.25 / 10), rel=1e-4)
    assert found["time_outside"] == pytest.approx(SETTLING, abs=0.0025)
    assert found["share_outside"] == pytest.approx(SETTLING / 10, abs=0.00025)
    assert found["settling_time"] == found["time_outside"]
    assert found["worst_excursion"] == pytest.approx(0.9, abs=0.005)
    faster = {"sensors.fast": {"kind": "scada", "signals": "x", "rate": 7}}
    assert scores(source, faster) == found


def test_time_outside_is_that_of_any_signal_and_leaves_out_the_warm_up():
    def pulses(time, _):
        return 1.0 * (1 < time < 4), -3.0 * (3 < time < 5)

    found = scores(scenario(pulses, signals=["x", "y"]), {"warmup": 2})
    assert (found["time_outside"], found["share_outside"]) == (3, 3 / 8)
    assert found["rms"] == pytest.approx(math.sqrt((2 + 2 * 9) / 16))
    assert (found["worst_excursion"], found["lowest"], found["highest"]) == (2.9, -3, 1)
    assert found["signals"]["x"]["time_outside"] == 2
    assert found["signals"]["x"]["rms"] == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("kicks", "objective", "longest", "median"),
    [
        ([], {}, 0, 0),
        ([1, 4], {}, SETTLING, SETTLING),
        ([1, 1.5, 6], {}, 0.5 + SETTLING, SETTLING),  # the first runs on through the second
        ([1, 4, 9.5], {}, None, SETTLING),
        ([1], {"tolerance": 0.01}, 2 * SETTLING, 2 * SETTLING),
        ([1], {"dwell": 8.0}, None, None),
        ([1, 4], {"disturbances": 1.0}, 3 + SETTLING, 3 + SETTLING),
    ],
)
def test_settling_is_counted_from_each_disturbance(kicks, objective, longest, median):
    found = scores(scenario(decay, kicks, **objective))
    assert found["settling_time"] == pytest.approx(longest, abs=0.005)
    assert found["median_settling_time"] == pytest.approx(median, abs=0.005)
    assert found["unsettled"] == (longest is None)


def test_an_oscillation_that_ends_within_the_band_has_not_settled():
    source = scenario(lambda time, _: math.sin(math.pi * time))
    result = run(source, {"expect": {"control.objectives.v.settling_time": {"max": 1e9}}})
    assert result.status == "failed"
    assert result.figure("control.objectives.v.rms") == pytest.approx(math.sqrt(0.5))
    assert "not settled" in result._repr_html_()
    assert "control.objectives.v.settling_time" in (result.path / "junit.xml").read_text()


def test_a_disturbance_does_not_settle_an_oscillation_that_happens_to_be_within_the_band():
    found = scores(scenario(lambda time, _: math.sin(math.pi * time), kicks=[4.98, 5.02, 9.98]))
    assert found["settling_time"] is None and found["unsettled"] == 2


def test_a_disturbance_without_effect_does_not_lengthen_the_settling_before_it():
    found = scores(scenario(decay, kicks=[1], disturbances=[1.0, 2.2]))
    assert found["settling_time"] == pytest.approx(SETTLING, abs=0.005)


def test_the_microgrids_random_steps_are_disturbances():
    result = run(
        scenario(None, signals="bus.3.v", band=[0, 200])
        | {"plant": {"kind": "microgrid", "steps": {"every": 0.1}}, "record": ["bus.3.v"]},
        {"duration": 0.5, "sensors.scada.signals": "bus.3.v"},
    )
    assert result.figure("control.objectives.v.disturbances") == len(result.journal) > 2


def test_a_run_that_diverges_has_no_figures():
    result = run(scenario(lambda time, _: math.nan if time > 6 else 0.0))
    found = result.summary["control"]["objectives"]["v"]
    assert result.status == "aborted" and found["coverage"] == 0.6
    assert set(found["signals"]["x"].values()) == {None}
    assert found["share_outside"] is None and found["settling_time"] is None


def test_an_angle_is_wrapped_around_its_reference():
    found = scores(scenario(lambda *_: -3.1, angle=True, reference=3.1, band=[3.0, 3.3]))
    assert found["rms"] == pytest.approx(2 * math.pi - 6.2) and found["time_outside"] == 0


def test_an_excursion_between_the_instants_is_told_of_if_a_sensor_saw_it():
    result = run(scenario(lambda time, _: float(abs(time - 5) < 0.1), rate=1))
    assert result.figure("control.objectives.v.time_outside") == 0
    assert "missed an excursion of 0.9 V" in result.summary["warnings"][0]


def test_an_oscillation_that_is_zero_at_every_instant_is_told_of_without_a_band():
    source = scenario(lambda time, _: math.cos(math.pi * time), band=None, reference=0, rate=1)
    result = run(source, {"sensors.scada.rate": 1})
    assert result.figure("control.objectives.v.rms") < 1e-9
    assert "missed a deviation with an rms of" in result.summary["warnings"][0]


def test_a_de_energised_bus_is_outside_even_if_its_angle_is_not():
    result = run(
        scenario(None, signals="bus.18.va", band=[-1, 1], rate=1)
        | {
            "plant": {"kind": "ieee33"},
            "record": ["bus.2.vm"],
            "events": [{"at": 6, "action": "trip", "element": "17-18"}],
        },
        {"sensors.scada.signals": "bus.2.vm"},
    )
    assert result.figure("control.objectives.v.time_outside") == 4


def test_the_gaps_of_a_recording_count_as_neither_inside_nor_outside():
    values = [0, 0, 1, "", "", 0, 0, 0, 1, 0]
    write("a.csv", "time,x,z\n" + "".join(f"{t},{x},0\n" for t, x in enumerate(values)))
    source = scenario(None, rate=None) | {"plant": {"kind": "recording", "file": "a.csv"}}
    del source["duration"]
    result = run(source)
    found = result.summary["control"]["objectives"]["v"]
    assert [found["coverage"], found["share_outside"]] == pytest.approx([0.8, 0.25], abs=1e-3)
    assert any("gaps" in text for text in result.summary["warnings"])


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"objectives.v.signals": "*"}, "cannot share a reference"),
        ({"objectives.v.signals": "w"}, "matches no signal"),
        ({"objectives.v.band": [1, 0]}, "not below"),
        ({"objectives.v.reference": 1.0}, "does not hold the reference"),
        ({"objectives.v.rate": 1e6, "duration": 100}, "the limit is"),
        ({"objectives.w.signals": "x"}, "give `reference`, `band` or both"),
        ({"expect.control.objectives.v.rmse.max": 1}, "objectives.v.rms"),
        ({"expect.control.objectives.w.rms.max": 1}, r"no table \[objectives.w\]"),
        ({"expect.control.set_points.lost.max": 1}, r"needs a table \[control\]"),
        ({"estimators.control.kind": "passthrough"}, "Give the estimator another"),
    ],
)
def test_mistakes_are_found_before_the_run(overrides, message):
    with pytest.raises(InputError, match=message):
        gridloop.load(scenario(decay), overrides, target="inline")


def test_without_objectives_an_estimator_may_be_called_control():
    overrides = {
        "objectives.v.enabled": False,
        "estimators.control.kind": "passthrough",
        "expect": {"control.coverage": {"min": 1}},
    }
    result = run(scenario(decay), overrides)
    assert result.passed and result.checked and "control" not in result.summary
    assert result.figure("control.steps") == 2 and result.commands.empty
