"""The isolated extended Kalman filter, against that of filterpy."""

import numpy as np
import pytest
from filterpy.kalman import ExtendedKalmanFilter

import gridloop
from benchmarks.support import estimator_of, noisy_frames

DEFAULTS = {"process_noise": 5e-5, "rc_noise": 0, "soc_sigma": 0.02, "voltage_sigma_scale": 1}
TUNED = {"process_noise": 1e-3, "rc_noise": 0.02, "soc_sigma": 0.05, "voltage_sigma_scale": 3}


@pytest.mark.parametrize("options", [{}, TUNED])
def test_the_isolated_filter_is_filterpys(options):
    wrong_start = {"model.batteries.alpha": {"soc": 0.68, "soc_sigma": 0.02}}
    overrides = {f"estimators.isolated.{key}": value for key, value in options.items()}
    scenario = gridloop.load("ieee33/noise", wrong_start | overrides)
    process_noise, rc_noise, soc_sigma, scale = (DEFAULTS | options).values()
    ours = estimator_of(scenario, "isolated")
    model = scenario.model_for("isolated")
    data = scenario.model.options.batteries["alpha"]
    ocv = np.polynomial.Polynomial(data.ocv)
    names = [channel.name for channel in model.channels]
    voltmeter = names.index("bess.alpha.v")
    ammeter = names.index("bess.alpha.i")

    decay = np.exp(-1 / np.array([data.r1 * data.c1, data.r2 * data.c2]))
    theirs = ExtendedKalmanFilter(dim_x=3, dim_z=1)
    theirs.x = np.array([0.68, 0, 0])
    theirs.P = np.diag([soc_sigma**2, 0, 0])
    theirs.F = np.diag([1, *decay])
    theirs.B = np.array([-1 / 3600 / 800, *([data.r1, data.r2] * (1 - decay))])
    fixed_noise = np.diag([process_noise, rc_noise, rc_noise]) ** 2
    fixed_noise += np.outer(theirs.B, theirs.B) * model.sigma[ammeter] ** 2
    variance = (scale * model.sigma[voltmeter]) ** 2 + (data.r0 * model.sigma[ammeter]) ** 2

    def jacobian(x):
        return np.array([[ocv.deriv()(x[0]), -1, -1]])

    def voltage(x, current):
        return np.array([ocv(x[0]) - x[1] - x[2] - data.r0 * current])

    frames, _ = noisy_frames(scenario, "isolated", 200)
    for frame in frames:
        current = frame.values[ammeter]
        theirs.update(frame.values[[voltmeter]], jacobian, voltage, R=variance, hx_args=(current,))
        assert ours.step(frame).values[:3] == pytest.approx(theirs.x, abs=1e-5)
        rc_voltages = (theirs.F @ theirs.x + theirs.B * current) * [0, 1, 1]
        theirs.Q = fixed_noise + np.diag(process_noise * rc_voltages) ** 2
        theirs.predict(current)
