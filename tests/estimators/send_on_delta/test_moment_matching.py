"""The update with bands, against numerical integration and the textbook Kalman update."""

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.stats import norm

from gridloop.estimators.send_on_delta.moment_matching import (
    combine_channels,
    truncated_normal_moments,
)


@pytest.mark.parametrize("loss", [0.0, 0.1, 1.0])
def test_the_moments_are_those_of_the_density_given_silence(loss):
    lower, upper = -0.4, 1.7

    def moment(power):
        def integrand(x):
            return x**power * norm.pdf(x)

        in_band = quad(integrand, lower, upper)[0]
        anywhere = quad(integrand, -10, 10)[0]
        return (1 - loss) * in_band + loss * anywhere

    expected_mean = moment(1) / moment(0)
    expected_variance = moment(2) / moment(0) - expected_mean**2
    edges = np.array([[lower, np.nan], [upper, np.nan]])
    mean, reduction, likelihood = truncated_normal_moments(edges, loss)
    assert likelihood[0] == pytest.approx(moment(0))
    assert mean == pytest.approx([expected_mean, 0], abs=1e-9)
    assert reduction == pytest.approx([1 - expected_variance, 0], abs=1e-9)


def test_the_combined_update_is_the_kalman_update_with_the_channels_of_nonzero_weight():
    random = np.random.default_rng(0)
    design = random.standard_normal((4, 3))
    innovation = random.standard_normal(4)
    covariance = np.diag([1.0, 2.0, 3.0])
    signal_covariance = design @ covariance @ design.T
    innovation_covariance = signal_covariance + np.diag([0.5, 1.0, 2.0, 4.0])
    weights = 1 / innovation_covariance.diagonal()
    weights[3] = 0

    change, decrease = combine_channels(
        design @ covariance, signal_covariance, weights, weights * innovation
    )
    gain = covariance @ design[:3].T @ np.linalg.inv(innovation_covariance[:3, :3])
    assert change == pytest.approx(gain @ innovation[:3])
    assert decrease == pytest.approx(gain @ design[:3] @ covariance)
