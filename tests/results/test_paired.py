"""Paired differences, against scipy's paired t test and against simulation."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats

import gridloop
from gridloop.results.paired_runs import rmse_difference
from tests.support import cli

SHORT = {"duration": 30, "estimators.improved": {"kind": "passthrough"}}
METRIC = "groups.mechanical.rmse"
SIGMA = "sensors.scada.sigma"


def assert_as_scipy(row, values, reference):
    low, high = stats.ttest_rel(values, reference).confidence_interval()
    assert row["difference"].item() == pytest.approx((low + high) / 2)
    assert row["margin_95"].item() == pytest.approx((high - low) / 2)


def run(name, sigma, seed, **more):
    overrides = SHORT | {SIGMA: sigma} | more
    return gridloop.run("wtg/noise", overrides, seed=seed, target="inline", out=name, report=False)


def test_a_sweep_pairs_its_points_and_its_estimators_by_seed():
    sweep = gridloop.sweep(
        "wtg/noise", {SIGMA: [-1, 0.01, 0.0102]}, SHORT, seeds=3, target="inline", jobs=1
    )
    errors = sweep.table.set_index([SIGMA, "estimator"]).sort_index()[METRIC]
    paired = pd.read_csv(sweep.path / "paired.csv")
    paired = paired[(paired["metric"] == METRIC) & (paired["estimator"] == "improved")]
    between_points = paired[paired["reference.estimator"] == "improved"]
    assert_as_scipy(between_points, errors[0.0102, "improved"], errors[0.01, "improved"])
    between_estimators = paired[paired[SIGMA] == 0.01]
    assert_as_scipy(between_estimators, errors[0.01, "improved"], errors[0.01, "paper"])
    # The means' own intervals are too wide to show a change of 2 %.
    margins = sweep.means.query("metric == @METRIC and estimator == 'improved'")["margin_95"]
    assert between_points["margin_95"].item() < between_points["difference"].item() < margins.min()
    page = sweep.report_path.read_text()
    assert "improved: change from 0.01" in page and "improved minus paper" in page


def test_compare_pairs_groups_of_runs_by_seed_in_any_order():
    old = [run(f"old-{seed}", 0.01, seed) for seed in (1, 2, 3)]
    new = [run(f"new-{seed}", 0.02, seed) for seed in (1, 2, 3, 4)]
    paired = gridloop.compare(*old, *reversed(new)).paired
    row = paired.query("metric == @METRIC and estimator == 'paper' and run == 'new-4'")
    figures = [[each.figure(f"paper.{METRIC}") for each in runs[:3]] for runs in (new, old)]
    assert_as_scipy(row, *figures)
    assert (row["over"].item(), row["pairs"].item()) == ("seeds", 3)


def test_compare_pairs_two_runs_of_one_seed_by_step_and_says_what_that_leaves_out():
    old = run("old", 0.01, 1, duration=100)
    new = run("new", 0.02, 1, duration=100)
    rows = json.loads(cli("compare", "old", "new", "--json").stdout)["paired"]
    (row,) = (row for row in rows if (row["estimator"], row["metric"]) == ("improved", METRIC))
    change = new.figure(f"improved.{METRIC}") - old.figure(f"improved.{METRIC}")
    assert row["difference"] == pytest.approx(change) and 0 < row["margin_95"] < change / 5
    assert "only the scatter within these runs" in gridloop.compare(old, new).pairing
    unpaired = gridloop.compare(old, run("other", 0.02, 2, duration=100))
    assert unpaired.paired.empty and "no paired differences" in unpaired.pairing
    mixed = gridloop.compare(old, run("old-2", 0.01, 2, duration=100), new).paired
    assert set(mixed.query("run == 'new'")["over"]) == {"steps"}
    (new.path / "truth.parquet").unlink()
    assert "truth.parquet is missing" in gridloop.compare(old, new).pairing


def test_the_interval_over_correlated_steps_covers_the_true_difference():
    random = np.random.default_rng(2)
    covered = []
    for _ in range(300):
        errors = signal.lfilter([0.6], [1, -0.8], random.normal(size=(2, 1000)))  # variance 1
        mean = rmse_difference((1.5 * errors[0]) ** 2, errors[1] ** 2)
        covered.append(abs(mean.value - 0.5) <= mean.margin)
    assert np.mean(covered) == pytest.approx(0.95, abs=0.04)


def test_an_error_that_wanders_gets_no_interval():
    walks = np.random.default_rng(3).normal(size=(50, 2, 1000)).cumsum(axis=2)
    margins = [rmse_difference(*walk**2).margin for walk in walks]
    assert margins.count(None) >= 45
