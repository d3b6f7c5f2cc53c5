"""The bundled secondary control, in short runs. The benchmarks have many seeds."""

import pytest

import gridloop
from benchmarks.field import figures_of
from benchmarks.secondary_control import SCENARIO, VARIANTS

# A fixed vref would leave the buses 3 V too low after this step.
LOAD_STEP = {"at": 0.6, "action": "load", "element": "5", "p_kw": 5.0}
SHORT = {"duration": 1.6, "warmup": 1.1, "plant.steps.enabled": False, "events": [LOAD_STEP]}


def mean_voltage(run):
    return run.truth.query("time > 1.1").filter(regex=r"bus\.\d\.v").to_numpy().mean()


def test_it_restores_the_voltage_from_an_estimate_with_honest_sigmas(quick):
    # With this drift the first rise surprises the filter, which must still keep its voltage meter.
    run = quick(SHORT | {"estimators.improved.set_point_drift": 1.0}, SCENARIO)
    assert mean_voltage(run) == pytest.approx(110, abs=1)  # the nodes' threshold
    assert figures_of(run, "improved")["within 3 sigma"] > 0.95


def test_the_bad_meter_is_not_rejected_and_lowers_the_voltage(quick):
    run = quick(SHORT | {"faults.0.enabled": True}, SCENARIO)
    assert not run.steps("improved")["suspects"].map(len).any()
    assert mean_voltage(run) == pytest.approx(110 - 1.5, abs=1)


def test_an_estimate_that_runs_away_fails_its_step_and_the_filter_recovers(quick):
    run = quick({"duration": 2.5, "seed": 101, "links.commands.loss": 0.9}, SCENARIO)
    steps = run.steps("improved")
    assert steps["message"].str.contains("lasting errors are out of bounds").any()
    assert steps["status"].iloc[-1] == "ok"
    assert run.estimates("improved").abs().max().max() < 200  # V or A


def test_the_variants_of_the_benchmark_load():
    for overrides in VARIANTS.values():
        assert gridloop.load(SCENARIO, overrides).estimators


def test_an_unknown_set_point_of_the_tracker_is_named(quick):
    with pytest.raises(gridloop.GridloopError, match=r"set_points.*'converter\.9\.vref' matches"):
        quick(SHORT | {"estimators.improved.set_points": "converter.9.vref"}, SCENARIO)
