"""The three PMU estimators on the Nordic grid: `wls`, `paper` and `improved`."""

import numpy as np
import pytest
from filterpy.kalman import KalmanFilter

import gridloop
from gridloop.estimators.pmu.kalman import PmuKalman
from gridloop.estimators.pmu.linear_wls import LinearWls
from gridloop.scenarios.scenario import build_plant
from tests.support import course, estimator_file, frame_of

NO_PAPER = {"estimators.paper.enabled": False, "duration": 6}


@pytest.fixture
def nordic(quick):
    """Return a function that runs a short Nordic scenario with `wls` and `improved`."""
    return lambda overrides, case="steady": quick(NO_PAPER | overrides, f"nordic/{case}")


def steady_frames(count):
    """Return the model, and noisy frames of the grid at rest."""
    scenario = gridloop.load("nordic/steady")
    model = scenario.model_for("paper")
    truth = course(build_plant(scenario.plant, 1.0, 0), [0])
    exact = np.array([truth[channel.signal][0] for channel in model.channels])
    noises = np.random.default_rng(2).normal(size=(count, len(exact)))
    return model, [frame_of(exact + model.sigma * noise) for noise in noises]


def real_form(model, frame):
    """Return H and z, with the real parts first and then the imaginary parts."""
    matrix = model.matrix(model.closed(frame))
    phasors, _ = model.phasors(frame)
    design = np.block([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]])
    return design, np.concatenate([phasors.real, phasors.imag])


def voltages(table):
    return table.filter(like=".vm").to_numpy() * np.exp(1j * table.filter(like=".va").to_numpy())


def test_the_wls_is_numpys_least_squares():
    model, (frame,) = steady_frames(1)
    best = np.linalg.lstsq(*real_form(model, frame), rcond=None)[0]
    expected = model.evaluate(best, frame)
    assert LinearWls(model).step(frame).values == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize(
    "options", [{}, {"process_factor": 0.3, "process_variance": 1e-6, "current_sigma_factor": 4}]
)
def test_on_good_data_the_papers_filter_is_the_textbook_one_with_equation_11(options):
    model, frames = steady_frames(5)
    estimator = PmuKalman(model, gamma=100.0, **options)
    design, first_measured = real_form(model, frames[0])
    is_current = np.tile(model.branch_of >= 0, 2)
    sigma = 0.01 / 3 * np.where(is_current, options.get("current_sigma_factor", 1), 1)
    reference = KalmanFilter(154, 574)
    reference.x = np.linalg.lstsq(design / sigma[:, None], first_measured / sigma, rcond=None)[0]
    reference.H = design
    reference.R = np.diag(sigma**2)
    reference.P = 1e-4 * np.eye(154)
    reference.Q = 1e-4 * np.eye(154)
    for frame in frames:
        variance_before = reference.P.diagonal().copy()
        reference.predict()
        reference.update(real_form(model, frame)[1])
        adaptive = options.get("process_factor", 1) * (reference.P.diagonal() + variance_before)
        reference.Q = np.diag(adaptive + options.get("process_variance", 0))
        expected = model.evaluate(reference.x, frame)
        assert estimator.step(frame).values == pytest.approx(expected, abs=1e-7)


def test_the_papers_filter_tells_a_lone_error_from_one_that_neighbours_share():
    model, frames = steady_frames(12)
    estimator = PmuKalman(model)
    index = [channel.name for channel in model.channels].index
    for frame in frames[:10]:
        estimator.step(frame)

    frames[10].values[index("bus.4032.vm")] += 0.05
    lone = estimator.step(frames[10])
    assert lone.suspects == [index("bus.4032.vm"), index("bus.4032.va")]
    assert lone.diagnostics["dynamic_buses"] == 0

    frames[11].values[[index("bus.4032.vm"), index("bus.4044.vm")]] += 0.05
    shared = estimator.step(frames[11])
    assert shared.suspects == []
    assert shared.diagnostics["dynamic_buses"] == 2


@pytest.mark.parametrize(
    "overrides", [{}, {"sensors.pmus": {"sigma": 0.0005, "relative_sigma": 0.003}}]
)
def test_wls_and_improved_state_honest_sigmas_and_improved_is_the_better(nordic, overrides):
    run = nordic(overrides, "trip-light")
    assert run.figure("improved.tve.mean") < 0.8 * run.figure("wls.tve.mean")
    for name in ("wls", "improved"):
        nees = run.summary["estimators"][name]["consistency"]["nees"]
        assert 0.5 < np.mean(list(nees.values())) < 1.6


@pytest.mark.parametrize(("report", "wrong_steps"), [(0.0, 0), (0.45, 8), ("never", 20)])
def test_improved_names_the_branch_and_notices_its_reclosure(nordic, report, wrong_steps):
    events = [
        {"at": 2, "action": "trip", "element": "1042-1044:2", "report": report},
        {"at": 4, "action": "reclose", "element": "1042-1044:2", "report": report},
    ]
    run = nordic({"events": events})
    topology = run.summary["estimators"]["improved"]["topology"]
    assert topology["wrong_steps"] == wrong_steps
    assert topology["false_alarms"] == 0
    assert topology["identification_rate"] in (1, None)
    assert run.figure("improved.tve.max") < 0.003


@pytest.mark.parametrize(
    "fault",
    [
        {"channels": "branch.4032-4044.from.*", "kind": "stuck", "value": 0},
        {"channels": "branch.1042-1045.to.i_re", "kind": "offset", "size": 3},
        {"channels": "bus.4032.vm", "kind": "gain", "factor": 0.5},
    ],
)
def test_one_bad_meter_is_named_and_is_no_topology_error(nordic, fault):
    run = nordic({"faults": [fault | {"start": 2, "end": 4}]})
    assert run.figure("improved.detection.identification_rate") == 1
    assert run.figure("improved.detection.false_alarms") <= 1
    assert run.figure("improved.topology.false_alarms") == 0
    assert run.figure("improved.tve.mean") < 3e-4


def test_improved_finds_an_offset_that_no_single_snapshot_shows(nordic):
    offset = {"channels": "bus.4032.vm", "kind": "offset", "sigmas": 2.5, "start": 2}
    run = nordic({"duration": 12, "faults": [offset]})
    assert run.figure("improved.detection.identification_rate") > 0.8


def test_improved_survives_packet_loss(nordic):
    lossy = {"kind": "delay", "mean": 0.01, "loss": 0.02}
    run = nordic({"sensors.pmus.link": "wan", "links.wan": lossy}, "topology-light")
    assert run.figure("improved.coverage") > 0.9
    assert run.figure("improved.topology.identification_rate") > 0.9


def test_improved_names_a_bus_that_lost_pmus_leave_unobservable(nordic):
    lost = {"channels": ["@g1", "@1012"], "kind": "missing", "start": 1.5}
    run = nordic({"duration": 2, "faults": [lost]})
    assert run.steps("improved")["message"].iloc[-1] == "nothing determines the voltage at g1"


def test_tve_and_topology_scores_against_a_scripted_estimator(nordic):
    step = """
    named = {15: ['4032-4044'], 24: ['4031-4032'], 26: ['4032-4044']}
    named[25] = ['4032-4044', '4031-4032']
    wrong = named.get(frame.sequence, [])
    return Estimate(frame.values, wrong_branches=wrong, topology_alarm=frame.sequence == 30)
    """
    overrides = {"events.0.report": 1.0, "estimators.wls.enabled": False}
    run = nordic(estimator_file(step) | overrides, "topology-heavy")

    topology = run.summary["estimators"]["mine"]["topology"]
    assert topology["wrong_steps"] == 10
    assert topology["detection_rate"] == 4 / 10
    assert topology["identification_rate"] == 1 / 10
    assert topology["sound_steps"] == 40
    assert topology["false_alarms"] == 1
    assert topology["episodes"] == 1
    assert topology["delay"]["max"] == pytest.approx(0.2)
    assert topology["identification_delay"]["max"] == pytest.approx(0.4)

    warmup_frames = 10
    measured = voltages(run.measurements[warmup_frames:])
    true = voltages(run.truth[warmup_frames:])
    mean_tve = np.abs(measured / true - 1).mean()
    assert run.figure("mine.tve.mean") == pytest.approx(mean_tve)
    assert run.figure("mine.tve.raw_mean") == pytest.approx(mean_tve)


def test_improved_trusts_a_phasor_again_as_soon_as_its_bias_ends(nordic):
    run = nordic({"duration": 20}, "drift-offset")
    assert run.figure("improved.detection.identification_rate") > 0.8
    assert run.figure("improved.detection.false_alarms") <= 4


def test_a_poor_angle_is_not_trusted_like_its_good_magnitude(nordic):
    scada = {
        "kind": "scada",
        "rate": 10,
        "signals": "bus.*.v?",
        "sigma": {"*.vm": 0.002, "*.va": 0.05},
    }
    run = nordic({"duration": 3, "sensors.scada": scada})
    assert run.figure("wls.tve.mean") < 6e-4
    assert run.figure("improved.detection.false_alarms") <= 1


@pytest.mark.parametrize(
    "overrides",
    [
        {
            "sensors.scada": {"kind": "scada", "rate": 0.25, "signals": "*.breaker"},
            "timing.hold": 4,
        },
        {"faults": [{"channels": "branch.1011-1013:1.breaker", "kind": "missing"}]},
    ],
    ids=["an older report", "another breaker missing"],
)
def test_a_reported_trip_reaches_the_model_despite(nordic, overrides):
    run = nordic({"duration": 3} | overrides, "trip-heavy")
    assert run.figure("wls.topology.wrong_steps") == 0
    assert run.figure("wls.tve.max") < 0.004


def test_a_delayed_report_of_a_trip_does_not_outlive_the_reclosure(nordic):
    reclosure = {"at": 2.3, "action": "reclose", "element": "1042-1045"}
    run = nordic({"duration": 4, "events.0.report": 1.0, "events.1": reclosure}, "trip-light")
    assert run.figure("wls.topology.wrong_steps") == 3


def test_one_end_is_enough_to_go_back_to_the_reported_status(nordic):
    overrides = {
        "duration": 4,
        "events.1": {"at": 3, "action": "reclose", "element": "4032-4044", "report": "never"},
        "faults": [{"channels": "@4032", "kind": "missing", "start": 2.5}],
    }
    run = nordic(overrides, "topology-heavy")
    assert run.figure("improved.topology.identification_rate") == 1
    assert run.figure("improved.topology.false_alarms") == 0


def test_improved_uses_held_snapshots_beside_a_faster_pmu(nordic):
    fast_pmu = {"kind": "pmu", "buses": 4044, "rate": 50}
    run = nordic({"duration": 3, "sensors.fast": fast_pmu, "timing.hold": 0.1})
    assert run.figure("improved.coverage") == 1
    assert run.figure("improved.tve.mean") < run.figure("wls.tve.mean")
