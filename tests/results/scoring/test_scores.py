"""The scores, against closed forms, plain computations and scripted estimators."""

import json
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

import gridloop
from gridloop.core.paths import flatten
from gridloop.results.scoring.expectations import known_figures
from tests.support import ONLY_RAW, estimator_file


def test_errors_match_a_plain_computation_from_the_files(quick):
    run = quick({"duration": 45}, "wtg/gross-errors")
    truth, raw, estimates, sigmas = (
        pd.read_parquet(run.path / f"{name}.parquet").query("time >= 5").set_index("time")
        for name in ("truth", "measurements", "estimates/paper", "sigmas/paper")
    )
    scores = run.summary["estimators"]["paper"]
    for table, figures in ((estimates, scores), (raw, scores["raw"])):
        error = (table - truth)[estimates.columns]
        assert figures["rmse"] == pytest.approx(((error**2).mean() ** 0.5).to_dict())
        assert figures["mae"] == pytest.approx(error.abs().mean().to_dict())
        assert figures["bias"] == pytest.approx(error.mean().to_dict())
        assert figures["max"] == pytest.approx(error.abs().max().to_dict())
    error = estimates - truth
    assert scores["groups"]["mechanical"]["rmse"] == pytest.approx(
        np.sqrt((error[["wind_speed", "pitch", "rotor_speed"]] ** 2).to_numpy().mean())
    )
    assert scores["consistency"]["nees"]["p"] == pytest.approx(
        ((error["p"] / sigmas["p"]) ** 2).mean()
    )
    assert scores["traffic"]["bytes"] == 45 * (16 + 11 * 4)


def test_gaussian_noise_scores_its_closed_forms(quick):
    scores = quick(ONLY_RAW | {"sensors.scada.rate": 200}).summary["estimators"]["raw"]
    assert (scores["rmse"]["q"], scores["mae"]["q"]) == pytest.approx(
        (0.01, 0.01 * np.sqrt(2 / np.pi)), rel=0.03
    )
    assert scores["consistency"]["nees"]["q"] == pytest.approx(1, abs=0.06)
    assert scores["consistency"]["within_3_sigma"]["q"] == pytest.approx(0.9973, abs=0.002)
    assert scores["rmse_ratio"]["q"] == 1


def test_angle_errors_are_wrapped(quick):
    run = quick(estimator_file("frame.values[9] += 4 * np.pi + 0.1"))
    assert run.figure("mine.bias.u_phase") == pytest.approx(0.1, abs=1e-6)


def test_a_group_is_scored_only_when_it_is_estimated_whole(quick):
    run = quick(ONLY_RAW | {"sensors.scada.signals": ["wind_speed", "pitch", "rotor_speed", "q"]})
    assert list(run.summary["estimators"]["raw"]["groups"]) == ["mechanical"]


def test_two_sensors_of_one_signal_are_scored_apart(quick):
    run = quick(ONLY_RAW | {"sensors.poor": {"kind": "scada", "signals": "p", "sigma": 1.0}})
    assert run.figure("raw.rmse.scada:p") < 0.02 < 0.5 < run.figure("raw.rmse.poor:p")


def test_detection_against_a_scripted_detector(quick):
    step = """
    said = {6: ['q'], 12: ['p'], 13: ['p', 'q'], 14: ['p'], 20: ['q']}
    if frame.time in (7, 25): raise ValueError
    return Estimate(frame.values, suspects=said.get(frame.time, []))
    """
    faults = [
        {"channels": "p", "kind": "offset", "size": 1, "start": 10, "end": 15},
        {"channels": "i_rms", "kind": "offset", "size": 1, "at": [2, 20, 25]},
        {"channels": "pitch", "kind": "missing", "at": 17},
    ]
    run = quick(estimator_file(step) | {"faults": faults})
    found = run.summary["estimators"]["mine"]["detection"]
    assert found["faulty_steps"] == 7
    assert (found["detection_rate"], found["identification_rate"]) == (4 / 7, 2 / 7)
    assert (found["sound_steps"], found["false_alarms"]) == (17, 1)
    assert found["false_alarm_rate"] == 1 / 17
    assert (found["episodes"], found["episodes_detected"]) == (3, 2)
    assert (found["delay"]["mean"], found["delay"]["max"]) == (1, 2)
    assert found["channels"]["i_rms"] == {
        "faulty_steps": 2,
        "detection_rate": 0.5,
        "identification_rate": 0,
        "false_flag_rate": 0,
    }


def test_a_fault_counts_in_the_frame_that_it_reaches(quick):
    link = {"kind": "delay", "mean": 0.8, "outages": [{"start": 20, "end": 21}]}
    overrides = {"sensors.scada.link": "wan", "links.wan": link}
    overrides["faults"] = [{"channels": "p", "kind": "offset", "size": 1, "at": [10, 20]}]
    run = quick(
        estimator_file("return Estimate(frame.values, alarm=frame.values[3] > 1)") | overrides
    )
    found = run.summary["estimators"]["mine"]["detection"]
    assert (found["faulty_steps"], found["detection_rate"], found["false_alarms"]) == (1, 1, 0)
    assert found["delay"]["max"] == 1


def test_a_late_estimate_counts_from_the_step_that_has_it(quick):
    run = quick(ONLY_RAW)
    steps = pd.read_parquet(run.path / "steps/raw.parquet")
    # With this latency, an estimate arrives by the deadline of the step after next.
    steps.loc[10:, ["status", "latency"]] = ["late", 2.5]
    steps.to_parquet(run.path / "steps/raw.parquet")
    held = run.measurements["pitch"].iloc[[*range(10), 9, 9, *range(10, 28)]].to_numpy()
    expected = np.abs(held - run.truth["pitch"])[5:].mean()
    assert gridloop.report(run.path).figure("raw.mae.pitch") == pytest.approx(expected)


def test_expectations_decide_the_verdict_and_reach_junit(quick):
    expect = {
        "raw.coverage": {"min": 1},
        "raw.rmse.p": {"max": 1e-3},
        "raw.detection.detection_rate": {"min": 0},
    }
    run = quick(ONLY_RAW | {"expect": expect})
    assert run.status == "failed"
    assert [verdict["passed"] for verdict in run.summary["expectations"]] == [True, False, False]
    suite = ElementTree.parse(run.path / "junit.xml").find("testsuite")
    assert (suite.get("tests"), suite.get("failures"), suite.get("errors")) == ("4", "2", "0")
    assert json.loads((run.path / "summary.json").read_text()) == run.summary


def test_the_figures_that_a_scenario_may_expect_are_those_of_a_summary(quick):
    faults = {"faults": [{"channels": "*", "kind": "offset", "size": 1, "at": 9}]}
    scenario = gridloop.load("wtg/noise")
    scores = quick(ONLY_RAW | faults).summary["estimators"]["raw"]
    figures = {path for path in flatten(scores) if not path.startswith("host.")}
    known = set(known_figures(scenario.signals, scenario.channels))
    # tests/c/test_qemu.py checks those that only a microcontroller has.
    of_chips = {path for path in known if path.startswith(("instructions.", "memory.", "serial."))}
    units = {"group_units.electrical", "group_units.mechanical"}
    assert figures - {"kind", "target", *units} == known - of_chips


def test_detection_delay_runs_from_the_episode_that_a_frame_holds(quick):
    overrides = {"sensors.scada.link": "wan", "links.wan": {"kind": "delay", "mean": 2}}
    offset = {"channels": "p", "kind": "offset", "size": 1}
    # The first episode begins in the warm-up.
    overrides["faults"] = [offset | {"end": 8}, offset | {"at": [11, 13, 15]}]
    run = quick(
        estimator_file("return Estimate(frame.values, alarm=frame.values[3] > 1)") | overrides
    )
    found = run.summary["estimators"]["mine"]["detection"]
    assert (found["episodes"], found["delay"]["mean"], found["delay"]["max"]) == (3, 2, 2)
    assert run.figure("mine.timing.age.p50") == 2
    assert "delay (2 s) is longer than timing.wait (0.5 s)" in run.summary["warnings"][0]


def test_a_fault_that_reached_no_frame_earns_no_credit(quick):
    fault = {"channels": "p", "kind": "offset", "size": 1, "at": [5.5, 6.5]}
    run = quick(ONLY_RAW | {"sensors.scada.rate": 10, "timing.rate": 1, "faults": [fault]})
    assert run.figure("raw.rmse_ratio.p") == 1


def test_failed_steps_do_not_dilute_false_alarms(quick):
    step = """
    if frame.time < 9: return Estimate(frame.values, alarm=True)
    return Estimate(status='not_converged')
    """
    run = quick(estimator_file(step))
    assert run.figure("mine.detection.false_alarm_rate") == 1


def test_faults_and_events_that_never_act_are_pointed_out(quick):
    overrides = {
        "faults": [{"channels": "p", "kind": "drift", "size": 1, "at": 9}],
        "events": [{"at": 99, "action": "stop"}],
    }
    event, fault = quick(ONLY_RAW | overrides).summary["warnings"]
    assert "after the end" in event and "drift fault on p changed no sample" in fault
