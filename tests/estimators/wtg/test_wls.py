"""The wind turbine paper's estimator, on frames that obey its own equations."""

import numpy as np
import pytest
from scipy.optimize import least_squares

import gridloop
from gridloop.core.errors import OptionError
from gridloop.estimators.wtg.wls import TurbineWls
from tests.support import frame_of

STATE = np.array([14.5 / 12, 1.2, 1.01, 0.49])
PHASES = [0.9, 0.7]
P = 3  # the position of the active power among the channels and the outputs


@pytest.fixture(scope="module")
def model():
    return gridloop.load("wtg/noise").model_for("paper")


def frames(model, count, error_on=None, error=0.0):
    """Yield frames of STATE with noise of 0.01 pu, and a gross error on one signal if asked."""
    readings = model.evaluate(STATE, frame_of([0] * 9 + PHASES))
    errors = np.where(np.array(model.outputs) == error_on, error, 0.0)
    for noise in np.random.default_rng(1).normal(0, 0.01, (count, 9)):
        yield frame_of([*(readings + noise + errors), *PHASES])


def alarm_rate(estimates):
    return np.mean([bool(estimate.suspects) for estimate in estimates])


@pytest.mark.parametrize("factors", [{}, {"pitch": 5.0, "p": 0.5}])
def test_it_finds_the_minimum_that_scipy_finds(model, factors):
    sigmas = [factors.get(signal, 1) for signal in model.outputs]

    def residuals(state, frame):
        return (frame.values - model.measure(state, frame))[:9] / sigmas

    estimator = TurbineWls(model, correction=0, tolerance=1e-10, sigma_factors=factors)
    for frame in frames(model, 10):
        best = least_squares(residuals, STATE, args=(frame,), xtol=1e-14, ftol=1e-14)
        expected = model.evaluate(best.x, frame)
        assert estimator.step(frame).values == pytest.approx(expected, abs=1e-7)


def test_a_factor_for_an_unknown_channel_is_refused(model):
    with pytest.raises(OptionError, match="Did you mean 'pitch'"):
        TurbineWls(model, sigma_factors={"pich": 2})


def test_its_alarms_and_sigmas_follow_the_theory(model):
    estimator = TurbineWls(model, correction=0, tolerance=1e-4)
    estimates = [estimator.step(frame) for frame in frames(model, 2000)]
    assert alarm_rate(estimates) == pytest.approx(0.05, abs=0.012)
    mean_cost = np.mean([estimate.diagnostics["cost"] for estimate in estimates])
    assert mean_cost == pytest.approx(9 - 4, abs=0.2)  # the degrees of freedom
    scatter = np.std([estimate.values for estimate in estimates], axis=0)
    assert scatter == pytest.approx(estimates[0].sigma, rel=0.06)


def test_the_printed_factor_of_a_half_costs_detections(model):
    def detection_rate(**options):
        estimator = TurbineWls(model, **options)
        return alarm_rate(map(estimator.step, frames(model, 300, "p", 0.05)))

    assert detection_rate() > 0.8
    assert detection_rate(half_cost=True) < 0.5


def test_a_gross_error_is_identified_and_reduced(model):
    (frame,) = frames(model, 1, "p", 0.2)
    corrected = TurbineWls(model).step(frame)
    uncorrected = TurbineWls(model, correction=0).step(frame)
    true_p = model.evaluate(STATE, frame)[P]
    assert corrected.suspects[0] == P
    assert abs(corrected.values[P] - true_p) < 0.4 * abs(uncorrected.values[P] - true_p)


def test_its_own_seed_decides_the_correction(model):
    (frame,) = frames(model, 1, "p", 0.2)
    first, again, other = (TurbineWls(model, seed=seed).step(frame).values[P] for seed in (1, 1, 2))
    assert first == again != other


def test_iterations_are_bounded_and_the_next_frame_is_unharmed(model):
    estimator = TurbineWls(model, max_iterations=20)
    failed = estimator.step(*frames(model, 1, "i_rms", 50.0))
    assert (failed.status, failed.diagnostics["iterations"]) == ("not_converged", 20)
    assert estimator.step(*frames(model, 1)).status == "ok"


def test_an_unobservable_frame_names_the_states(model):
    (frame,) = frames(model, 1)
    frame.values[:2] = np.nan
    estimate = TurbineWls(model).step(frame)
    assert (estimate.status, estimate.message) == ("unobservable", "nothing determines wind_speed")
