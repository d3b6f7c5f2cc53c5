"""The filters of the guides, run as a user would run them."""

import numpy as np
import pytest

import gridloop
from benchmarks.filters import CONDITIONS, example_source, nees_by_output
from tests.support import write

BATTERY_ALONE = {
    "model.kind": "battery",
    "model.batteries.alpha": {"soc": 0.7, "process_noise": 5e-5},
    "estimators.mine.sensors": "batteries",
    "sensors.batteries.signals": ["bess.alpha.v", "bess.alpha.i"],
}
OUTAGE = [  # bus 14 is de-energised from 20 s to 30 s
    {"at": 10, "action": "trip", "element": "9-14"},
    {"at": 20, "action": "trip", "element": "13-14"},
    {"at": 30, "action": "reclose", "element": "9-14"},
]
CASES = {
    "acdc": ("acdc/baseline", {"duration": 0.6}),
    "battery": ("ieee33/noise", {"duration": 100, **BATTERY_ALONE}),
    "battery-grid": (
        "ieee33/noise",
        {
            "duration": 40,
            "plant.batteries.alpha.current": {
                "kind": "steps",
                "times": [0, 10],
                "values": [400, -300],
            },
            "sensors.breakers": {"kind": "scada", "signals": "branch.*.breaker"},
            "events": [{"at": 30, "action": "trip", "element": "6-26"}],
        },
    ),
    "grid": ("ieee14/scada", {"duration": 40, "events": OUTAGE}),
    "microgrid": ("microgrid/ideal", {"duration": 0.5, "estimators.mine.sensors": "periodic"}),
    "wtg": ("wtg/noise", {"duration": 60}),
}


@pytest.fixture
def run_example(quick):
    """Runs a class of the guides as `mine`, without the scenario's estimators but those kept."""

    def run(name, scenario, overrides, keep=()):
        write(f"{name}.py", example_source(name))
        others = set(gridloop.load(scenario).estimators) - set(keep)
        disabled = {f"estimators.{other}.enabled": False for other in others}
        mine = {"estimators.mine.kind": f"{name}.py:{name}", "warmup": 0}
        return quick(disabled | mine | overrides, scenario)

    return run


def test_the_ekf_is_short_consistent_and_better_than_wls(run_example):
    assert len(example_source("Ekf").splitlines()) < 30
    run = run_example("Ekf", "ieee14/scada", {"duration": 300}, keep=["wls"])
    nees = nees_by_output(run, "mine")
    assert len(nees) == 27  # all but the reference angle
    assert 0.5 < nees.min() <= nees.max() < 2
    for group in ("vm", "va"):
        ratio = run.figure(f"mine.groups.{group}.rmse") / run.figure(f"wls.groups.{group}.rmse")
        assert ratio < 0.7


@pytest.mark.parametrize("model", CASES)
def test_the_kalman_filter_is_consistent_on_every_model(run_example, model):
    run = run_example("Kalman", *CASES[model])
    assert run.figure("mine.coverage") == 1
    assert 0.5 < nees_by_output(run, "mine").mean() < 2


def test_filterpys_ukf_and_ekf_agree_across_an_outage_and_empty_frames(run_example):
    scenario, overrides = CASES["grid"]
    lossy = overrides | {"sensors.scada.rate": 0.5, "estimators.mine.timing.rate": 1}
    ekf, ukf = (run_example(name, scenario, lossy) for name in ("Ekf", "Ukf"))
    assert ekf.figure("mine.coverage") == ukf.figure("mine.coverage") == 1
    sigmas = ekf.sigmas("mine").to_numpy()
    assert (np.abs(ukf.estimates("mine") - ekf.estimates("mine")).to_numpy() <= 0.3 * sigmas).all()
    assert ukf.sigmas("mine").to_numpy() == pytest.approx(sigmas, rel=0.05)


def test_a_filter_with_its_own_prediction_starts_afresh_after_switching(run_example):
    run = run_example("RandomWalk", *CASES["grid"])
    assert run.figure("mine.coverage") == 1
    assert 0.3 < nees_by_output(run, "mine").mean() < 2


def test_stated_lasting_errors_widen_the_sigmas_to_the_true_errors(run_example):
    changes = {"duration": 20, "mismatch.parameters": {"branches.*.x": 0.1}}
    changes = CONDITIONS["Lasting errors"] | changes
    plain, tolerant = (
        nees_by_output(run_example(name, "ieee14/scada", changes), "mine").mean()
        for name in ("Kalman", "Tolerant")
    )
    assert 0.2 < tolerant < 3 and plain > 5 * tolerant


def test_the_particle_filter_beats_the_meters(run_example):
    run = run_example("Particles", "wtg/noise", {"duration": 25, "estimators.mine.count": 300})
    assert run.figure("mine.rmse_ratio.u_rms") < 0.8
    assert 0.5 < nees_by_output(run, "mine").mean() < 3  # so few particles lose some spread


@pytest.mark.parametrize(
    "changes",
    [
        {"duration": 35, "events": OUTAGE},
        {"model.pseudo_sigma": 0.2, "sensors.scada.signals": ["bus.1.vm", "branch.1-*.from.[pq]"]},
        {"sensors.pmus": {"kind": "pmu", "rate": 1, "signals": "bus.[69].v[ma]"}},
        {"model.references.1": 3.0, "model.branches.7-8.shift": -0.5},
    ],
    ids=["outage", "forecasts", "with PMUs", "reference and phase shift"],
)
def test_gauss_newton_gives_the_estimates_and_sigmas_of_wls(run_example, changes):
    options = {"duration": 4, "estimators.wls.check_model": False}
    run = run_example("GaussNewton", "ieee14/scada", options | changes, keep=["wls"])
    assert run.figure("mine.coverage") == 1
    found, expected = (run.estimates(name).to_numpy() for name in ("mine", "wls"))
    assert found == pytest.approx(expected, abs=2e-5)
    found, expected = (run.sigmas(name).to_numpy() for name in ("mine", "wls"))
    assert found == pytest.approx(expected, rel=0.05, abs=2e-6)  # wls reuses its gain matrix


@pytest.mark.parametrize(
    ("model", "duration", "given", "left_out"),
    [
        ("battery-grid", 2, "bess.beta.i", "bess.beta.soc"),
        ("battery", 2, "bess.alpha.i", "bess.alpha.v1"),
        ("microgrid", 0.05, "bus.2.v", "branch.1-2.i"),
    ],
)
def test_gauss_newton_leaves_out_what_needs_a_filter(run_example, model, duration, given, left_out):
    scenario, overrides = CASES[model]
    run = run_example("GaussNewton", scenario, overrides | {"duration": duration, "events": []})
    assert run.figure("mine.coverage") == 1
    assert given in run.estimates("mine") and left_out not in run.estimates("mine")
