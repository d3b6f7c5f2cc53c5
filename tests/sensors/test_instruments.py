"""Lasting errors, heavy tails, correlated noise and resolution, against their definitions."""

from itertools import islice

import numpy as np
import pytest
from scipy import stats

import gridloop
from gridloop.core import Streams
from gridloop.core.phasors import PhasorMap
from gridloop.sensors.lasting_errors import LastingErrors
from gridloop.sensors.noise import heavy_tailed, white_noise
from tests.support import ONLY_RAW

NORDIC_RAW = ONLY_RAW | {"estimators.wls.enabled": False, "duration": 0.3, "warmup": 0.0}


def errors_of(run, names):
    truth = run.truth.set_index("time")[names]
    return (run.measurements.set_index("time")[names] - truth).dropna()


def phasor_ratios(run, scenario):
    """Return measured over true phasor, with the shape (samples, phasors), and the phasors."""
    names = [channel.name for channel in scenario.channels]
    phasors = PhasorMap(scenario.channels)
    tables = (run.measurements[names].to_numpy(), run.truth[names].to_numpy())
    measured, true = (np.array([phasors.read(row) for row in table]) for table in tables)
    return measured / true, phasors.phasors


def test_a_phasors_errors_last_and_have_the_stated_sigmas(quick):
    keys = {"sigma": 0.0, "ratio_sigma": 0.01, "phase_sigma": {"branch.*.i": 0.02}}
    scenario = gridloop.load("nordic/steady", NORDIC_RAW | {"sensors.pmus": keys})
    ratios, phasors = phasor_ratios(quick({"duration": 0.3}, scenario), scenario)
    assert ratios[0] == pytest.approx(ratios[-1], abs=1e-5)
    is_current = np.array([phasor.unit == "A" for phasor in phasors])
    assert stats.kstest((np.abs(ratios[0]) - 1) / 0.01, "norm").pvalue > 0.01
    assert stats.kstest(np.angle(ratios[0, is_current]) / 0.02, "norm").pvalue > 0.01
    assert np.angle(ratios[0, ~is_current]) == pytest.approx(0, abs=1e-6)
    stated = {channel.name: channel for channel in scenario.channels}
    assert stated["branch.4032-4044.to.i_im"].phase_sigma == 0.02
    assert not stated["bus.4032.f"].has_lasting_errors
    assert not stated["branch.4032-4044.breaker"].has_lasting_errors


@pytest.mark.parametrize("kind", ["scada", "periodic"])
def test_scale_multiplies_the_lasting_errors_and_leaves_the_noise_alone(quick, kind):
    sensor = {"kind": kind, "rate": 1, "ratio_sigma": {"p": 0.1}, "offset_sigma": {"pitch": 0.1}}
    changes = ONLY_RAW | {"sensors.scada": sensor}
    runs = [quick(changes | {"mismatch.scale": scale}) for scale in (0, 1, 2)]
    exact, once, twice = (errors_of(run, ["p", "pitch", "q"]) for run in runs)
    added = once - exact
    assert (twice - exact).to_numpy() == pytest.approx(2 * added.to_numpy(), abs=1e-6)
    ratio = added["p"] / runs[0].truth.set_index("time")["p"]
    for lasting in (ratio, added["pitch"]):
        assert abs(lasting.mean()) > 1e-3 and lasting.std() < 1e-6
    assert (added["q"] == 0).all()


def test_a_current_transformers_error_follows_the_limits_of_its_class():
    keys = {"accuracy_class": False, "transformer_class": 0.5}
    scenario = gridloop.load("acdc/baseline", {"sensors.pmus": keys})
    pair = [channel for channel in scenario.channels if channel.name.startswith("bus.5.a.i_")]
    assert (pair[0].ratio_sigma, pair[0].phase_sigma) == pytest.approx((0.005 / 3, 0.009 / 3))
    errors = LastingErrors(pair, 1.0, Streams(1))
    ratios = []
    for load in (1.0, 0.2, 0.05):
        current = load * pair[0].transformer.rating
        ratios.append(complex(*errors.applied(np.array([current, 0.0]))) / current)
    for part in (np.abs(ratios) - 1, np.angle(ratios)):
        assert part / part[0] == pytest.approx([1, 1.5, 3])


def test_heavy_tails_are_students_t_of_unit_variance():
    noise = heavy_tailed(white_noise(Streams(1), "ab"), 4, Streams(2), "ab")
    samples = np.array(list(islice(noise, 5000))).ravel()
    assert stats.kstest(samples, stats.t(4, scale=0.5**0.5).cdf).pvalue > 0.01


def test_the_noise_keys_reach_a_run(quick):
    def noise(**keys):
        run = quick(ONLY_RAW | {"duration": 20, "sensors.scada": {"rate": 50, **keys}})
        return errors_of(run, ["p", "q", "u_rms", "i_rms", "pitch", "wind_speed"]).to_numpy()

    slow = noise(noise_time=0.04)
    assert slow.std() == pytest.approx(0.01, rel=0.05)
    assert np.mean(slow[1:] * slow[:-1]) / slow.var() == pytest.approx(np.exp(-0.5), abs=0.04)
    assert stats.kurtosis(noise(tail_dof=4).ravel()) > 2 > 10 * stats.kurtosis(noise().ravel())


@pytest.mark.parametrize(
    ("name", "sensor", "signal", "sigma", "short"),
    [
        ("wtg/noise", "scada", "p", 0.01, ONLY_RAW),
        ("nordic/steady", "pmus", "bus.4032.vm", 0.01 / 3, NORDIC_RAW),
    ],
)
def test_readings_are_rounded_and_the_rounding_is_stated(quick, name, sensor, signal, sigma, short):
    changes = short | {f"sensors.{sensor}.resolution": {signal: 0.03125}}
    readings = quick(changes, name).measurements[signal].to_numpy()
    assert readings * 32 == pytest.approx(np.round(readings * 32), abs=1e-4)
    (channel,) = (own for own in gridloop.load(name, changes).channels if own.name == signal)
    assert channel.sigma == pytest.approx((sigma**2 + 0.03125**2 / 12) ** 0.5)


@pytest.mark.parametrize("key", ["stated_sigma", "stated_scale"])
def test_what_is_stated_beside_an_accuracy_class_is_honoured(quick, key):
    short = NORDIC_RAW | {"duration": 0.06}
    changes = short | {f"sensors.pmus.{key}": 0.5}
    run = quick(changes, "acdc/baseline")
    assert run.measurements.equals(quick(short, "acdc/baseline").measurements)
    usual, told = (gridloop.load("acdc/baseline", own).model_for("raw") for own in (short, changes))
    ones = np.ones(len(usual.channels))
    frame = gridloop.Frame(1, 0.0, ones, 0 * ones)
    noisy = usual.sigma > 0
    expected = 0.5 * (ones if key == "stated_sigma" else usual.sigmas(frame))
    assert told.sigmas(frame)[noisy] == pytest.approx(expected[noisy])


@pytest.mark.parametrize(
    ("name", "keys", "message"),
    [
        ("wtg/noise", {"scada.phase_sigma": {"p": 0.1}}, "'p' selects no signal that can have"),
        ("wtg/noise", {"scada.ratio_sigma": {"pp": 0.1}}, "Did you mean 'p'"),
        ("wtg/noise", {"scada.transformer_class": 0.5}, "reads no phasor"),
        ("wtg/noise", {"scada.tail_dof": 2}, "greater than 2"),
        ("nordic/field", {"pmus.transformer_class": 0.5}, "already gives"),
    ],
)
def test_a_key_that_cannot_apply_is_refused(name, keys, message):
    with pytest.raises(gridloop.InputError, match=message):
        gridloop.load(name, {f"sensors.{key}": value for key, value in keys.items()})


@pytest.mark.parametrize("key", ["current_range", "wait"])
def test_a_key_without_effect_is_warned_of(key):
    (warning,) = gridloop.load("nordic/steady", {f"sensors.pmus.{key}": 0.01}).warnings
    assert warning.startswith(f"sensors.pmus.{key} has no effect")


@pytest.mark.parametrize("key", ["tail_dof", "noise_time", "stated_scale"])
def test_a_key_of_the_noise_is_not_ignored_on_a_sensor_without_noise(key):
    exact = {"kind": "scada", "signals": "bus.4032.vm", "sigma": 0, key: 5}
    (warning,) = gridloop.load("nordic/steady", {"sensors.exact": exact}).warnings
    assert warning == f"sensors.exact.{key} has no effect, since the sensor has no noise."
