"""`pmu-tracker` under a wrong model, real instruments and lost PMUs."""

import numpy as np
import pytest

import gridloop
from benchmarks.field import figures_of
from benchmarks.nordic_accuracy import IMPROVED_ALONE
from benchmarks.nordic_field import SINGLE_CHANGES, gross_error_faults, traced
from gridloop.core.errors import OptionError
from gridloop.estimators.pmu import self_calibrating_fit
from gridloop.estimators.pmu.noise_monitor import NoiseMonitor
from gridloop.estimators.pmu.phasor_errors import PhasorErrors, PhasorJacobian
from tests.support import write

CURRENT = "branch.4011-4021.to.i_re"


@pytest.fixture
def nordic(quick):
    def run(overrides, case="field", duration=4):
        return quick(IMPROVED_ALONE | {"duration": duration} | overrides, f"nordic/{case}")

    return run


def test_it_learns_the_lasting_errors_and_is_honest_about_the_rest(nordic):
    run = nordic({"estimators.wls.enabled": True}, duration=6)
    figures = figures_of(run, "improved")
    assert figures["mean TVE"] < 0.0013 < run.figure("wls.tve.mean") < 0.0018
    assert figures_of(run, "wls")["within 3 sigma"] > 0.98
    assert 0.6 < figures_of(run, "wls")["mean NEES"] < 1.5
    assert figures["within 3 sigma"] > 0.98
    assert 0.6 < figures["mean NEES"] < 1.5
    assert figures["false alarms"] <= 0.02


def test_it_finds_that_errors_and_noise_are_twice_as_large_as_stated(nordic):
    run = nordic({"mismatch.scale": 2, "sensors.pmus.stated_scale": 0.5})
    last = run.steps("improved").iloc[-1]
    assert last["error_scale"] == pytest.approx(2, rel=0.2)
    assert last["noise_scale"] == pytest.approx(2, rel=0.1)
    assert figures_of(run, "improved")["within 3 sigma"] > 0.95
    assert figures_of(run, "improved")["false alarms"] < 0.1


def test_it_traces_gross_errors(nordic):
    assert np.mean(traced(nordic({"faults": gross_error_faults(1, duration=8)}, duration=8))) > 0.85


def test_it_names_an_unreported_trip_at_once(nordic):
    run = nordic({"events.0.report": "never"}, duration=3)
    assert run.figure("improved.topology.identification_rate") == 1
    assert run.figure("improved.topology.false_alarms") == 0


def test_a_branch_without_current_is_not_taken_for_open(quick):
    # The voltage transformer at its far end has an error that opening the branch would explain.
    case = write(
        "spur.m",
        """
        function mpc = spur
        mpc.version = '2';
        mpc.baseMVA = 100;
        mpc.bus = [1 3 0 0 0 0 1 1 0 110 1 1.1 0.9; 2 1 50 10 0 0 1 1 0 110 1 1.1 0.9;
                   3 1 0 0 0 0 1 1 0 110 1 1.1 0.9];
        mpc.gen = [1 0 0 99 -99 1 100 1 99 0];
        mpc.branch = [1 2 0.01 0.1 0 0 0 0 0 0 1 -360 360; 2 3 0 0.2 0 0 0 0 0 0 1 -360 360];
        """,
    )
    scenario = write(
        "spur.toml",
        f"""
        plant = {{ kind = "grid", file = '{case}' }}
        sensors.pmus = {{ kind = "pmu", sigma = 0.0001, ratio_sigma = 0.005, phase_sigma = 0.005 }}
        estimators.improved.kind = "pmu-tracker"
        """,
    )
    assert quick({"duration": 2}, scenario).figure("improved.topology.false_alarms") == 0


@pytest.mark.parametrize(("case", "reactance"), [("field", 0.078), ("steady", 0.6)])
def test_it_blames_a_wrong_reactance_and_not_the_meters(nordic, case, reactance):
    run = nordic({"model.branches.4011-4021.x": reactance}, case, duration=2)  # 0.06 is right
    assert run.figure("improved.model_errors.parameters.branches.4011-4021.x") == 1
    assert len(run.summary["estimators"]["improved"]["model_errors"]["parameters"]) == 1
    assert run.figure("improved.detection.false_alarms") <= 1
    assert run.figure("improved.tve.mean") < 0.0015


def test_it_blames_the_model_for_errors_that_nobody_stated(nordic):
    stated = gridloop.load("nordic/steady").model.options.branches
    factors = 1 + 0.03 * np.random.default_rng(0).normal(size=len(stated))
    wrong = {
        name: {"x": branch.x * factor}
        for (name, branch), factor in zip(stated.items(), factors.tolist(), strict=True)
    }
    run = nordic({"model.branches": wrong}, "steady", duration=2)
    assert run.figure("improved.model_errors.alarm_rate") == 1
    assert run.figure("improved.detection.false_alarms") <= 1
    assert figures_of(run, "improved")["within 3 sigma"] > 0.95


@pytest.mark.parametrize(
    "fault",
    [
        {"channels": "bus.4032.vm", "kind": "gain", "factor": 1.05},
        {"channels": CURRENT, "kind": "stuck", "value": 1e9},
        {"channels": CURRENT, "kind": "offset", "size": 0.3, "start": 1.5},
    ],
    ids=["a wrong ratio from the start", "absurd from the start", "across the trip"],
)
def test_it_names_a_bad_meter_until_it_is_mended(nordic, fault):
    run = nordic({"faults": [fault | {"end": 3.5}]}, duration=6)
    assert run.figure("improved.detection.identification_rate") > 0.9
    assert run.figure("improved.model_errors.alarms") == 0
    assert run.steps("improved")["alarm"].iloc[-10:].sum() <= 1
    assert run.figure("improved.tve.mean") < 0.0015


def test_bad_data_in_the_first_snapshot_is_not_learned(nordic):
    spike = {"channels": CURRENT, "kind": "offset", "size": 0.5, "end": 0.05}
    run = nordic({"faults": [spike]}, duration=2)
    assert figures_of(run, "improved")["false alarms"] <= 0.1
    assert run.figure("improved.tve.mean") < 0.0015


def test_it_rides_through_the_loss_of_pmus(nordic):
    without = {"estimators.without": {"kind": "pmu-tracker", "ride_through": 0}}
    overrides = SINGLE_CHANGES["28 PMUs, 5 % loss"] | without | {"plant.load_noise": 0.01}
    run = nordic(overrides, "trip-heavy")
    assert run.figure("without.coverage") < 0.5
    assert run.figure("improved.coverage") == 1
    assert figures_of(run, "improved")["within 3 sigma"] > 0.97


def test_it_holds_its_estimate_over_a_few_lost_frames_with_wider_sigmas(nordic):
    lost = {"channels": "*", "kind": "missing", "start": 1.45}
    run = nordic({"faults": [lost], "plant.load_noise": 0.01}, "steady", duration=2)
    assert run.steps("improved")["status"].iloc[-6:].tolist() == 5 * ["ok"] + ["unobservable"]
    sigma = run.sigmas("improved")["bus.4032.va"].dropna().to_numpy()[-5:]
    assert (np.diff(sigma) > 0).all()


def test_a_grid_with_too_many_errors_is_refused(monkeypatch):
    monkeypatch.setattr(self_calibrating_fit, "MOST_ERRORS", 100)
    model = gridloop.load("nordic/field").model_for("improved")
    with pytest.raises(OptionError, match=r"can learn at most 100\. The kind wls"):
        gridloop.estimators.PmuTracker(model)


def test_the_jacobian_is_the_change_of_the_residuals():
    instruments = {"sensors.pmus.offset_sigma": 0.001}
    model = gridloop.load("nordic/field", instruments).model_for("improved")
    errors = PhasorErrors(model, model.tolerances)
    closed = model.network.normally_closed
    random = np.random.default_rng(0)
    voltages = np.exp(0.01 * random.normal(size=77) + 0.1j * random.normal(size=77))
    phasors = model.matrix(closed) @ voltages
    step = 1e-4 * random.normal(size=errors.count)

    network = errors.parameters.corrected(step[: errors.first_instrument])
    change = model.matrix(closed, network) @ voltages - errors.corrected(phasors, step)
    jacobian = PhasorJacobian(model, errors, np.zeros(errors.count), closed)
    transposed = jacobian.transposed(jacobian.entries(voltages, phasors))
    assert step @ transposed == pytest.approx(change, rel=1e-3, abs=1e-10)


@pytest.mark.parametrize(
    ("scale", "correlation", "freedom"), [(1, 0, 1e6), (2, 0, 1e6), (1, 0.6, 1e6), (1, 0, 5)]
)
def test_the_noise_monitor_finds_size_correlation_and_tails(scale, correlation, freedom):
    random = np.random.default_rng(0)
    monitor = NoiseMonitor()
    lasting = 5 * random.normal(size=300)
    noise = np.zeros(300, dtype=complex)
    for _ in range(200):
        fresh = random.standard_t(freedom, size=600).view(complex) * np.sqrt(1 - 2 / freedom)
        noise = correlation * noise + np.sqrt(1 - correlation**2) * fresh
        monitor.update((lasting + scale * noise) / monitor.scale, np.ones(300, dtype=bool))
    assert monitor.scale == pytest.approx(scale, rel=0.06)
    assert monitor.correlation == pytest.approx(correlation, abs=0.05)
    assert monitor.has_heavy_tails == (freedom == 5)
