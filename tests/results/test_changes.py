"""What a sweep or a comparison says has changed, on scores whose true changes are known."""

import html
import json
import shutil
from pathlib import Path

import numpy as np
from scipy import stats

import gridloop
from gridloop.results.changes.digest import changes_of
from gridloop.results.changes.sentences import merged
from gridloop.results.changes.trends import Study
from gridloop.results.paired import Case
from gridloop.results.report.means import main_metrics, signal_error
from gridloop.results.sweep import Trial, write_sweep
from tests.support import ROOT

SUMMARY = json.loads((ROOT / "tests/formats/run-1/summary.json").read_text())
SAMPLE = SUMMARY["estimators"]["paper"]
MINE = "<b>mine"


def scores(error, coverage=1.0, compute=1e-3, kind="wtg-wls"):
    timing = SAMPLE["timing"] | {"compute": {"p50": compute}, "miss_rate": 0.0}
    figures = {"rmse": {"p": error}, "groups": {}, "coverage": coverage, "timing": timing}
    return SAMPLE | figures | {"kind": kind}


def lines_of(score, points, seeds=3, keys=("gain",)):
    cases = {
        Case(point, "mine"): {seed: score(*point, seed) for seed in range(seeds)}
        for point in points
    }
    metrics = main_metrics(each for by_seed in cases.values() for each in by_seed.values())
    return [line.text for line in changes_of(Study(keys, cases, metrics)).lines]


def test_noise_is_seldom_called_an_effect_although_single_tests_often_are_fooled():
    random = np.random.default_rng(0)
    claimed = fooled = 0
    for _ in range(100):
        errors = 1 + 0.1 * random.standard_normal((12, 4))
        cases = {
            Case((point,), "mine"): {seed: {"rmse": {"p": value}} for seed, value in enumerate(row)}
            for point, row in enumerate(errors)
        }
        claimed += Study(["gain"], cases, [signal_error("p")]).trends[0].verdict == "clear"
        fooled += (stats.ttest_1samp(errors[1:] - errors[0], 0, axis=1).pvalue < 0.05).any()
    assert claimed <= 10 and fooled >= 20


def test_a_small_effect_shows_by_pairing_and_is_given_to_its_own_key():
    points = [(gain, idle) for gain in (1, 2) for idle in "ab"]
    first, second = lines_of(
        lambda gain, idle, seed: scores(1 + seed + 0.01 * gain), points, keys=("gain", "idle")
    )
    assert first.startswith("mine: RMSE, p rises from 2.01 at gain = 1 to 2.02 at 2, with idle = a")
    assert second == "No main figure changes with idle."


def test_one_seed_claims_no_effect_and_a_fall_in_coverage_is_stated_even_if_unclear():
    lines = lines_of(lambda gain, seed: scores(gain), [(1,), (2,)], seeds=1)
    assert lines[0] == "mine: RMSE, p is 1.00 at gain = 1, and 2.00 at 2." and "chance" in lines[1]
    lines = lines_of(lambda gain, seed: scores(1, 1 - 0.3 * gain * (seed == 0)), [(0,), (1,)])
    assert "Coverage is 100 % at gain = 0, and 90.0 % at 1" in lines[0] and "chance" in lines[0]


def test_a_time_must_double_even_if_every_seed_agrees():
    def first_line(factor):
        return lines_of(lambda gain, seed: scores(1, compute=1e-3 * gain), [(1,), (factor,)])[0]

    assert first_line(1.5) == "No main figure changes with gain."
    assert first_line(4).startswith("mine: Compute, p50 rises from 1 ms")


def test_values_that_miss_one_expectation_share_a_line():
    unmet = "{} failed: Not met: a.b is {}, and should be at most 0.8."
    problems = [unmet.format(3, 10), "1 error: It crashed.", unmet.format(1, 2.5)]
    assert merged(problems) == [unmet.format(4, "2.5 to 10"), problems[1]]


def test_the_page_leads_with_the_change_keeps_the_baseline_and_hides_an_estimator(open_page):
    trials = []
    for gain in (1, 2, 3):
        for seed in (0, 1):
            both = {"paper": scores(0.5), MINE: scores(gain + seed, kind="code/mine.py:Mine")}
            outcome = SUMMARY | {"status": "passed", "estimators": both}
            if gain == 3:
                outcome = {"status": "error", "reasons": ["It crashed."]}
            trials.append(Trial({"gain": gain}, seed, list(both), key="", outcome=outcome))
    sweep = write_sweep(Path(), "sample", ["gain"], trials)
    assert [table.title for table in sweep.changes.tables] == [f"{MINE}, by gain"]
    assert "Unchanged by gain: paper." in sweep._repr_html_()
    assert sweep.changes.estimators[1]["description"] in html.unescape(sweep._repr_html_())

    page = open_page(sweep.report_path)
    assert page.locator(".chips b").all_inner_texts() == [MINE, "paper"]
    shown = page.inner_text("main")
    assert f"{MINE}: RMSE, p (pu) rises" in shown and "did not pass at gain = 3 (2 of 2)" in shown
    assert "It crashed." in shown and "Coverage" not in shown
    page.click("summary:has-text('What did not change')")
    assert "0.500" in page.inner_text("details[open] table")
    traces = "document.querySelector('.js-plotly-plot').data"
    colours = page.evaluate(f"{traces}.map(trace => trace.line.color)")
    assert colours == page.evaluate("data.estimators.map(label => label.colour)")
    assert page.evaluate(f"{traces}[1].y") == [0.5, 0.5, None]  # no run was scored at 3
    page.click(".chips button")
    page.wait_for_function(f"() => {traces}.length === 1")
    assert f"{MINE}, by gain" not in page.inner_text("main")


def test_an_error_in_per_cent_is_not_taken_for_a_share():
    def charge(gain, seed):
        return scores(1) | {"groups": {"soc": {"rmse": gain + seed}}, "group_units": {"soc": "%"}}

    first = lines_of(charge, [(1,), (3,)])[0]
    assert "RMSE, soc (%) rises from 2.00" in first and "(+2.00" in first


def test_a_divergence_or_a_far_longer_time_leads_although_it_fails_the_t_test():
    def diverging(gain, seed):
        return scores(10 ** (1 + 2 * seed) if gain == 3 else 1 + seed + 0.01 * gain)

    (line,) = lines_of(diverging, [(1,), (2,), (3,)])
    assert "at 3 (" in line and "may be chance" in line
    slow = lines_of(lambda gain, seed: scores(1, compute=1e-3 + gain * (1 + seed)), [(0,), (1,)], 2)
    assert slow[0].startswith("mine: Compute, p50 is 1 ms at gain = 0, and 1.5 s at 1")


def test_one_more_alarm_with_each_of_two_seeds_is_no_effect_but_with_eight_it_is():
    def alarming(gain, seed):
        return scores(1) | {"detection": SAMPLE["detection"] | {"false_alarm_rate": gain / 100}}

    assert lines_of(alarming, [(0,), (1,)], seeds=2)[0].startswith("No figure changes clearly")
    assert "False alarms rises" in lines_of(alarming, [(0,), (1,)], seeds=8)[0]


def test_a_comparison_first_says_which_runs_are_not_comparable():
    spoilt = scores(1) | {"timing": SAMPLE["timing"] | {"valid": False}}
    for name in ("good", "bad"):
        shutil.copytree(ROOT / "tests/formats/run-1", name)
    summary = SUMMARY | {"status": "aborted", "estimators": {"paper": spoilt}}
    Path("bad/summary.json").write_text(json.dumps(summary))
    first, second, *_ = gridloop.compare("good", "bad").changes.lines
    assert first.text == "Aborted, and so scored only in part: bad."
    assert second.text.endswith("are not valid: bad.")


def test_a_clear_change_of_time_does_not_silence_an_unclear_one_of_the_error():
    def slower_and_worse(gain, seed):
        return scores(1 + gain * seed / 2, compute=1e-3 + gain)

    time, error = lines_of(slower_and_worse, [(0,), (1,)])
    assert "Compute, p50 rises" in time and error.startswith("Besides the times, other figures")
