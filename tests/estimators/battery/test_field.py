"""The two trackers with a wrong model and real instruments, in short runs."""

from dataclasses import replace

import numpy as np
import pytest

import gridloop
from benchmarks.field import figures_of
from benchmarks.ieee33_field import CHANGES, IMPROVED_ALONE, WRONG_EFFICIENCY
from benchmarks.measured_cell import figures_of as cell_figures
from benchmarks.support import estimator_of, noisy_frames
from tests.support import reference

REVERSING = {"kind": "steps", "times": [0, 20], "values": [400, -300]}


@pytest.fixture
def improved(quick):
    """Runs `improved` alone."""

    def run(overrides, scenario="ieee33/field"):
        others = {"estimators.tuned.enabled": False} if scenario == "ieee33/field" else {}
        return quick(IMPROVED_ALONE | others | overrides, scenario)

    return run


def named(run, column, since=0.0, until=np.inf):
    """Return the share of the steps in which each channel or parameter is named."""
    steps = run.steps("improved")
    steps = steps[steps["time"].between(since, until)]
    return (steps[column].explode().value_counts() / len(steps)).to_dict()


@pytest.mark.parametrize(
    ("changes", "diagnostic"),
    [
        ({}, None),
        ({"mismatch.scale": 2}, "error_scale"),
        ({"sensors.batteries.stated_scale": 0.5}, "noise_scale"),
    ],
)
def test_field_conditions_leave_it_honest_and_quiet(improved, changes, diagnostic):
    run = improved({"duration": 70, "warmup": 20} | changes)
    figures = figures_of(run, "improved")
    assert figures["rmse / raw"] < 0.9
    assert figures["within 3 sigma"] > 0.95
    assert 0.4 < figures["mean NEES"] < 2
    assert figures["false alarms"] <= 0.02
    if diagnostic:
        assert 1.4 < run.steps("improved")[diagnostic].iloc[-1] < 2.8


@pytest.mark.parametrize("change", CHANGES)
def test_an_error_within_its_tolerance_is_learned_without_an_alarm(improved, change):
    run = improved(CHANGES[change] | {"duration": 60}, "ieee33/noise")
    figures = figures_of(run, "improved")
    assert max(run.summary["estimators"]["improved"]["rmse_ratio"].values()) < 1
    assert figures["within 3 sigma"] > 0.97
    assert figures["false alarms"] == 0


def test_an_efficiency_without_a_tolerance_is_named_and_corrected(improved):
    run = improved(WRONG_EFFICIENCY, "ieee33/noise")
    assert named(run, "wrong_parameters", since=3) == {"batteries.alpha.ac_efficiency": 1}
    assert named(run, "suspects", since=3) == {}
    assert run.figure("improved.rmse_ratio.bess.alpha.i") < 1


def test_a_reversal_tells_the_dc_efficiency_from_the_current_meter(improved):
    wrong = {"model.batteries.alpha.dc_efficiency": 0.9, "plant.batteries.alpha.current": REVERSING}
    run = improved(wrong | {"warmup": 23}, "ieee33/noise")
    assert named(run, "suspects", until=19) == {"bess.alpha.i": 1}
    assert named(run, "suspects", since=23) == {}
    assert named(run, "wrong_parameters", since=23) == {"batteries.alpha.dc_efficiency": 1}
    assert run.figure("improved.max.bess.alpha.i") < 1


def test_a_current_meter_that_is_mended_is_trusted_again(improved):
    fault = {"channels": "bess.alpha.i", "kind": "gain", "factor": 1.05, "end": 15}
    run = improved({"faults": [fault]}, "ieee33/noise")
    assert named(run, "suspects", until=14) == {"bess.alpha.i": 1}
    assert named(run, "suspects", since=18) == {}
    assert run.steps("improved")["current_gain.alpha"].iloc[-1] == pytest.approx(1, abs=1e-3)


def test_a_drifting_voltmeter_is_named_and_no_line(improved):
    fault = {"channels": "bus.1.vm", "kind": "drift", "size": 1e-4, "start": 50}
    run = improved({"duration": 100, "faults": [fault]})
    assert named(run, "suspects", since=85)["bus.1.vm"] > 0.9
    assert named(run, "wrong_parameters") == {}


@pytest.mark.parametrize(("channel", "factor"), [("bess.alpha.v", 1.02), ("bess.alpha.duty", 1.06)])
def test_an_idle_batterys_model_settles_which_of_two_meters_is_bad(improved, channel, factor):
    fault = {"channels": channel, "kind": "gain", "factor": factor, "start": 15}
    run = improved({"plant.batteries.alpha.current": 0, "faults": [fault]}, "ieee33/noise")
    assert named(run, "suspects", since=17) == {channel: 1}
    assert run.figure("improved.max.bess.alpha.soc") < 0.01


@pytest.mark.parametrize(("factor", "expected"), [(0.2, {"batteries.alpha.r0": 1}), (1.3, {})])
def test_only_a_grossly_wrong_resistance_is_named(improved, factor, expected):
    overrides = {
        "duration": 150,
        "estimators.improved": {"kind": "battery-tracker", "sensors": ["batteries"]},
        "sensors.grid.enabled": False,
        "plant.batteries.alpha.current": REVERSING | {"times": [0, 5], "period": 10},
        "model.batteries.alpha.r0": factor * 0.00436635,
        "mismatch": {"parameters": {"batteries.*.r0": 0.1}, "scale": 0},
    }
    assert named(improved(overrides, "ieee33/noise"), "wrong_parameters", since=100) == expected


def test_a_voltmeters_stated_error_is_not_taken_for_a_change_of_the_soc(improved):
    overrides = {
        "duration": 100,
        "estimators.improved": {"kind": "battery-tracker", "sensors": ["batteries"]},
        "sensors.grid.enabled": False,
        "plant.batteries.alpha.current": 0,
        "sensors.batteries.ratio_sigma": 0.003,
        "mismatch": {"parameters": {"batteries.*.soc": 0.05}, "scale": 0},
        "faults": [{"channels": "bess.alpha.v", "kind": "gain", "factor": 0.995}],
    }
    run = improved(overrides, "ieee33/noise")
    assert run.figure("improved.consistency.within_3_sigma.bess.alpha.soc") == 1
    assert run.figure("improved.max.bess.alpha.soc") < 0.08


def test_absurd_readings_leave_no_trace():
    scenario = gridloop.load("ieee33/field")
    estimator = estimator_of(scenario, "improved")
    frames, truth = noisy_frames(scenario, "improved", 30)
    random = np.random.default_rng(0)
    for frame in frames:
        values = frame.values.copy()
        if 3 < frame.time < 20:
            spoiled = random.integers(len(values) - 30, len(values), 2)
            values[spoiled] = random.choice([np.nan, np.inf, 0, -1e6, 1e30, 1e300], 2)
        estimate = estimator.step(replace(frame, values=values))
    errors = estimate.values - np.array([truth[name][-1] for name in estimator.outputs])
    assert (np.abs(errors) < 5 * estimate.sigma + 1e-6).all()
    assert not (estimate.suspects or estimate.wrong_parameters or estimate.model_alarm)


@pytest.mark.parametrize("factors", [(1.2, 1.2, 1.2), (1.6, 0.6, 1.6)])
def test_wrong_resistances_do_not_make_the_measured_cells_soc_jump(factors):
    recording = reference("battery/a123_udds_25c.csv")
    figures = cell_figures(recording, factors, overrides={"duration": 900})
    assert figures["largest after 60 s"] < 0.02
    assert figures["within 3 sigma"] == 1


def test_a_reversal_that_reveals_an_error_within_tolerance_locks_no_meter_out(improved):
    overrides = {
        "duration": 50,
        "plant.batteries.alpha.current": REVERSING,
        "sensors.batteries.ratio_sigma": {"bess.*.i": 0.005},
        "mismatch": {"parameters": {"batteries.*.dc_efficiency": 0.02}, "scale": 0},
        "faults": [
            {"channels": "bess.alpha.i", "kind": "gain", "factor": 1.014},
            {"channels": "bess.alpha.i", "kind": "gain", "factor": 1.2, "start": 20, "end": 23},
        ],
    }
    assert named(improved(overrides, "ieee33/noise"), "suspects", since=27) == {}
