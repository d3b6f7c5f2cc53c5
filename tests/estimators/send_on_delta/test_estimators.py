"""The filters for event-driven sensors, on the DC microgrid."""

import numpy as np
import pytest
from filterpy.kalman import KalmanFilter
from scipy.stats import truncnorm

import gridloop
from benchmarks.support import estimator_of
from gridloop.core.frames import Events, Frame
from gridloop.estimators.send_on_delta import robust_update
from gridloop.estimators.send_on_delta.event_history import EventHistory
from tests.network.mqtt.brokers import ONE_FILTER

BOTH = ONE_FILTER | {"estimators.improved.enabled": True}
INNER_STEP = 1e-4  # s
STEPS_PER_FRAME = 100


def textbook_filter(model):
    textbook = KalmanFilter(25, 10)
    textbook.F, textbook.B, textbook.Q = model.dynamics.discretised(INNER_STEP)
    textbook.H = model.matrix
    textbook.x = model.initial_state()
    textbook.P = model.initial_covariance
    return textbook


def frame(time, rows=()):
    """Return a frame with no sampled values, and with an event for each row."""
    return Frame(1, time, np.full(10, np.nan), np.full(10, np.nan), Events.of(rows))


def ideal_estimator(name, overrides=None):
    return estimator_of(gridloop.load("microgrid/ideal", overrides), name)


def test_with_a_zero_threshold_both_are_the_textbook_filter(quick, monkeypatch):
    monkeypatch.setattr(robust_update, "_SURPRISE", np.inf)  # one of 3,100 readings is that far off
    every_sample = {"delta": 0, "rate": 10_000, "average": 1, "adaptive": {"enabled": False}}
    overrides = BOTH | {
        "duration": 0.031,
        "sensors.adaptive": every_sample,
        "estimators.improved": {"drift": 0, "step_size": 1e-12},
    }
    run = quick(overrides, "microgrid/ideal")
    model = gridloop.load("microgrid/ideal", overrides).model_for("paper")
    textbook = textbook_filter(model)
    states = []
    sigmas = []
    for values in run.measurements[[channel.name for channel in model.channels]].to_numpy():
        textbook.update(values, 0.36)
        states.append(textbook.x.copy())
        sigmas.append(np.sqrt(textbook.P.diagonal()))
        textbook.predict(1.0)
    for name in ("paper", "improved"):
        for table, expected in ((run.estimates(name), states), (run.sigmas(name), sigmas)):
            at_frames = np.array(expected[::STEPS_PER_FRAME])
            assert table[model.states].to_numpy() == pytest.approx(at_frames, abs=1e-8)


def test_many_steps_at_once_give_what_eqs_10_to_14_give_step_by_step(quick):
    overrides = ONE_FILTER | {"duration": 0.3, "estimators.paper.pocs": False}
    run = quick(overrides, "microgrid/wifi")
    model = gridloop.load("microgrid/wifi", overrides).model_for("paper")
    names = [channel.name for channel in model.channels]
    events = run.messages.query("kind == 'event'").dropna(subset="arrival")
    arrival_steps = np.ceil(events["arrival"] / INNER_STEP - 1e-6)

    textbook = textbook_filter(model)
    held = model.matrix @ textbook.x  # eq. (9)
    deltas = np.ones(10)
    expected = []
    for step in range(2901):
        is_silent = np.ones(10, dtype=bool)
        for position in np.flatnonzero(arrival_steps.to_numpy() == step):
            event = events.iloc[position]
            channel = names.index(event["node"])
            held[channel] = event["value"]
            deltas[channel] = event["delta"]
            is_silent[channel] = False
        holding_variance = np.where(is_silent, (2 * deltas) ** 2 / 12, 0)
        textbook.update(held, np.diag(model.sigma**2 + holding_variance))
        expected.append(textbook.x.copy())
        textbook.predict(1.0)
    at_frames = np.array(expected[::STEPS_PER_FRAME])
    assert run.estimates("paper")[model.states].to_numpy() == pytest.approx(at_frames, abs=1e-6)


def test_no_estimate_depends_on_an_event_that_arrives_later(quick):
    slow = BOTH | {
        "duration": 0.4,
        "links.adaptive": {"kind": "delay", "mean": 0.05, "jitter": 0.01},
    }
    fault = {"channels": "bus.*", "kind": "offset", "size": 20, "start": 0.2}
    sound = quick(slow | {"faults": []}, "microgrid/wifi")
    faulty = quick(slow | {"faults": [fault]}, "microgrid/wifi")
    first_arrival = faulty.messages.query("kind == 'event' and time >= 0.2")["arrival"].min()
    assert first_arrival > 0.22
    for name in ("paper", "improved"):
        is_same = (sound.estimates(name) == faulty.estimates(name)).all(axis=1)
        assert is_same.tolist() == (sound.estimates(name)["time"] < first_arrival).tolist()


def test_a_late_event_counts_at_its_sample_time():
    def final_estimate(received):
        estimator = ideal_estimator("improved")
        event = (2, 1, 0.005, received, 95.0, 0.0)  # channel 2 reads 95 V at 5 ms
        for time in (0.0, 0.01, 0.02, 0.03, 0.04):
            has_just_arrived = 0 <= time - received < 0.01
            estimate = estimator.step(frame(time, [event] if has_just_arrived else []))
        return estimate.values

    prompt = final_estimate(received=0.005)
    assert final_estimate(received=0.035) == pytest.approx(prompt, abs=1e-9)
    without_event = ideal_estimator("blind").step(frame(0.04)).values
    assert np.abs(prompt - without_event).max() > 0.3


def test_silence_truncates_the_predicted_reading_to_the_band():
    improved = ideal_estimator("improved")
    belief = improved._filter._prediction(0)
    state = belief.state
    improved._history.extend(0)
    improved._history.centres[0, 0] = state[0] + 3
    improved._history.deltas[0, 0] = 2.0
    new_state, new_covariance, _ = improved._filter._update(belief, 0, loss=0.0).belief

    prior_variance = 25
    sigma = np.sqrt(prior_variance + improved._model.variances[0])
    gain = prior_variance / sigma**2
    reading = truncnorm(1 / sigma, 5 / sigma, scale=sigma)
    assert new_state[0] - state[0] == pytest.approx(gain * reading.mean())
    expected_variance = (1 - gain) * prior_variance + gain**2 * reading.var()
    assert new_covariance[0, 0] == pytest.approx(expected_variance)


def test_a_gap_in_the_sequence_numbers_removes_the_band_until_the_event_arrives():
    history = EventHistory(length=1000, channels=2)
    history.extend(30)
    assert history.add(channel=1, sequence=1, step=5, value=100.0, delta=1.0, delay=0.0) == 5
    assert history.add(channel=1, sequence=3, step=20, value=100.0, delta=1.0, delay=0.0) == 5
    assert np.isnan(history.deltas[5:20, 1]).all()
    assert (history.deltas[20:31, 1] == 1).all()

    history.add(channel=1, sequence=2, step=12, value=101.0, delta=1.0, delay=0.02)
    assert history.centres[[11, 12, 19, 20], 1].tolist() == [100, 101, 101, 100]
    assert (history.deltas[5:31, 1] == 1).all()


@pytest.mark.parametrize(("case", "duration"), [("lossy", 1), ("lorawan", 10)])
def test_the_report_shows_the_network(quick, open_page, case, duration):
    run = quick(BOTH | {"duration": duration}, f"microgrid/{case}", report=True)
    headings = open_page(run.report_path).locator("#network h3").all_inner_texts()
    assert headings == ["Events", "Threshold", "Delay", "Air time", "Age of information"]


def test_the_filters_take_sampled_sensors_too(quick):
    overrides = ONE_FILTER | {
        "sensors.adaptive": {"kind": "scada", "signals": "bus.*", "sigma": 0.1, "rate": 200},
        "plant.steps.enabled": False,
        "estimators.blind.enabled": True,
        "duration": 0.2,
        "warmup": 0.05,
    }
    run = quick(overrides, "microgrid/ideal")
    assert run.figure("paper.groups.state.rmse") < run.figure("blind.groups.state.rmse") / 3


@pytest.mark.parametrize(("jump", "is_far"), [(20.0, True), (0.5, False)])
def test_the_reconstructed_signal_is_held_only_where_the_filter_is_far_from_it(jump, is_far):
    def estimate_after_a_jump(pocs):
        paper = ideal_estimator("paper", {"estimators.paper.pocs": pocs, "plant.start_sigma": 0})
        at_rest = paper.step(frame(0.0)).values[0]
        paper.step(frame(0.005, [(0, 1, 0.0, 0.001, at_rest, 1.0)]))
        paper.step(frame(0.01, [(0, 2, 0.008, 0.008, at_rest + jump, 1.0)]))
        return paper.step(frame(0.02)).values

    change = np.abs(estimate_after_a_jump(True) - estimate_after_a_jump(False)).max()
    assert change > 1e-3 if is_far else change == 0


def test_with_its_options_the_periodic_filter_is_the_textbook_one_behind_a_zero_order_hold():
    options = {"hold": True, "process_scale": 30, "measurement_scale": 4}
    periodic = ideal_estimator("periodic", {"estimators.periodic": options})
    model = gridloop.load("microgrid/ideal").model_for("periodic")
    textbook = textbook_filter(model)
    textbook.Q = 30 * textbook.Q
    values = model.matrix @ textbook.x + np.arange(10)
    for _ in range(STEPS_PER_FRAME):
        textbook.update(values, np.diag(4 * model.sigma**2))
        textbook.predict(1.0)
    textbook.update(values, np.diag(4 * model.sigma**2))

    periodic.step(frame(0.0, [(channel, 1, 0, 0, values[channel], 0) for channel in range(10)]))
    expected = model.output_matrix @ textbook.x
    assert periodic.step(frame(0.01)).values == pytest.approx(expected, abs=1e-6)


def test_an_inner_period_longer_than_a_frame_still_estimates_the_frames_time():
    coarse = ideal_estimator("blind", {"estimators.blind.period": 0.05})
    fine = ideal_estimator("blind")
    assert coarse.step(frame(0.07)).sigma == pytest.approx(fine.step(frame(0.07)).sigma)
