"""The AC/DC estimators with a wrong model, lasting errors and unkind noise."""

from dataclasses import replace
from fnmatch import fnmatchcase
from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest

import gridloop
from benchmarks.acdc_field import GAINS, gain_figures, gain_overrides
from benchmarks.field import figures_of
from benchmarks.support import noisy_frames
from gridloop.core.randomness import Streams
from gridloop.estimators.acdc.error_slopes import ErrorSlopes
from gridloop.estimators.acdc.snapshot import Snapshot, SnapshotFit
from gridloop.estimators.acdc.tracker import AcDcTracker
from gridloop.estimators.acdc.wls import AcDcWls, power_balance
from gridloop.estimators.numerics.lasting_errors import Evidence
from gridloop.models.base import describe_model, rebuild_model
from gridloop.sensors.lasting_errors import LastingErrors

SIGMA = 0.00033  # pu; the noise of acdc/field
FRAMES = 120


@cache
def exact_readings():
    """Return the scenario `acdc/field`, and the true value of each signal in its first frames."""
    scenario = gridloop.load("acdc/field")
    frames, truth = noisy_frames(scenario, "improved", FRAMES)
    return scenario, frames, truth


def replay(estimator_class, *, model=None, change=None, noise=None, scale=1.0, frames=FRAMES):
    """Run an estimator on readings with lasting errors, which `change` may alter in place."""
    scenario, templates, truth = exact_readings()
    model = model or scenario.model_for("improved")
    lasting = LastingErrors(model.channels, scale, Streams(1, ("sensors",)))
    exact = np.column_stack([truth[channel.signal] for channel in model.channels])
    readings = np.array([lasting.applied(row) for row in exact])
    noise = noise or (lambda random, shape: random.standard_normal(shape))
    readings += model.sigma * noise(np.random.default_rng(1), readings.shape)
    if change:
        change(readings, lambda pattern: columns(model, pattern))
    estimator = estimator_class(model)
    pairs = zip(templates[:frames], readings, strict=False)
    estimates = [estimator.step(replace(frame, values=values)) for frame, values in pairs]
    expected = np.column_stack([truth[name][:frames] for name in estimator.outputs])
    errors = np.array([estimate.values for estimate in estimates]) - expected
    return SimpleNamespace(
        estimates=estimates,
        within=np.abs(errors) < 3 * np.array([estimate.sigma for estimate in estimates]),
        suspects=[{model.channels[i].name for i in each.suspects} for each in estimates],
        alarms=np.array([has_alarm(estimate) for estimate in estimates]),
    )


def has_alarm(estimate):
    return bool(estimate.suspects or estimate.wrong_parameters or estimate.model_alarm)


def columns(model, pattern):
    return [fnmatchcase(channel.name, pattern) for channel in model.channels]


def with_parameter(model, path, factor):
    description = describe_model("acdc", model)
    table = description["parameters"]
    *parents, last = [
        int(key) if "forward_drop." in path and index > 2 else key
        for index, key in enumerate(path.split("."))
    ]
    for key in parents:
        table = table[key]
    table[last] *= factor
    return rebuild_model(description)


def voltages_of(circuit, truth):
    return np.linalg.lstsq(circuit.matrix, [truth[name][0] for name in circuit.names], None)[0]


@pytest.mark.parametrize(
    "path",
    [
        "ac.branches.4-6.r",
        "ac.branches.1-2.x",
        "dc.branches.23-25.r",
        "converters.2.filter_henry",
        "converters.3.commutation_time",
        "converters.1.forward_drop.2.1",
        "bases.ac_volts",
    ],
)
def test_the_slopes_explain_what_a_wrong_parameter_does_to_the_equations(path):
    _, frames, truth = exact_readings()
    right = gridloop.load("acdc/baseline").model_for("improved")
    model = with_parameter(right, path, 1 / 1.01)
    model.tolerances = {path: 0.01}  # so the error is t = 1
    circuit = model.circuit
    causes = [
        name
        for name in circuit.names
        if fnmatchcase(name, "bus.1.?.v_*")
        or name == "bus.19.v"
        or (fnmatchcase(name, "bus.*.i*") and name.split(".")[1] not in ("1", "19"))
    ]
    voltages = np.linalg.solve(circuit.rows(causes), [truth[name][0] for name in causes])
    slopes = ErrorSlopes(model).at(voltages)

    true_voltages = voltages_of(right.circuit, truth)
    output_error = right.output_rows @ true_voltages - model.output_rows @ voltages
    assert slopes.outputs[:, 0] == pytest.approx(output_error, rel=0.02, abs=2e-8)
    balance, _ = power_balance(circuit, voltages)
    assert slopes.balances[:, 0] == pytest.approx(-balance, rel=0.03, abs=2e-8)

    modulation = model.modulation(frames[0])
    currents = circuit.currents(voltages)
    phasors = voltages[:54] + 1j * voltages[54:108]
    inner = circuit.inner_voltages(circuit.converters.impedance(currents)) @ phasors
    misfit = inner - modulation * (circuit.dc_voltages @ voltages)[:, None]
    assert slopes.inner_voltages[..., 0] == pytest.approx(-misfit, rel=0.03, abs=2e-8)
    dc_misfit = (circuit.dc_current_rows(modulation, currents) - circuit.dc_currents) @ voltages
    assert slopes.dc_currents[:, 0] == pytest.approx(-dc_misfit, rel=0.03, abs=2e-8)


def test_the_slopes_span_the_errors_that_the_sensors_draw():
    scenario, _, truth = exact_readings()
    model = scenario.model_for("improved")
    errors = ErrorSlopes(model)
    right = gridloop.load("acdc/baseline").model_for("improved")
    model.circuit = right.circuit
    model.measured_rows = right.measured_rows
    slopes = errors.at(voltages_of(right.circuit, truth)).readings[:, len(errors.paths) :]
    exact = np.array([truth[channel.signal][0] for channel in model.channels])
    draws = [
        LastingErrors(model.channels, 1.0, Streams(seed, ())).applied(exact) - exact
        for seed in range(60)
    ]
    ratios = np.array(draws)[:, model.measured] / np.linalg.norm(slopes, axis=1)
    assert ratios.std() == pytest.approx(1, abs=0.03)
    assert ratios.std(axis=0).max() < 1.4


def test_a_snapshot_fit_is_generalised_least_squares_without_the_bad_meter():
    random = np.random.default_rng(0)
    design = random.standard_normal((30, 4))
    slopes = random.standard_normal((30, 6))
    values = design @ np.arange(4) + slopes @ random.standard_normal(6) / 2
    values += random.standard_normal(30)
    values[7] += 50
    fit = SnapshotFit(
        Snapshot(design=design, slopes=slopes, values=values, used=np.ones(30, dtype=bool)),
        Evidence.none(6),
        groups=np.arange(30) // 2,
        parameter_count=3,
        limit=4.5,
    )
    assert fit.bad_groups == [3]
    design, slopes, values = design[fit.kept], slopes[fit.kept], values[fit.kept]
    weights = np.linalg.inv(np.eye(28) + slopes @ slopes.T)
    covariance = np.linalg.inv(design.T @ weights @ design)
    assert fit.state == pytest.approx(covariance @ design.T @ weights @ values)
    variance = fit.noise_variance(np.eye(4)) + fit.lasting_variance(np.eye(4), np.zeros((4, 6)))
    assert variance == pytest.approx(covariance.diagonal())


def test_improved_is_accurate_and_both_are_honest_in_the_field(quick):
    overrides = {"duration": 3, "warmup": 2, "events.0.at": 2.5}
    overrides |= {"estimators.paper.enabled": False, "estimators.tuned.enabled": False}
    run = quick(overrides, "acdc/field")
    figures = {name: figures_of(run, name) for name in ("wls", "improved")}
    for name in ("wls", "improved"):
        assert figures[name]["within 3 sigma"] > 0.95
        assert 0.4 < figures[name]["mean NEES"] < 2
        assert figures[name]["false alarms"] <= 0.02
    assert figures["improved"]["rmse / raw"] < 1
    assert figures["improved"]["rmse v_ac"] < 0.5 * figures["wls"]["rmse v_ac"]


@pytest.mark.parametrize("start", [0.0, 2.0])
@pytest.mark.parametrize("name", GAINS)
def test_a_wrong_gain_does_not_spoil_the_sound_signals(quick, name, start):
    figures = gain_figures(quick(gain_overrides(name, start, start + 2.0), "acdc/baseline"), name)
    assert figures["worst signal / raw"] < 1
    assert figures["within 3 sigma"] > 0.95


@pytest.mark.parametrize("estimator_class", [AcDcTracker, AcDcWls])
def test_a_grossly_wrong_resistance_is_blamed_on_the_model(estimator_class):
    model = with_parameter(exact_readings()[0].model_for("improved"), "ac.branches.2-3.r", 2.5)
    result = replay(estimator_class, model=model, frames=20)
    assert list(result.estimates[-1].wrong_parameters) == ["ac.branches.2-3.r"]
    assert not result.suspects[-1]
    assert result.within.mean() > 0.95


@pytest.mark.parametrize("estimator_class", [AcDcTracker, AcDcWls])
@pytest.mark.parametrize("value", [0.9, 1e300])
def test_a_meter_that_is_wrong_from_the_start_is_named(estimator_class, value):
    def change(readings, columns):
        readings[:15, columns("bus.20.v")] = value

    result = replay(estimator_class, change=change, frames=30)
    assert all(names for names in result.suspects[:15])
    assert result.alarms[20:].mean() < 0.3
    assert result.within[20:].mean() > 0.95


def test_a_bias_too_small_for_one_frame_is_named_until_it_ends():
    def change(readings, columns):
        readings[50:90, columns("bus.3.a.v_re")] += 3 * SIGMA

    result = replay(AcDcTracker, change=change)
    assert all("bus.3.a.v_re" in names for names in result.suspects[60:90])
    assert not result.alarms[100:].any()


def test_a_gain_on_a_modulation_index_is_not_blamed_on_the_dc_voltmeters():
    def change(readings, columns):
        readings[50:, columns("converter.1.*")] *= 1.005

    result = replay(AcDcTracker, change=change, frames=80)
    assert {name[:11] for name in result.suspects[-1]} == {"converter.1"}


def test_errors_that_nobody_stated_raise_the_model_alarm():
    model = exact_readings()[0].model_for("improved")

    def change(readings, columns):
        voltages = columns("bus.*.v_*")
        readings[:, voltages] += 0.003 * np.random.default_rng(0).standard_normal(sum(voltages))

    description = describe_model("acdc", model)
    for channel in description["channels"]:
        channel.update(ratio_sigma=0.0, phase_sigma=0.0, transformer=None)
    result = replay(AcDcTracker, model=rebuild_model(description), change=change, frames=20)
    assert result.estimates[-1].model_alarm


def test_instrument_errors_of_twice_their_tolerance_widen_the_sigmas():
    result = replay(AcDcTracker, scale=2.0, frames=60)
    assert 1.4 < result.estimates[-1].diagnostics["error_scale"] < 2.6
    assert result.within.mean() > 0.95
    assert result.alarms[20:].mean() < 0.1


def test_understated_noise_is_learned():
    result = replay(AcDcTracker, noise=lambda random, shape: 2 * random.standard_normal(shape))
    assert result.estimates[-1].diagnostics["noise_scale"] == pytest.approx(2, rel=0.15)
    assert result.alarms[50:].mean() < 0.1


def test_heavy_tails_are_not_blamed_on_meters():
    result = replay(AcDcTracker, noise=lambda random, shape: random.standard_t(3, shape) / 3**0.5)
    assert result.alarms[50:].mean() < 0.1  # a Gaussian limit would give 0.4


def test_a_pmu_that_joins_late_raises_no_lasting_alarm():
    def change(readings, columns):
        readings[:50, columns("bus.11.*")] = np.nan
        readings[:50, columns("branch.11-17.*")] = np.nan

    result = replay(AcDcTracker, change=change, frames=100)
    assert result.alarms[60:].mean() < 0.15
    assert result.within.mean() > 0.95
