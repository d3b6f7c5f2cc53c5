"""The turbine's tracker with a wrong model, real meters and lasting faults, in short runs."""

import numpy as np
import pytest

import gridloop
from benchmarks.field import figures_of
from benchmarks.wtg_field import ALONE, drift, fault_figures, stuck
from gridloop.estimators import TurbineTracker
from tests.support import frame_of


@pytest.fixture
def tracked(quick):
    """A function from a scenario, a duration and overrides to a run of the tracker alone."""

    def run(scenario, duration, overrides=None):
        return quick(ALONE | {"duration": duration} | (overrides or {}), scenario)

    return run


def scores_of(run):
    return run.summary["estimators"]["improved"]


def test_it_learns_the_lasting_errors_and_its_sigmas_hold(tracked):
    run = tracked("wtg/field", 200)
    figures = figures_of(run, "improved")
    assert figures["within 3 sigma"] > 0.95
    assert 0.5 < figures["mean NEES"] < 1.6
    assert figures["false alarms"] <= 0.02
    # Without learning, the offsets of these two meters would keep their ratios near 1.
    assert scores_of(run)["rmse_ratio"]["pitch"] < 0.5
    assert scores_of(run)["rmse_ratio"]["wind_speed"] < 0.8


def test_its_sigmas_allow_for_the_ratio_errors_of_electrical_meters(tracked):
    run = tracked("wtg/noise", 60, {"sensors.scada.ratio_sigma": {"[puqi]": 0.02, "*_rms": 0.02}})
    figures = figures_of(run, "improved")
    assert figures["within 3 sigma"] > 0.95
    assert figures["false alarms"] <= 0.02


@pytest.mark.parametrize(
    ("scenario", "fault", "duration", "longest_delay"),
    [
        ("wtg/turbulent", stuck(30, 90), 120, 4),
        ("wtg/field", stuck(0, 60), 120, 15),
        ("wtg/noise", drift(0.001, 30, 130), 160, 45),
        ("wtg/field", drift(-0.003, 40, 120), 150, 45),
    ],
)
def test_it_names_a_faulty_anemometer_and_trusts_it_afterwards(
    scenario, fault, duration, longest_delay
):
    figures = fault_figures(scenario, fault | {"duration": duration}, seeds=1)
    assert figures["median delay"] <= longest_delay
    assert figures["steps named"] > 0.5
    assert figures["worst sound channel / raw"] <= 1
    assert figures["within 3 sigma"] > 0.95
    # So few steps are sound that one late release and two outliers in the noise make 5 %.
    assert figures["false alarms"] < 0.1


def test_it_follows_the_gusts_when_the_anemometer_is_frozen_but_noisy(tracked):
    faults = stuck(30, 120)["faults"]
    faults.append({"channels": "wind_speed", "kind": "noise", "sigmas": 1, "start": 30})
    scores = scores_of(tracked("wtg/turbulent", 120, {"faults": faults}))
    assert scores["detection"]["identification_rate"] > 0.5
    assert scores["rmse_ratio"]["rotor_speed"] < 1


@pytest.mark.parametrize(
    "fault",
    [
        {"channels": "pitch", "kind": "stuck"},
        {"channels": "rotor_speed", "kind": "offset", "sigmas": 10},
        {"channels": "wind_speed", "kind": "offset", "sigmas": 20},
    ],
)
def test_it_identifies_other_lasting_faults_in_gusts(tracked, fault):
    scores = scores_of(tracked("wtg/turbulent", 120, {"faults": [fault | {"start": 30}]}))
    assert scores["detection"]["identification_rate"] > 0.9


@pytest.mark.parametrize(
    ("scenario", "fault"),
    [
        ("wtg/turbulent", {"channels": "rotor_speed", "kind": "gain", "factor": 1.1}),
        ("wtg/noise", {"channels": "rotor_speed", "kind": "stuck", "value": 0.0}),
        ("wtg/noise", {"channels": "pitch", "kind": "stuck", "value": 0.0}),
        ("wtg/field", {"channels": "wind_speed", "kind": "stuck", "value": 0.0}),
    ],
)
def test_it_recovers_when_a_fault_from_the_first_frame_ends(tracked, scenario, fault):
    run = tracked(scenario, 130, {"warmup": 110, "faults": [fault | {"end": 40}]})
    figures = figures_of(run, "improved")
    assert figures["false alarms"] <= 0.05
    assert figures["within 3 sigma"] > 0.95


@pytest.mark.parametrize("scenario", ["wtg/noise", "wtg/field"])
def test_it_blames_the_model_for_a_grossly_wrong_cp(tracked, scenario):
    run = tracked(scenario, 100, {"model.cp": 0.6})
    late = run.steps("improved").tail(40)
    assert all(list(names) == ["cp", "half_rho_area"] for names in late["wrong_parameters"])
    assert late["alarm"].mean() <= 0.05
    assert figures_of(run, "improved")["within 3 sigma"] > 0.95


def test_an_error_within_a_stated_tolerance_is_no_alarm(tracked):
    wrong = {"model.cp": 0.75, "mismatch": {"parameters": {"cp": 0.2}, "scale": 0}}
    assert figures_of(tracked("wtg/noise", 60, wrong), "improved")["false alarms"] == 0


def test_it_names_a_grossly_wrong_inertia_in_gusts(tracked):
    steps = tracked("wtg/turbulent", 150, {"model.inertia": 25}).steps("improved")
    assert list(steps["wrong_parameters"].iloc[-1]) == ["inertia"]


def test_it_finds_out_that_the_noise_is_understated(tracked):
    figures = figures_of(tracked("wtg/noise", 100, {"sensors.scada.stated_scale": 0.5}), "improved")
    assert figures["false alarms"] <= 0.03
    assert figures["mean NEES"] < 1.6


def test_the_overspeed_after_a_restart_in_gusts_is_not_taken_for_a_fault(quick):
    events = [{"at": 20.3, "action": "stop"}, {"at": 70, "action": "start"}]
    run = quick(ALONE | {"duration": 150, "events": events}, "wtg/field", seed=2)
    assert figures_of(run, "improved")["false alarms"] <= 0.02


def test_fast_samples_of_gusts_are_not_taken_for_a_fault(tracked):
    run = tracked("wtg/turbulent", 40, {"sensors.scada.rate": 10})
    assert figures_of(run, "improved")["false alarms"] < 0.01


@pytest.mark.parametrize("reading", [1e300, -np.inf, 5.0])
@pytest.mark.parametrize("channel", [0, 2, 3])
def test_an_absurd_reading_is_named_and_changes_nothing(reading, channel):
    model = gridloop.load("wtg/noise").model_for("improved")
    phases = [0.9, 0.9]
    truth = model.evaluate(model.initial_state(), frame_of([0] * 9 + phases))
    tracker = TurbineTracker(model)
    for second, noise in enumerate(np.random.default_rng(1).normal(0, 0.01, (12, 9))):
        values = [*(truth + noise), *phases]
        if second == 10:
            values[channel] = reading
        estimate = tracker.step(frame_of(values, time=float(second)))
        assert estimate.suspects == ([channel] if second == 10 else [])
        assert estimate.values == pytest.approx(truth, abs=0.05)
