"""The options of the published filter that its variants and its tuning use."""

import numpy as np
import pytest
from filterpy.kalman import KalmanFilter

import gridloop
from benchmarks.support import estimator_of, noisy_frames

FRAMES = 5
IDEAL_TRANSISTORS = {name: {"forward_drop": [], "commutation_time": 0} for name in "1234"}


def estimates(overrides, frames):
    estimator = estimator_of(gridloop.load("acdc/baseline", overrides), "paper")
    return np.array([estimator.step(frame).values for frame in frames])


def test_without_losses_the_model_has_neither_conduction_nor_switching_loss():
    frames, _ = noisy_frames(gridloop.load("acdc/baseline"), "paper", FRAMES)
    lossless = estimates({"estimators.paper.losses": False}, frames)
    ideal = estimates({"model.converters": IDEAL_TRANSISTORS}, frames)
    assert lossless == pytest.approx(ideal, abs=1e-10)
    assert np.abs(lossless - estimates({}, frames)).max() > 1e-4


def test_the_tuning_options_give_the_textbook_filter_its_q_and_r():
    noise, ratio, phase, offset = 0.001, 0.002, 0.003, 0.0005
    overrides = {
        "plant.converters": IDEAL_TRANSISTORS,
        "sensors.pmus.accuracy_class": False,
        "sensors.pmus.sigma": noise,
        "sensors.pmus.ratio_sigma": {"bus.1.a.v_*": ratio, "bus.19.v": ratio},
        "sensors.pmus.phase_sigma": {"bus.1.a.v_*": phase},
        "sensors.pmus.offset_sigma": {"branch.19-23.from.i": offset},
        "estimators.paper": {
            "process_variance": 1e-7,
            "dc_process_variance": 1e-5,
            "noise_scale": 2,
            "lasting_as_noise": True,
        },
    }
    scenario = gridloop.load("acdc/baseline", overrides)
    model = scenario.model_for("paper")
    names = [model.channels[index].name for index in model.measured]
    estimator = estimator_of(scenario, "paper")
    textbook = KalmanFilter(100, 120)
    textbook.x = model.initial_state()
    textbook.Q = np.diag([1e-7] * 96 + [1e-5] * 4)
    frames, _ = noisy_frames(scenario, "paper", FRAMES)
    for frame in frames:
        values = frame.values[model.measured]
        reading = dict(zip(names, values, strict=True))
        real, imaginary = reading["bus.1.a.v_re"], reading["bus.1.a.v_im"]
        lasting = {
            "bus.1.a.v_re": np.hypot(ratio * real, phase * imaginary),
            "bus.1.a.v_im": np.hypot(ratio * imaginary, phase * real),
            "bus.19.v": ratio * reading["bus.19.v"],
            "branch.19-23.from.i": offset,
        }
        sigma = 2 * np.hypot(noise, [lasting.get(name, 0) for name in names])
        design = model.jacobian(textbook.x, frame)[model.measured]
        if frame is frames[0]:
            textbook.x = np.linalg.lstsq(design / sigma[:, None], values / sigma)[0]
        textbook.predict()
        textbook.update(values, np.diag(sigma**2), design)
        expected = model.evaluate(textbook.x, frame)
        assert estimator.step(frame).values == pytest.approx(expected, abs=1e-7)
