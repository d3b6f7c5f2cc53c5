"""A sweep's figure shows the means and intervals of its tables, and hides no run."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import gridloop
from gridloop.results.figures.sweep_units import quantity_of
from gridloop.results.sweep import Trial, write_sweep
from tests.results.figures.drawn import SAMPLES, error_bars, legend, lines, points, svg_texts, words

SUMMARY = json.loads((SAMPLES / "run-1" / "summary.json").read_text())


def trial(point, seed, rmse, status="passed", kept_pace=True):
    """Return the sample run with another RMSE, and a second estimator with half of it."""
    sample = SUMMARY["estimators"]["paper"]
    timing = sample["timing"] | {"valid": kept_pace}
    scores = {
        name: sample | {"rmse": {"p": share * rmse}, "groups": {}, "timing": timing}
        for name, share in (("paper", 1), ("_mine", 0.5))
    }
    outcome = SUMMARY | {"status": status, "estimators": scores}
    if status == "error":
        outcome = {"status": status, "reasons": ["It crashed."]}
    return Trial(point, seed, list(scores), key="", outcome=outcome)


def sweep_of(trials):
    Path("sweep.json").write_text('{"format": 1}')
    return write_sweep(Path(), "sample", list(trials[0].point), trials)


def test_the_means_and_intervals_of_a_sweep_of_the_release():
    (axes,) = gridloop.plot(SAMPLES / "sweep-1", "rmse.p").axes
    table = pd.read_csv(SAMPLES / "sweep-1" / "sweep.csv").dropna(subset="rmse.p")
    by_sigma = table.groupby("sensors.scada.sigma")["rmse.p"]
    low, high = stats.t.interval(0.95, 1, by_sigma.mean(), by_sigma.sem())
    assert points(axes, "paper")[1][1:] == pytest.approx(by_sigma.mean().to_numpy())
    assert np.array(error_bars(axes)) == pytest.approx(np.c_[[0.01, 0.02], low, high])
    assert points(axes, "paper: no value")[0].tolist() == [-1]
    assert axes.get_xlim()[0] < -1
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("sensors.scada.sigma", "RMSE of p (pu)")


def test_two_keys_give_a_curve_for_each_setting_and_wide_ranges_are_logarithmic():
    sweep = sweep_of(
        [
            trial({"sigma": sigma, "link": link}, seed, sigma * factor * (1 + seed / 10))
            for sigma in (0.1, 0.001, 0.01)
            for link, factor in (("NA", 1), ("-$x^$", 3))
            for seed in (1, 2, 3)
        ]
    )
    means = sweep.means.query("metric == 'rmse.p' and estimator == '_mine' and link != 'NA'")
    means = means.sort_values("sigma")
    for figure in (sweep.plot("rmse.p"), gridloop.plot(".", "rmse.p")):
        (axes,) = figure.axes
        expected = means[["sigma", "mean"]].to_numpy().T
        assert points(axes, "_mine, link = -$x^$") == pytest.approx(expected)
        widths = [high - low for _, low, high in error_bars(axes, 3)]
        assert widths == pytest.approx(2 * means["margin_95"].to_numpy())
        assert (axes.get_xscale(), axes.get_yscale()) == ("log", "log")
    assert "_mine, link = -$x^$" in legend(figure)
    by_link = sweep.plot("rmse.p", x="link", estimators="_mine", log_y=False)
    assert {"NA", "-$x^$", "_mine, sigma = 0.01"} <= set(svg_texts(by_link))
    assert points(by_link.axes[0], "_mine, sigma = 0.01")[1] == pytest.approx([0.006, 0.018])
    for options, message in (({"x": "sgima"}, "'sigma'"), ({"x": "link", "log_x": True}, "needs")):
        with pytest.raises(gridloop.InputError, match=message):
            sweep.plot("rmse.p", **options)


def test_runs_that_failed_or_are_left_out_are_shown():
    figure = sweep_of(
        [
            *(trial({"n": 1}, seed, 1.0) for seed in (1, 2, 3)),
            trial({"n": 2}, 1, 2.0),
            trial({"n": 2}, 2, 50.0, kept_pace=False),
            trial({"n": 2}, 3, 50.0, "error"),
            *(trial({"n": 3}, seed, 3.0, "failed") for seed in (1, 2, 3)),
        ]
    ).plot("rmse.p", estimators="paper")
    (axes,) = figure.axes
    assert points(axes, "paper")[1].tolist() == [1, 2, 3]
    assert [(note.get_text(), note.xy) for note in axes.texts] == [("1/3", (2, 2))]
    rings = [line.get_xdata()[0] for line in axes.lines if line.get_fillstyle() == "none"]
    assert rings == [2, 3] and "not all runs passed" in legend(figure)


def test_seeds_alone_are_drawn_by_estimator():
    sweep = sweep_of([trial({}, seed, seed) for seed in (1, 2, 6)])
    errors, coverage = sweep.plot("rmse.p", "coverage").axes
    assert points(errors, "_mine").tolist() == [[1], [1.5]]
    assert any(list(line.get_ydata()) == [1, 2, 6] for line in errors.lines)
    assert [words(label) for label in coverage.get_xticklabels()] == ["paper", "_mine"]
    share = SUMMARY["estimators"]["paper"]["coverage"]
    assert points(coverage, "paper")[1] == pytest.approx(100 * share)
    assert coverage.get_ylabel() == "coverage (%)"


def test_a_stress_test_is_drawn_by_condition():
    (axes,) = gridloop.plot(SAMPLES / "stress-1", "rmse.p").axes
    table = pd.read_csv(SAMPLES / "stress-1" / "stress.csv")
    name = table["estimator"][0]
    means = table[table["estimator"] == name].groupby("condition", sort=False)["rmse.p"].mean()
    assert [words(label) for label in axes.get_xticklabels()] == list(means.index)
    assert lines(axes)[name].get_ydata() == pytest.approx(means.to_numpy(), nan_ok=True)


@pytest.mark.parametrize(
    ("path", "unit", "scale"),
    [
        ("groups.va.rmse", "rad", 1),
        ("groups.vm.rmse", "pu", 1),
        ("groups.state.crps", "pu", 1),
        ("groups.soc.rmse", "1", 1),
        ("raw.mae.bus.1.v", "V", 1),
        ("consistency.nees.bus.1.v", "", 1),
        ("tve.mean", "%", 100),
        ("detection.false_alarm_rate", "%", 100),
        ("timing.latency.p99", "ms", 1000),
        ("timing.deadline_misses", "", 1),
        ("detection.delay.mean", "s", 1),
        ("diagnostics.learning_rate.mean", "", 1),
    ],
)
def test_the_unit_of_a_figure(path, unit, scale):
    units = {"bus.1.va": "rad", "bus.1.vm": "pu", "bus.1.v": "V", "bess.a.soc": "1"}
    assert quantity_of(path, units)[1:] == (unit, scale)
