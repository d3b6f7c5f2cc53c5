"""The machines' estimators are right, or honestly unsure, on imperfect frames."""

from functools import cache
from tempfile import TemporaryDirectory

import numpy as np
import pytest

import gridloop
from benchmarks.nordic_fault import MISMATCH, SCENARIO, TRANSFORMERS, fault
from gridloop.core.arrays import wrap_angle
from gridloop.core.errors import OptionError
from gridloop.core.frames import Frame
from gridloop.estimators import MachinePhasor, MachineUkf

# A salient rotor, a round one and the condenser. The trip leaves the frequency high.
SMALL = {
    **fault("4044", 0.613, 0.121, "4032-4044", r=0.02, x=0.02),
    "sensors.pmus.buses": ["g12", "g7", "g13"],
    "duration": 3.0,
}
DELTA, SPEED = 0, 1


@cache
def truth():
    only_baseline = SMALL | {"estimators.improved.enabled": False}
    with TemporaryDirectory() as out:
        return gridloop.run(SCENARIO, only_baseline, target="inline", report=False, out=out).truth


@cache
def model_with(*names):
    extras = {"mismatch": MISMATCH, "transformers": TRANSFORMERS}
    overrides = {key: value for name in names for key, value in extras[name].items()}
    return gridloop.load(SCENARIO, SMALL | overrides).model_for("improved")


def frames_of(model, rows, gains=lambda time: 1.0):
    """Return a frame for each row of the truth. `gains` multiplies the phasors."""
    random = np.random.default_rng(5)
    frames = []
    exact = rows[[channel.signal for channel in model.channels]].to_numpy()
    for time, values in zip(rows["time"], exact.copy(), strict=True):
        phasors = model.map.read(values)
        noise = 1e-3 * random.standard_normal((len(phasors), 2)) @ [1, 1j]
        model.map.write(phasors * (1 + noise) * gains(time), values)
        frames.append(Frame(len(frames) + 1, time, values, np.full(len(values), time)))
    return frames


def stepped(estimator, frames, rows, turn=0.0):
    """Return the estimates, and their errors and sigmas with the shape (steps, 3, quantities)."""
    estimates = [estimator.step(frame) for frame in frames]
    values = np.array([estimate.values for estimate in estimates])
    errors = (values - rows[estimator.outputs].to_numpy()).reshape(len(frames), 3, -1)
    errors[..., DELTA] = wrap_angle(errors[..., DELTA] - turn)
    return estimates, errors, np.reshape([estimate.sigma for estimate in estimates], errors.shape)


def assert_good(errors, sigmas, degrees=0.1, speed=1e-4):
    assert (np.mean(np.abs(errors) <= 3 * sigmas, axis=(0, 1)) >= 0.95).all()
    assert np.sqrt(np.mean(errors[-50:, :, DELTA] ** 2)) < np.radians(degrees)
    assert np.sqrt(np.mean(errors[-50:, :, SPEED] ** 2)) < speed


def one_phasor(model, machine, phasor):
    """Return the channels of a machine's voltage (0) or current (1), and a mask of that phasor."""
    channels = model.terminal_channels()[model.machines.names.index(machine)][phasor]
    return channels, model.map.first == channels[0]


def test_only_machines_with_a_pmu_are_estimated():
    names = {output.split(".")[1] for output in MachineUkf(model_with()).outputs}
    assert names == {"g7", "g12", "g13"}


@pytest.mark.parametrize(
    ("overrides", "cause"),
    [({}, "machines = true"), ({"plant.machines": True, "sensors.pmus.buses": "40*"}, "a PMU")],
)
def test_a_model_without_machines_or_their_pmus_is_refused(overrides, cause):
    model = gridloop.load("nordic/steady", overrides).model_for("improved")
    for estimator in (MachineUkf, MachinePhasor):
        with pytest.raises(OptionError, match=cause):
            estimator(model)


def test_skipped_frames_and_angles_that_wrap():
    rows = truth()[np.random.default_rng(2).random(len(truth())) > 0.4]
    turn = np.pi - rows["bus.g12.va"].iloc[-20]
    frames = frames_of(model_with(), rows, lambda time: np.exp(1j * turn))
    angles = np.angle([model_with().terminals(frame).voltage[11] for frame in frames])
    assert np.abs(np.diff(angles)).max() > 6
    estimates, errors, sigmas = stepped(MachineUkf(model_with()), frames, rows, turn=turn)
    assert_good(errors, sigmas)
    assert not any(estimate.alarm or estimate.suspects for estimate in estimates)


def test_a_held_sample_counts_once():
    rows = truth()[:100]
    fresh = frames_of(model_with(), rows[::2])
    held = [Frame(1, f.time + age, f.values, f.times) for f in fresh for age in (0.0, 0.02)]
    _, errors, sigmas = stepped(MachineUkf(model_with()), held, rows)
    _, expected, _ = stepped(MachineUkf(model_with()), fresh, rows[::2])
    np.testing.assert_array_equal(errors[::2], expected)
    assert_good(errors[40:], sigmas[40:], speed=2e-4)


def test_a_start_in_the_swing():
    rows = truth()[45:]
    _, errors, sigmas = stepped(MachineUkf(model_with()), frames_of(model_with(), rows), rows)
    assert_good(errors, sigmas, degrees=0.5)


def test_at_rest_it_learns_nothing_of_xq():
    model = model_with("mismatch")
    rows = truth().iloc[[0] * 200].assign(time=0.02 * np.arange(200))
    _, errors, sigmas = stepped(MachineUkf(model), frames_of(model, rows), rows)
    np.testing.assert_allclose(sigmas[-1, :2, DELTA], sigmas[25, :2, DELTA], rtol=0.05)
    assert_good(errors, sigmas, degrees=5)


def test_stated_errors_of_the_transformers_widen_the_sigmas():
    model = model_with("transformers")
    rows = truth()[:80]
    frames = frames_of(model, rows, lambda time: 1.002 * np.exp(0.003j))
    _, errors, sigmas = stepped(MachineUkf(model), frames, rows)
    assert_good(errors, sigmas, degrees=0.3)
    assert np.abs(errors[-1, :, DELTA]).min() > 0.002


@pytest.mark.parametrize(("phasor", "end"), [(1, 1.51), (0, 2.0), (1, 2.0)])
def test_a_gross_error_is_named_while_it_lasts(phasor, end):
    model, rows = model_with(), truth()[:130]
    channels, chosen = one_phasor(model, "g12", phasor)
    frames = frames_of(model, rows, lambda time: 1 + 0.15 * chosen * (1.49 < time < end - 0.001))
    estimates, errors, sigmas = stepped(MachineUkf(model), frames, rows)
    for frame, estimate in zip(frames, estimates, strict=True):
        if not end - 0.001 < frame.time < end + 0.05:
            assert estimate.suspects == (channels if 1.49 < frame.time < end else [])
    assert np.mean(np.abs(errors[:, 1, :2]) <= 3 * sigmas[:, 1, :2]) > 0.95


def test_a_small_step_is_not_blamed_for_ever():
    model, rows = model_with(), truth()[:30]
    channels, chosen = one_phasor(model, "g12", 0)
    frames = frames_of(model, rows, lambda time: 1 + 0.012 * chosen * (time > 0.45))
    estimates, _, _ = stepped(MachineUkf(model), frames, rows)
    assert estimates[23].suspects == channels and not estimates[-1].suspects


@pytest.mark.parametrize("reading", [1e300, "stuck"])
def test_a_failed_pmu_leaves_the_other_machines_alone(reading):
    model, rows = model_with(), truth()[:110]
    _, expected, _ = healthy()
    channels = [*one_phasor(model, "g7", 0)[0], *one_phasor(model, "g7", 1)[0]]
    frames = frames_of(model, rows)
    for frame in frames[50:85]:
        frame.values[channels] = frames[49].values[channels] if reading == "stuck" else reading
    estimates, errors, sigmas = stepped(MachineUkf(model), frames, rows)
    np.testing.assert_allclose(errors[:, 1:], expected[:, 1:], atol=1e-9)
    assert np.isnan(errors[84, 0]).all()
    assert (np.abs(errors[-1, 0]) < 4 * sigmas[-1, 0]).all()
    if reading == "stuck":
        assert estimates[84].suspects == channels


@cache
def healthy():
    return stepped(MachineUkf(model_with()), frames_of(model_with(), truth()[:110]), truth()[:110])


def test_at_rest_the_baseline_is_exact_up_to_its_sigma():
    rows = truth().iloc[[0] * 200].assign(time=0.02 * np.arange(200))
    _, errors, sigmas = stepped(MachinePhasor(model_with()), frames_of(model_with(), rows), rows)
    assert np.mean((errors / sigmas)[..., DELTA] ** 2) == pytest.approx(1, abs=0.2)
    assert np.abs(errors[..., SPEED]).max() < 1e-8


def test_the_baseline_smooths_the_frequency_if_asked():
    model = model_with()
    estimator = MachinePhasor(model, smoothing=0.1)
    for frame in frames_of(model, truth()[:6]):
        if frame.time > 0:
            frame.values[[channel.role == "frequency" for channel in model.channels]] = 50.5
        estimate = estimator.step(frame)
    assert estimate.values[SPEED] == pytest.approx(0.01 * (1 - np.exp(-1)), rel=1e-4)


def test_the_equations_with_the_current_as_input_are_the_same():
    machines = model_with().machines
    state = np.random.default_rng(3).standard_normal((4, len(machines), 6))
    voltage = np.full(len(machines), 0.9 + 0.2j)
    current = machines.current(state, voltage)
    np.testing.assert_allclose(machines.voltage(state, current) - voltage, 0, atol=1e-12)
    np.testing.assert_allclose(
        machines.derivatives_at_current(state, current, 2.0, 0.8),
        machines.derivatives(state, voltage, 2.0, 0.8),
        atol=1e-9,
    )
