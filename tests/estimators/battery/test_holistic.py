"""The estimators of grid and batteries together, in short runs of the 33-bus feeder."""

import numpy as np
import pytest

import gridloop
from benchmarks.support import estimator_of, noisy_frames

JOINT_ESTIMATORS = ("paper", "improved")
WRONG_MODEL_AND_METER = {
    "model.batteries.alpha": {"soc": 0.55, "r0": 0.0035},
    "faults": [{"channels": "bess.alpha.i", "kind": "gain", "factor": 1.01}],
    "plant.batteries.alpha.current": {
        "kind": "steps",
        "times": [0, 100, 200],
        "values": [400, 0, -300],
        "period": 300,
    },
    "estimators.wls.enabled": False,
}


def test_the_three_errors_are_identified_and_corrected(quick):
    overrides = {"duration": 120}
    for index in range(3):
        overrides[f"faults.{index}.start"] = 40 * index + 10
        overrides[f"faults.{index}.end"] = 40 * index + 40
    run = quick(overrides, "ieee33/bad-data")
    for name in JOINT_ESTIMATORS:
        assert run.figure(f"{name}.detection.identification_rate") > 0.97
        assert run.figure(f"{name}.max.bess.alpha.i") < 1.5
        assert run.figure(f"{name}.max.bus.25.vm") < 0.0015
        assert 0.6 < run.figure(f"{name}.consistency.nees.bess.alpha.v_dc") < 1.5
    assert run.figure("unprocessed.max.bess.alpha.i") > 50
    assert run.figure("unprocessed.max.bus.25.vm") > 0.01


def test_the_trackers_learn_the_start_the_bias_and_the_resistance(quick):
    overrides = {"duration": 900, "warmup": 600, "estimators.isolated.kind": "battery-tracker"}
    run = quick(WRONG_MODEL_AND_METER | overrides, "ieee33/noise")
    last_step = run.steps("improved").iloc[-1]
    assert last_step["r0.alpha"] == pytest.approx(0.00436635, rel=0.08)
    assert last_step["current_gain.alpha"] == pytest.approx(1.01, abs=5e-4)
    papers_error = run.figure("paper.rmse.bess.alpha.soc")
    for name in ("improved", "isolated"):
        assert run.figure(f"{name}.rmse.bess.alpha.soc") < min(0.015, papers_error / 2)
        assert run.figure(f"{name}.consistency.within_3_sigma.bess.alpha.soc") > 0.95


@pytest.mark.parametrize(
    "fault", [{"kind": "missing"}, {"kind": "stuck", "value": 0}, {"kind": "stuck", "value": 1e9}]
)
@pytest.mark.parametrize("channels", ["bus.*", "bess.alpha.v_dc", "bess.alpha.*"])
def test_coulomb_counting_survives_a_period_of_useless_readings(quick, channels, fault):
    overrides = {
        "duration": 14,
        "warmup": 9,
        "faults": [{"channels": channels, "start": 5, "end": 8, **fault}],
        # So small that an SOC which stood still during the fault would be off by 0.033.
        "plant.batteries.alpha.capacity_ah": 10,
    }
    run = quick(overrides, "ieee33/noise")
    for name in (*JOINT_ESTIMATORS, "wls"):
        assert run.figure(f"{name}.coverage") == 1
        assert "raised" not in set(run.steps(name)["status"])
    # Ten meters that agree on zero outweigh the grid's one.
    looks_idle = channels == "bess.alpha.*" and fault.get("value") == 0
    if not looks_idle:
        for name in JOINT_ESTIMATORS:
            assert run.figure(f"{name}.max.bess.alpha.soc") < 0.015


def test_a_frame_of_several_modbus_reads_gives_the_same_estimates(quick):
    assert len(gridloop.load("ieee33/noise").channels_of("grid")) > 62  # more than one read holds
    inline = quick({"duration": 10}, "ieee33/noise", target="inline")
    local = quick({"duration": 10}, "ieee33/noise", target="local")
    for name in inline.summary["estimators"]:
        assert inline.estimates(name).equals(local.estimates(name))


@pytest.mark.parametrize("hold", [0, 10])
def test_slow_battery_meters_count_once_and_leave_the_grid_observable(quick, hold):
    overrides = {"duration": 200, "sensors.batteries.rate": 0.1, "timing.hold": hold}
    run = quick(overrides, "ieee33/noise")
    for name in JOINT_ESTIMATORS:
        assert run.figure(f"{name}.coverage") == 1
        assert run.figure(f"{name}.rmse.bess.alpha.soc") < 0.02
        assert run.figure(f"{name}.consistency.within_3_sigma.bess.alpha.soc") > 0.95


def test_a_wrong_forecast_raises_the_alarm_and_blames_no_meter(quick):
    few_meters = ["bus.[124].vm", "bus.15.vm", "branch.1-2.from.[pq]", "bus.bess-*.[pq]"]
    overrides = {
        "duration": 5,
        "plant.load_factor": {"kind": "ramp", "initial": 0.5, "final": 0.5},
        "model.pseudo_sigma": 0.2,
        "sensors.grid.signals": few_meters,
    }
    steps = quick(overrides, "ieee33/noise").steps("paper")
    assert steps["alarm"].all()
    assert steps["suspects"].map(len).sum() == 0


def last_estimate(overrides):
    """Return the estimate of `paper` after ten frames, which are the same for any overrides."""
    frames, _ = noisy_frames(gridloop.load("ieee33/noise"), "paper", 10)
    estimator = estimator_of(gridloop.load("ieee33/noise", overrides), "paper")
    estimate = [estimator.step(frame) for frame in frames][-1]
    return np.array([estimate.values, estimate.sigma]), list(estimator.outputs)


def test_tuning_the_covariances_is_like_stating_them_in_the_scenario():
    options = {
        "process_noise": 1e-3,
        "soc_sigma": 0.02,
        "battery_sigma_scale": 3,
        "vm_sigma_scale": 2,
    }
    tuned, _ = last_estimate({f"estimators.paper.{key}": options[key] for key in options})
    battery = {"process_noise": 1e-3, "soc_sigma": 0.02}
    stated, _ = last_estimate(
        {
            "model.batteries": {"alpha": battery, "beta": battery},
            "sensors.batteries.rated_sigma": 0.003,
            "sensors.grid.rated_sigma": {"*": 0.01, "bus.*.vm": 0.002},
        }
    )
    assert tuned == pytest.approx(stated, rel=1e-6)


def test_with_coarse_meters_the_rc_noise_adds_up_as_in_a_random_walk():
    overrides = {"estimators.paper.rc_noise": 0.001, "sensors.batteries.rated_sigma": 0.01}
    (_, sigmas), outputs = last_estimate(overrides | {"model.batteries.alpha.c2": 1e6})
    # With so large a capacitance, v2 neither decays nor follows the current's noise.
    assert sigmas[outputs.index("bess.alpha.v2")] == pytest.approx(0.001 * 9**0.5, rel=0.01)


def test_check_finds_the_bundled_estimators_observable():
    estimators = gridloop.check("ieee33/noise", {"target": "inline"})["estimators"]
    assert [estimator["unobservable"] for estimator in estimators.values()] == [[]] * 4
