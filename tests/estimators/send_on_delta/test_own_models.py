"""The tracker and its augmented model on a user's own linear model, against closed forms."""

from typing import Annotated

import numpy as np
import pytest
from pydantic import Field
from scipy.signal import lfilter

from gridloop.core.frames import Events, Frame
from gridloop.core.options import Options, Positive
from gridloop.core.signals import Channel
from gridloop.estimators.send_on_delta.augmented_model import STRIDE, AugmentedModel
from gridloop.estimators.send_on_delta.diagnosis import PriorRevision
from gridloop.estimators.send_on_delta.tracker import SodTracker
from gridloop.models.linear import Dynamics, LinearModel

PERIOD = 0.01  # s
SIGMA = 0.01


class Lag(LinearModel):
    """dx/dt = (level - x) / time, with the further signal y = efficiency x."""

    class Parameters(Options):
        level: Positive = 10.0
        time: Positive = 0.1
        efficiency: Annotated[float, Field(gt=0, le=1)] = 1.0

    states = ("x",)

    def __init__(self, parameters, channels):
        rows = {"x": np.ones(1), "y": np.array([parameters.efficiency])}
        super().__init__(parameters, channels, rows)
        rate = np.array([1 / parameters.time])
        self.dynamics = Dynamics(-np.diag(rate), parameters.level * rate, np.array([1e-4]))
        self.inputs = np.zeros((1, 0))
        self.initial_covariance = np.array([[25.0]])


def lag(tolerances, signals="xy", **keys):
    channels = [
        Channel(f"meter{index}", signal, "nodes", "V", SIGMA, period=PERIOD, **keys)
        for index, signal in enumerate(signals)
    ]
    model = Lag(Lag.Parameters(), channels)
    model.tolerances = tolerances
    return model


def at_rest(steps):
    """Return both signals of the exact model, shape (steps, 2), moved only by its process noise."""
    transition, _, noise = lag({}).dynamics.discretised(PERIOD)
    draws = np.sqrt(noise.item()) * np.random.default_rng(1).standard_normal(steps)
    return 10 + np.outer(lfilter([1], [1, -transition.item()], draws), [1, 1])


def track(model, readings):
    """Return the estimates from periodic nodes, for readings of the shape (steps, channels)."""
    tracker = SodTracker(model, history=20)
    noisy = readings + SIGMA * np.random.default_rng(0).standard_normal(readings.shape)
    estimates = []
    for step, values in enumerate(noisy):
        time = step * PERIOD
        rows = [(channel, step + 1, time, time, value, 0) for channel, value in enumerate(values)]
        times = np.full(len(values), time)
        estimates.append(tracker.step(Frame(step + 1, time, values, times, Events.of(rows))))
    return estimates


def test_the_prediction_has_the_derivatives_of_the_closed_form():
    model = AugmentedModel(lag({"level": 0.1, "time": 0.2}), PERIOD, window=0.0, drift=0.0)
    state = np.array([4.0, 1.0, 0.0, 0.0])
    covariance = np.diag([0.0, 0.0, 1.0, 1.0])
    moved, moved_covariance = model.stride(state, covariance)

    elapsed = STRIDE * PERIOD / 0.1
    decay = np.exp(-elapsed)
    assert moved[0] == pytest.approx(10 - 6 * decay)
    slopes = [0.1 * 10 * (1 - decay), -0.2 * 6 * decay * elapsed]
    assert moved_covariance[0, 2:] == pytest.approx(slopes, rel=1e-4)
    for step in range(STRIDE):
        state, covariance = model.predict(step + 1, state, covariance)
    assert moved_covariance == pytest.approx(covariance)


def test_a_reading_is_the_mean_of_its_samples_with_the_meters_errors():
    meters = lag({}, "x", ratio_sigma=0.01, offset_sigma=0.5)
    model = AugmentedModel(meters, PERIOD, window=0.008, drift=0.0)
    readings, _ = model.readings(1, np.array([4.0, 1.0, 2.0, -1.0]))
    samples = 10 - 6 * np.exp(-0.002 * np.arange(5) / 0.1)
    assert readings == pytest.approx([1.02 * samples.mean() - 0.5])


def test_the_revised_estimate_is_that_of_a_filter_with_the_revised_prior():
    model = AugmentedModel(lag({}, "x" * 12, offset_sigma=0.1), PERIOD, window=0.0, drift=0.0)
    start, prior = model.initial()
    predicted, design = model.readings(1, start)
    innovation = 0.25 * np.array([1, -1] * 6) + 2

    def updated(covariance):
        spread = design @ covariance @ design.T + SIGMA**2 * np.eye(len(predicted))
        gain = covariance @ design.T @ np.linalg.inv(spread)
        return start + gain @ innovation, covariance - gain @ design @ covariance

    revision = PriorRevision(model)
    state, covariance = revision(*updated(prior))
    assert revision.scale == pytest.approx(2.5, rel=0.15)
    prior[model.size :, model.size :] *= revision.scale**2
    expected_state, expected_covariance = updated(prior)
    assert state == pytest.approx(expected_state, abs=1e-6)
    assert covariance == pytest.approx(expected_covariance, abs=1e-6)


@pytest.mark.parametrize(("error", "variance", "is_gross"), [(1.0, 0.99, False), (8.0, 0.1, True)])
def test_an_error_is_gross_only_if_the_data_have_moved_it_far(error, variance, is_gross):
    revision = PriorRevision(AugmentedModel(lag({"time": 0.2}), PERIOD, window=0.0, drift=0.0))
    revision(np.array([10.0, 1.0, error]), np.diag([1.0, 0.0, variance]))
    assert revision.gross.tolist() == [is_gross]


def test_it_learns_parameters_of_the_dynamics_and_of_the_outputs_even_at_a_bound():
    truth = (11 - 6 * np.exp(-PERIOD * np.arange(60) / 0.12))[:, None] * [1.0, 0.96]
    estimates = track(lag({"level": 0.1, "time": 0.2, "efficiency": 0.03}), truth)
    errors = np.array([estimate.values for estimate in estimates]) - truth
    assert np.abs(errors[20:]).max() < 2 * SIGMA
    assert not any(estimate.model_alarm or estimate.suspects for estimate in estimates)


@pytest.mark.parametrize("reading", [np.nan, np.inf, 1e300, 60.0])
@pytest.mark.filterwarnings("error")
def test_it_recovers_after_all_meters_have_read_nonsense(reading):
    readings = at_rest(450)
    readings[20:60] = reading
    last = track(lag({"level": 0.1, "time": 0.2}), readings)[-1]
    assert last.values == pytest.approx(readings[-1], abs=3 * SIGMA)
    assert not (last.model_alarm or last.suspects)


def test_a_long_rest_blames_no_parameter():
    estimates = track(lag({"level": 0.1, "time": 0.2}), at_rest(2000))
    assert not any(estimate.wrong_parameters for estimate in estimates)


def test_a_state_that_the_model_cannot_hold_is_followed_and_blamed_on_the_model():
    last = track(lag({}), at_rest(50) + 5)[-1]
    assert last.values == pytest.approx([15, 15], abs=4 * SIGMA)
    assert last.model_alarm


def test_a_diverged_filter_says_so_and_starts_again(monkeypatch):
    answers = iter([True] * 5 + [False] + [True] * 24)
    monkeypatch.setattr(AugmentedModel, "is_plausible", lambda self, state: next(answers))
    estimates = track(lag({"level": 0.1}), at_rest(30))
    assert [step for step, estimate in enumerate(estimates) if estimate.status != "ok"] == [5]
    assert estimates[-1].values == pytest.approx([10, 10], abs=3 * SIGMA)
