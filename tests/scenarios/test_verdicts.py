"""Intervals against scipy and against simulation, and the rules that turn them into verdicts."""

import json
import math

import numpy as np
import pytest
from scipy import stats

import gridloop
from gridloop.scenarios.papers.base import Claim, Finding, Verdict, over_seeds
from gridloop.scenarios.papers.controls import (
    Control,
    always_alarm,
    blind,
    with_alarmist,
    with_blind,
)
from gridloop.scenarios.papers.intervals import Interval, Outcome, weakest


def test_a_mean_has_students_interval():
    values = [1.0, 2.5, 2.0, 4.0]
    interval = Interval.mean(values)
    expected = stats.ttest_1samp(values, 0).confidence_interval()
    assert (interval.low, interval.high) == pytest.approx(tuple(expected))
    wider = stats.ttest_1samp(values, 0).confidence_interval(0.99)
    assert Interval.mean(values, family=5).high == pytest.approx(wider.high)


@pytest.mark.parametrize("count", [0, 7, 10])
def test_a_share_has_the_exact_binomial_interval(count):
    interval = Interval.share([True] * count + [False] * (10 - count))
    expected = stats.binomtest(count, 10).proportion_ci()
    assert (interval.low, interval.high) == pytest.approx(tuple(expected))


def test_a_paired_ratio_covers_the_true_ratio_in_95_per_cent_of_samples():
    random = np.random.default_rng(1)
    covered = []
    for _ in range(1000):
        shared = random.lognormal(0, 0.5, 20)
        errors = shared * random.gamma(20, 1 / 20, (2, 20))
        interval = Interval.ratio(0.8 * errors[0], errors[1])
        covered.append(interval.low <= 0.8 <= interval.high)
    assert np.mean(covered) == pytest.approx(0.95, abs=0.025)


@pytest.mark.parametrize(
    ("interval", "outcome"),
    [
        (Interval.mean([0.5, 0.6, 0.55]), Outcome.HOLDS),
        (Interval.mean([0.1, 0.9, 0.95]), Outcome.UNDECIDED),
        (Interval.mean([1.5, 1.6, 1.55]), Outcome.FAILS),
        (Interval.mean([0.1]), Outcome.UNDECIDED),
        (Interval.ratio([0.0], [1.0]), Outcome.UNDECIDED),
        (Interval.mean([0.1, math.nan, 0.1]), Outcome.FAILS),
        (Interval.rms_ratio([1, math.nan], [2, 2]), Outcome.FAILS),
        (Interval.rms_ratio([1, 2, 3], [1, 2, 3]), Outcome.FAILS),
    ],
)
def test_a_check_needs_its_whole_interval_on_one_side(interval, outcome):
    check = interval.below(1, "Ratio")
    assert check.outcome is outcome
    assert json.loads(json.dumps(check.record(), allow_nan=False))["outcome"] == outcome


@pytest.mark.parametrize(("count", "outcome"), [(0, "fails"), (20, "undecided"), (80, "holds")])
def test_one_published_run_is_confirmed_if_typical_and_refuted_only_if_rare(count, outcome):
    share = Interval.share([True] * count + [False] * (100 - count))
    assert share.typical("Runs like it").outcome == outcome


def test_the_weakest_of_many_checks_decides():
    checks = [Interval.exact(value).at_most(1, str(value)) for value in (0.2, 0.9, 0.5)]
    assert weakest(checks).name == "0.9"
    assert weakest([*checks, Interval.mean([0, 0.8]).at_most(1, "wide")]).name == "wide"


@pytest.fixture(scope="module")
def evidence(tmp_path_factory):
    overrides = {"duration": 40, "estimators.improved.enabled": False}
    overrides |= with_blind("wtg-wls") | with_alarmist("wtg-wls")
    folder = tmp_path_factory.mktemp("evidence")

    def run(name, seed):
        out = folder / f"{name}-{seed}"
        return gridloop.run(
            f"wtg/{name}", overrides, seed=seed, target="inline", out=out, report=False
        )

    return {name: [run(name, seed) for seed in (1, 2, 3)] for name in ("gross-errors", "noise")}


def assess(evidence, path, check, controls=(), quick=False, **options):
    def measure(evidence):
        interval = Interval.mean(over_seeds(evidence["gross-errors"], path)[:, 0])
        return Finding(checks=[check(interval)], measured=str(interval), figures={}, note="Why.")

    claim = Claim(
        id="test",
        published="",
        criterion="",
        recorded=Verdict.REPRODUCED,
        measure=measure,
        controls=controls,
        **options,
    )
    return claim.assess(evidence, quick)


def test_a_criterion_that_fails_in_its_control_is_reproduced(evidence):
    record = assess(evidence, "paper.rmse.pitch", lambda x: x.below(0.03, "Error"), [blind()])
    assert (record["verdict"], record["control"]["failed"]) == ("reproduced", True)


def test_a_criterion_that_an_alarm_that_is_always_on_meets_is_inconclusive(evidence):
    no_fault = Control("No fault", experiments={"gross-errors": "noise"})
    record = assess(
        evidence,
        "paper.detection.detection_rate",
        lambda rate: rate.above(0.1, "Detected"),
        [no_fault, always_alarm()],
        quick=True,
        quick_decides=False,
    )
    assert (record["verdict"], record["recorded"]) == ("inconclusive", "reproduced")
    assert [part["failed"] for part in record["control"]["parts"]] == [True, False]
    assert "also holds in the control 'An alarm that is always on'" in record["reason"]


def test_too_few_seeds_are_inconclusive_and_the_reason_gives_the_interval(evidence):
    errors = over_seeds(evidence["gross-errors"], "paper.rmse.pitch")

    def check(interval):
        return interval.below(1.001 * errors.mean(), "Error")

    record = assess(evidence, "paper.rmse.pitch", check, quick=True)
    assert (record["verdict"], record["recorded"]) == ("inconclusive", "reproduced")
    assert f"{record['checks'][0]['high']:.3g}, 3 seeds" in record["reason"]
    for quick, recorded in ((True, "inconclusive"), (False, "reproduced")):
        record = assess(evidence, "paper.rmse.pitch", check, quick=quick, quick_decides=False)
        assert record["recorded"] == recorded


def test_a_stand_in_replaces_the_tables_too(evidence):
    (run, *_) = blind().applied_to(evidence)["noise"]
    assert run.estimates("paper")["pitch"].nunique() == 1
    (run, *_) = always_alarm().applied_to(evidence)["noise"]
    assert run.steps("paper")["alarm"].all()
    assert run.estimates("paper").equals(evidence["noise"][0].estimates("paper"))
