"""The classical WLS estimator, against other solvers and its own stated accuracy."""

import numpy as np
import pytest
from scipy.linalg import null_space
from scipy.optimize import least_squares

import gridloop
from benchmarks.support import GRID_ALONE, estimator_of, noisy_frames
from gridloop.estimators.grid.wls import Wls
from tests.models.grid.random_grids import model_of, random_grid
from tests.support import frame_of

SIGNALS = "sensors.grid.signals"


def feeder(overrides=None):
    """Return the 33-bus feeder without its batteries, and with varying loads."""
    return gridloop.load(
        "ieee33/noise", GRID_ALONE | {"plant.load_noise": 0.05} | (overrides or {})
    )


def voltages(estimate):
    return estimate.values[::2] * np.exp(1j * estimate.values[1::2])


def as_state(complex_voltages):
    return np.concatenate([complex_voltages.real, complex_voltages.imag])


def test_it_agrees_with_pandapower():
    from pandapower.networks import case33bw

    from benchmarks.peers.pandapower_wls import PandapowerEstimator

    scenario = feeder()
    ours = estimator_of(scenario, "wls")
    theirs = PandapowerEstimator(case33bw(), scenario.model_for("wls"))
    frames, _ = noisy_frames(scenario, "wls", 6)
    for frame in frames:
        assert np.abs(voltages(ours.step(frame)) - theirs.step(frame, 1e-10)).max() < 1e-6


def test_its_sigmas_and_false_alarms_are_as_stated():
    scenario = feeder({"estimators.wls.false_alarms": 0.1, "estimators.wls.remove_bad_data": False})
    wls = estimator_of(scenario, "wls")
    frames, truth = noisy_frames(scenario, "wls", 1000)
    estimates = [wls.step(frame) for frame in frames]
    true_values = np.column_stack([truth[name] for name in wls.outputs])
    errors = np.array([estimate.values for estimate in estimates]) - true_values
    actual_over_stated = errors.std(axis=0) / estimates[-1].sigma
    reference_angle = 1
    assert np.delete(actual_over_stated, reference_angle) == pytest.approx(1, abs=0.1)
    assert 0.04 < np.mean([estimate.alarm for estimate in estimates]) < 0.12


def test_two_gross_errors_are_named_and_removed():
    scenario = feeder()
    wls = estimator_of(scenario, "wls")
    (frame,), _ = noisy_frames(scenario, "wls", 1)
    names = [channel.name for channel in scenario.channels]
    bad = [names.index("bus.21.vm"), names.index("bus.25.p")]
    frame.values[bad] *= 1.348, 1.976
    found = wls.step(frame)
    assert found.suspects == bad
    frame.values[bad] = np.nan
    assert voltages(found) == pytest.approx(voltages(wls.step(frame)), abs=1e-6)


def test_unobservable_buses_and_critical_meters_are_named(quick):
    few_meters = {SIGNALS: ["bus.1.vm", "bus.?.[pq]", "bus.[12]?.[pq]", "bus.3[01].[pq]"]}
    found = gridloop.check("ieee33/noise", GRID_ALONE | few_meters)["estimators"]["wls"]
    assert found["unobservable"] == ["bus.33.v"]
    assert "bus.1.vm" in found["critical"]
    first_step = quick(GRID_ALONE | few_meters, "ieee33/noise").steps("wls").iloc[0]
    assert first_step["status"] == "unobservable"
    assert first_step["message"] == "nothing determines the voltage at 33"


def test_forecasts_fill_in_for_missing_meters(quick):
    substation_only = {
        SIGNALS: ["bus.1.vm", "bus.1.[pq]"],
        "model.pseudo_sigma": 0.3,
        "plant.load_factor": 0.8,
    }
    run = quick(GRID_ALONE | substation_only, "ieee33/noise")
    assert run.figure("wls.coverage") == 1
    assert run.figure("wls.groups.vm.rmse") < 0.004


def test_zero_injections_hold_exactly_and_agree_with_a_general_solver():
    zero_injection = ["3", "4", "9"]
    data = random_grid(12, seed=1, zero_injection=zero_injection)
    signals = [f"bus.{bus}.{part}" for bus in data.buses for part in ("vm", "p", "q")]
    signals.append("branch.b2.to.q")
    model = model_of(data, signals)
    flat = np.array([1.0 if name.endswith("vm") else 0.0 for name in signals])
    frame = frame_of(flat + 0.01 * np.random.default_rng(0).standard_normal(len(signals)))
    found = voltages(Wls(model, tolerance=1e-10).step(frame))
    admittance = model.network.admittance(np.ones(len(data.branches), dtype=bool)).toarray()
    constraints = admittance[[int(bus) for bus in zero_injection]]
    assert np.abs(constraints @ found).max() < 1e-8

    # The general solver searches only the voltages that meet the constraints.
    basis = null_space(constraints)

    def voltages_of(free):
        unrotated = basis @ free.view(complex)
        return unrotated * abs(unrotated[0]) / unrotated[0]

    def residuals(free):
        return model.measure(as_state(voltages_of(free)), frame) - frame.values

    flat_start = basis.conj().sum(axis=0).view(float)
    best = least_squares(residuals, flat_start, xtol=1e-14, ftol=1e-14, gtol=1e-14)
    assert found == pytest.approx(voltages_of(best.x), abs=1e-6)


def test_a_bad_flow_is_found_among_three_thousand_buses():
    data = random_grid(3000, seed=2)
    at_buses = [f"bus.{bus}.{part}" for bus in data.buses for part in ("vm", "p", "q")]
    flows = [f"branch.{name}.from.{part}" for name in data.branches for part in "pq"]
    model = model_of(data, at_buses + flows)
    true = np.exp(0.02 * np.sin(np.arange(3000) / 40) + 0.5j * np.sin(np.arange(3000) / 90))
    values = model.measure(as_state(true), frame_of(model.sigma))
    values += 0.01 * np.random.default_rng(0).standard_normal(len(values))
    values[12_000] += 0.15
    found = Wls(model).step(frame_of(values))
    assert found.suspects == [12_000]
    assert (np.abs(found.values[::2] - np.abs(true)) < 5 * found.sigma[::2]).all()


def test_on_phasors_it_agrees_with_the_linear_fit(quick):
    # In this scenario, the estimator with the name `wls` is the linear one.
    run = quick(
        {"duration": 3, "estimators.paper.kind": "wls", "estimators.improved.enabled": False},
        "nordic/trip-heavy",
    )
    assert np.abs(run.estimates("paper") - run.estimates("wls")).max().max() < 1e-4
    assert run.figure("paper.detection.false_alarms") == 0


def test_a_fit_that_did_not_converge_names_no_meter():
    scenario = feeder({"estimators.wls.max_iterations": 1})
    (frame,), _ = noisy_frames(scenario, "wls", 1)
    found = estimator_of(scenario, "wls").step(frame)
    assert found.status == "not_converged"
    assert not found.suspects
