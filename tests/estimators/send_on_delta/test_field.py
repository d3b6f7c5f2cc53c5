"""The tracker on the DC microgrid with a wrong model, real instruments and faults."""

import pytest

from benchmarks.field import figures_of
from benchmarks.microgrid_field import IMPROVED_ALONE, WRONG_DROOP

LOAD_STEP = {"at": 0.4, "action": "load", "element": "4", "p_kw": 2.5}


@pytest.fixture
def tracked(quick):
    """Runs the tracker for 0.7 s, with one load step."""

    def run(overrides=None, scenario="microgrid/field"):
        short = {"duration": 0.7, "plant.steps.enabled": False, "events": [LOAD_STEP]}
        return quick(IMPROVED_ALONE | short | (overrides or {}), scenario)

    return run


def assert_copes(run):
    figures = figures_of(run, "improved")
    assert figures["rmse / raw"] < 1
    assert figures["within 3 sigma"] > 0.95
    assert 0.4 < figures["mean NEES"] < 3
    assert figures["false alarms"] == 0


def last_findings(run):
    step = run.steps("improved").iloc[-1]
    return list(step["suspects"]), list(step["wrong_parameters"]), step["model_alarm"]


def test_under_field_conditions_it_beats_the_tuned_filter_with_honest_sigmas(tracked):
    run = tracked({"estimators.tuned.enabled": True})
    assert_copes(run)
    assert run.figure("improved.groups.state.rmse") < run.figure("tuned.groups.state.rmse")


def test_a_wrong_droop_within_its_stated_tolerance_is_learned(tracked):
    assert_copes(tracked(WRONG_DROOP, "microgrid/wifi"))


def test_a_wrong_droop_without_a_tolerance_is_blamed_on_the_model(tracked):
    run = tracked({"model.droop": 0.36, "duration": 1.0}, "microgrid/wifi")
    assert last_findings(run) == ([], [], True)


def test_errors_twice_as_large_as_stated_raise_the_scale_and_no_alarm(tracked):
    run = tracked({"mismatch.scale": 2})
    assert_copes(run)
    assert run.steps("improved")["error_scale"].iloc[-1] > 1.3


def test_a_grossly_wrong_parameter_is_named_and_corrected(tracked):
    run = tracked({"model.droop": 0.45, "mismatch.scale": 0})
    assert last_findings(run) == ([], ["droop"], True)
    assert figures_of(run, "improved")["within 3 sigma"] > 0.95


def test_a_meter_that_is_wrong_from_the_start_is_named(tracked):
    fault = {"channels": "bus.2.v", "kind": "offset", "size": 3.0}
    run = tracked({"faults": [fault], "duration": 0.3})
    assert last_findings(run) == (["bus.2.v"], [], False)


def test_a_meter_that_is_stuck_while_its_load_steps_is_named(tracked):
    fault = {"channels": "bus.4.i", "kind": "stuck", "start": 0.3}
    run = tracked({"faults": [fault], "duration": 1.2}, "microgrid/wifi")
    assert last_findings(run) == (["bus.4.i"], [], False)
    assert figures_of(run, "improved")["within 3 sigma"] > 0.95


@pytest.mark.parametrize("size", [5.0, 1e30])
def test_a_bad_meter_is_left_out_and_named_for_as_long_as_it_is_bad(tracked, size):
    fault = {"channels": "bus.1.v", "kind": "offset", "size": size, "start": 0.3, "end": 0.6}
    run = tracked({"faults": [fault]}, "microgrid/ideal")
    assert run.figure("improved.detection.identification_rate") > 0.5
    assert run.figure("improved.rmse.bus.1.v") < 1
    assert last_findings(run) == ([], [], False)


@pytest.mark.parametrize("seed", [1001, 1002], ids=["left out", "learned as gross"])
def test_what_was_learned_from_a_faulty_meter_does_not_outlive_the_fault(quick, seed):
    fault = {"channels": "bus.3.v", "kind": "gain", "factor": 1.05, "end": 0.3}
    overrides = {"seed": seed, "duration": 0.7, "faults": [fault]}
    run = quick(IMPROVED_ALONE | overrides, "microgrid/field")
    assert run.figure("improved.detection.identification_rate") > 0
    assert last_findings(run) == ([], [], False)


def test_learning_anew_at_rest_does_not_count_as_divergence(quick):
    faults = [
        {"channels": "bus.3.v", "kind": "offset", "size": 1.5},
        {"channels": "bus.1.i", "kind": "offset", "size": 6.0, "start": 0.3, "end": 0.7},
    ]
    run = quick(IMPROVED_ALONE | {"seed": 5, "duration": 1.2, "faults": faults}, "microgrid/field")
    assert figures_of(run, "improved")["coverage"] == 1


def test_lost_events_leave_the_sigmas_honest(tracked):
    run = tracked({"links.adaptive.loss": 0.2, "duration": 1.5}, "microgrid/lossy")
    assert figures_of(run, "improved")["within 3 sigma"] > 0.97
