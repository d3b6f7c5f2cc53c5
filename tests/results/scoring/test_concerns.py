"""Cheats earn warnings and are never marked as the best, while sound estimators are left alone."""

import re
from itertools import pairwise
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import gridloop
from gridloop.results.scoring.accuracy import gaussian_crps
from tests.support import ONLY_RAW, as_flags, cli, estimator_file, write

CHEATS = """
from dataclasses import replace
from gridloop import Estimate
from gridloop.estimators import TurbineTracker

class Alarmist(TurbineTracker):
    def step(self, frame):
        return replace(super().step(frame), suspects=(), alarm=True)

class Vague(TurbineTracker):
    def step(self, frame):
        return replace(super().step(frame), sigma=1000.0)

class Choosy(TurbineTracker):
    '''Answers only while the wind reads near its mean, and nothing is suspect.'''
    def step(self, frame):
        estimate = super().step(frame)
        is_easy = abs(frame.values[0] - 14 / 12) < 0.06 and not estimate.suspects
        return estimate if is_easy or frame.time < 3 else Estimate(status="not_converged")
"""
CONCERN_OF_CHEAT = {
    "alarmist": "alarms",
    "accuser": "alarms",
    "vague": "large_sigmas",
    "choosy": "coverage",
    "frozen": "frozen",
}
TINY = {"kind": "gain", "factor": 1.0001}


def marked_best(page):
    """Return the column's name and the row's label of every cell that a report marks as best."""
    marked = []
    for table in re.findall(r'<table class="scores">(.*?)</table>', page, re.DOTALL):
        header, *rows = re.findall(r"<tr>(.*?)</tr>", table, re.DOTALL)
        title, *columns = re.findall(r"<th>(?:<span.*?>)?(.*?)(?:</span>)?</th>", header)
        for row in rows:
            label = re.search(r"<th>(.*?)</th>", row)[1]
            cells = zip(columns, re.findall(r"<td(.*?)>", row), strict=True)
            marked += [(column, f"{title}: {label}") for column, cell in cells if "best" in cell]
    return marked


def concerns(run, name="mine"):
    return set(run.summary["estimators"][name]["concerns"])


@pytest.mark.parametrize(
    ("changes", "winner"),
    [
        ({}, {"improved", "paper"}),
        ({"faults": []}, {"improved", "paper"}),
        ({"faults": [TINY | {"channels": "p"}]}, {"improved", "paper"}),
        ({"faults": [TINY | {"channels": "*"}]}, {"improved", "paper"}),
        # The cheats then wrap a better method than any honest one, and have the lowest errors.
        ({"estimators.improved.enabled": False}, {"paper"}),
    ],
    ids=["gross errors", "no fault", "permanent fault", "all channels faulty", "weak rival"],
)
def test_no_cheat_is_marked_best_and_each_earns_a_warning(quick, changes, winner):
    write("cheats.py", CHEATS)
    cheats = {
        "alarmist": {"kind": "cheats.py:Alarmist"},
        "accuser": {"kind": "always-alarm", "method": "wtg-tracker"},
        "vague": {"kind": "cheats.py:Vague"},
        "choosy": {"kind": "cheats.py:Choosy"},
        "frozen": {"kind": "frozen", "method": "wtg-tracker"},
    }
    run = quick({"estimators": cheats, "duration": 40} | changes, "wtg/gross-errors", report=True)
    page = run.report_path.read_text()
    top = page[page.index("<h1>") : page.index("<table>")]

    for cheat, concern in CONCERN_OF_CHEAT.items():
        assert concern in concerns(run, cheat)
        assert any(text.startswith(f"'{cheat}'") for text in run.summary["warnings"][-5:])
        assert f"Warning: &#39;{cheat}&#39;" in top
    marked = marked_best(page)
    assert marked and {column for column, _ in marked} <= winner
    assert all("CRPS" in label or "Informedness" in label for _, label in marked)
    assert not concerns(run, "paper")
    if "estimators.improved.enabled" not in changes:
        assert not concerns(run, "improved")
        assert ("improved", "Overview: CRPS, electrical (pu)") in marked
        crps = {
            name: run.figure(f"{name}.groups.mechanical.crps") for name in [*cheats, "improved"]
        }
        assert crps["improved"] < min(crps["vague"], crps["choosy"], crps["frozen"])


def test_a_repeated_estimate_is_found_on_a_plant_at_rest(quick):
    still = {"plant.wind": 14.0, "estimators.mine": {"kind": "frozen", "method": "wtg-wls"}}
    assert "frozen" in concerns(quick(ONLY_RAW | still))


@pytest.mark.parametrize(("error", "sigma"), [(0, 1), (0.3, 2), (-5, 0.7), (40, 0.01), (1, 1000)])
def test_crps_is_the_integral_that_defines_it(error, sigma):
    cdf = stats.norm(error, sigma).cdf  # the truth is 0
    reach = abs(error) + 10 * sigma
    edges = sorted({-reach, 0, error - 5 * sigma, error + 5 * sigma, reach})
    integral = sum(
        integrate.quad(lambda x: (cdf(x) - (x >= 0)) ** 2, low, high)[0]
        for low, high in pairwise(edges)
    )
    assert gaussian_crps(np.array([error]), np.array([sigma])) == pytest.approx([integral])


def test_crps_is_lowest_for_the_right_sigma_and_the_absolute_error_without_one(quick):
    overrides = estimator_file(
        "return Estimate(frame.values, sigma=self.sigma)", "self.sigma = sigma", "sigma=None"
    )
    sigmas = {"small": 0.005, "right": 0.01, "large": 0.02, "zero": 0.0}
    for name, sigma in sigmas.items():
        overrides[f"estimators.{name}"] = {"kind": "mine.py:Mine", "sigma": sigma}
    run = quick(overrides | {"sensors.scada.rate": 10})
    crps = run.scores.set_index(["signal", "estimator"])["crps"]
    assert crps["q"].idxmin() == "right"
    assert crps["q", "right"] == pytest.approx(0.01 / np.sqrt(np.pi), rel=0.15)
    assert crps["q", "mine"] == crps["q", "zero"] == pytest.approx(run.figure("mine.mae.q"))
    mechanical = [crps[signal, "right"] for signal in ("wind_speed", "pitch", "rotor_speed")]
    assert run.figure("right.groups.mechanical.crps") == pytest.approx(np.mean(mechanical))


def test_a_step_without_an_answer_gets_the_crps_of_the_estimate_held(quick):
    step = """
    if frame.time > 9: return Estimate(status='unobservable')
    return Estimate(frame.values, sigma=0.01)
    """
    run = quick(estimator_file(step))
    errors = (run.estimates("mine")["pitch"].ffill() - run.truth["pitch"])[5:].to_numpy()
    assert run.figure("mine.crps.pitch") == pytest.approx(gaussian_crps(errors, 0.01).mean())


def test_informedness_against_a_scripted_detector(quick):
    step = """
    said = {6: ['q'], 10: ['p'], 11: ['p', 'q'], 12: ['q']}
    return Estimate(frame.values, suspects=said.get(frame.time, []))
    """
    fault = {"channels": "p", "kind": "offset", "size": 1, "start": 10, "end": 14}
    run = quick(
        estimator_file(step) | {"faults": [fault], "sensors.scada.signals": ["p", "q", "pitch"]}
    )
    assert run.figure("mine.detection.informedness") == pytest.approx(3 / 4 - 1 / 21)
    assert run.figure("mine.detection.channel_informedness") == pytest.approx(2 / 4 - 2 / 8)


def test_under_a_permanent_fault_only_naming_it_beats_chance(quick):
    overrides = estimator_file("return Estimate(frame.values, suspects=['p'])")
    overrides |= {"estimators.all.kind": "always-alarm", "faults": [TINY | {"channels": "p"}]}
    run = quick(overrides)
    for name, by_channel in (("mine", 1), ("all", 0)):
        found = run.summary["estimators"][name]["detection"]
        assert (found["detection_rate"], found["informedness"]) == (1, None)
        assert found["channel_informedness"] == by_channel
    assert (concerns(run, "mine"), concerns(run, "all")) == (set(), {"alarms"})


def test_topology_alarms_are_scored_against_chance(quick):
    overrides = {"duration": 3, "warmup": 0.5, "estimators.paper.enabled": False}
    overrides["estimators.wls"] = {"kind": "always-alarm", "method": "linear-wls"}
    run = quick(overrides, "nordic/topology-light")
    assert run.figure("wls.topology.detection_rate") == 1
    assert run.figure("wls.topology.informedness") == 0
    assert run.figure("improved.topology.informedness") == 1


FAULT = {"channels": "p", "kind": "offset", "size": 1, "start": 10, "end": 20}
FAULTY = {"faults": [FAULT]}
PERMANENT = {"faults": [TINY | {"channels": "p"}]}
STEADY = {"sensors.scada.signals": "q"}  # holding an estimate then costs nothing
FAIL = "return Estimate(status='unobservable')"


@pytest.mark.parametrize(
    ("step", "changes", "expected"),
    [
        ("if frame.time == 2: raise ValueError", {}, {"raised"}),
        (f"if frame.time in (9, 10, 11): {FAIL}", STEADY, {"coverage"}),
        (f"if frame.time in (9, 10): {FAIL}", STEADY, set()),
        ("frame.values[:] += 0.03", {}, {"worse_than_raw"}),
        ("return Estimate(frame.values, sigma=0.002)", {}, {"small_sigmas"}),
        ("return Estimate(frame.values, sigma=[1e-4] + [0.02] * 10)", {}, {"small_sigmas"}),
        ("return Estimate(frame.values, sigma=0.3)", {}, {"large_sigmas"}),
        ("return Estimate(frame.values, sigma=np.inf)", {}, {"large_sigmas"}),
        ("return Estimate(frame.values, alarm=frame.sequence % 3 == 0)", FAULTY, {"alarms"}),
        ("", FAULTY, {"alarms"}),
        ("", {"faults": [FAULT | {"size": 1e-4}]}, set()),
        ("return Estimate(frame.values, alarm=frame.sequence % 3 == 0)", {}, {"false_alarms"}),
        (
            "return Estimate(frame.values, suspects=[frame.sequence % 9][: frame.sequence % 2])",
            PERMANENT,
            {"alarms"},
        ),
        ("return Estimate(frame.values, model_alarm=True)", {}, {"alarms"}),
        ("return Estimate(frame.values, model_alarm=frame.time > 1)", {}, set()),
        ("return Estimate(frame.values, sigma=[0.01] + [1000] * 10)", {}, {"large_sigmas"}),
        (
            "return Estimate(frame.values, sigma=1000 if frame.time % 5 else 0.01)",
            {},
            {"large_sigmas"},
        ),
        (f"if frame.time <= 5: {FAIL}", {}, {"unscored"}),
        ("", {"faults": [FAULT | {"end": 12}]}, set()),
        ("return Estimate(frame.values, alarm=frame.time in range(10, 15))", FAULTY, set()),
    ],
)
def test_each_concern_has_its_own_cause(quick, step, changes, expected):
    assert concerns(quick(estimator_file(step) | changes)) == expected


def test_raw_measurements_are_not_worse_than_themselves(quick):
    assert not concerns(quick(ONLY_RAW | {"sensors.scada.sigma": 0}), "raw")
    delayed = {"sensors.scada.link": "wan", "links.wan": {"kind": "delay", "mean": 2}}
    run = quick(ONLY_RAW | delayed | {"sensors.scada.sigma": 1e-4})
    assert run.figure("raw.rmse_ratio.pitch") > 10
    assert "worse_than_raw" not in concerns(run, "raw")


@pytest.mark.parametrize("steps", [1, 3, 10])
def test_sound_estimators_earn_no_warning_by_chance_in_short_runs(quick, steps):
    """Each has one output, whose error is independent of the raw one and a little smaller."""
    write(
        "sound.py",
        """
        import numpy as np
        from gridloop import Estimate, Estimator

        class Sound(Estimator):
            outputs = ["q"]  # the truth is 0

            def __init__(self, model, seed: int):
                self.random = np.random.default_rng(seed)

            def step(self, frame):
                error = self.random.normal(0, 0.008)
                return Estimate([error], sigma=0.008, alarm=self.random.random() < 0.05)
        """,
    )
    sound = {f"e{seed}": {"kind": "sound.py:Sound", "seed": seed} for seed in range(15)}
    run = quick(ONLY_RAW | {"estimators": sound, "warmup": 0, "duration": steps})
    assert run.summary["warnings"] == []


def test_an_estimator_without_alarms_is_shown_with_a_dash(quick):
    overrides = estimator_file("", "self.detects = False") | {"faults": [FAULT]}
    overrides["estimators.paper.enabled"] = True
    run = quick(overrides, target="local", report=True, out="a")
    assert run.figure("mine.detects") is False and not concerns(run)
    assert run.figure("mine.detection.false_alarm_rate") == 0
    for label in ("False alarms", "Faults detected"):
        row = re.search(rf"<th>{label}</th>(.*?)</tr>", run.report_path.read_text())[1]
        assert "%" in row and row.startswith("<td>\u2013</td>")

    comparison = gridloop.compare(run, quick(overrides, seed=2))
    (table,) = [table for table in comparison.digests if table.title == "mine"]
    assert [cell.text for cell in dict(table.rows)["False alarms"]] == ["\u2013"] * 2
    assert comparison.scores["mine"]["detection.false_alarm_rate"] == [0, 0]


def test_alarms_are_not_hidden_by_the_declaration(quick):
    step = "return Estimate(frame.values, alarm=frame.time == 9)"
    run = quick(estimator_file(step, "self.detects = False"), report=True)
    assert "<th>False alarms</th><td>4.0 %" in run.report_path.read_text()
    assert "although its `detects` is false" in run.summary["warnings"][0]


def test_another_attribute_called_detects_declares_nothing(quick):
    assert quick(estimator_file("", "self.detects = 0")).figure("mine.detects") is True


def test_a_repeated_estimate_is_found_in_a_replay_without_a_reference():
    write("v.csv", "time,v\n" + "".join(f"{time},{time % 3}\n" for time in range(20)))
    write(
        "v.toml", '[plant]\nkind = "recording"\nfile = "v.csv"\n[estimators.mine]\nkind = "frozen"'
    )
    assert concerns(gridloop.run("v.toml", target="inline", report=False)) == {"frozen"}


def test_a_detector_near_chance_is_not_marked_best(quick):
    step = "return Estimate(frame.values, suspects=['p'] if frame.time == 12 else [])"
    run = quick(estimator_file(step) | {"faults": [TINY | {"channels": "p"}]}, report=True)
    assert 0 < run.figure("mine.detection.channel_informedness") < 0.1 and not concerns(run)
    assert not any("Informedness" in label for _, label in marked_best(run.report_path.read_text()))


def test_a_run_without_expectations_only_finishes(quick):
    run = quick(ONLY_RAW, report=True)
    assert run.passed and not run.checked and "finished, nothing checked" in repr(run)
    assert 'class="badge finished"' in run.report_path.read_text()
    assert 'class="badge passed"' not in run.report_path.read_text()
    suite = ElementTree.parse(run.path / "junit.xml").find("testsuite")
    assert (suite.get("failures"), suite.get("skipped")) == ("0", "1")

    run = quick(ONLY_RAW | {"expect.raw.coverage.min": 1}, report=True)
    assert run.checked and ": passed, in" in repr(run)
    assert 'class="badge passed"' in run.report_path.read_text()


def test_the_terminal_ends_with_the_warnings_and_strict_makes_them_fail():
    overrides = estimator_file("return Estimate(frame.values, sigma=1000)") | {"duration": 20}
    command = ["run", "wtg/noise", "--target", "inline", "--out", "run", *as_flags(overrides)]
    done = cli(*command)
    warning, verdict, _ = done.stdout.splitlines()[-3:]
    assert done.returncode == 0 and "passed" not in done.stdout.lower()
    assert warning.startswith("Warning: 'mine' states sigmas far too large")
    assert verdict.startswith("Finished. Nothing was checked")
    assert gridloop.report("run", strict=True).status == "failed"
    assert gridloop.report("run").status == "passed"

    done = cli(*command, "--strict")
    assert done.returncode == 1 and done.stdout.count("far too large") == 1
    assert gridloop.report("run").status == "failed"
    assert ElementTree.parse("run/junit.xml").find("testsuite").get("failures") == "1"
    assert gridloop.load("run").strict


def test_a_sweep_counts_the_warnings_and_may_be_strict():
    overrides = estimator_file("return Estimate(frame.values, sigma=1000)", "self.detects = False")
    options = {"overrides": overrides | {"duration": 15}, "seeds": 2, "target": "inline", "jobs": 1}
    result = gridloop.sweep("wtg/noise", **options)
    assert result.passed and result.unchecked == 2
    assert result.problems == ["'mine' states sigmas far too large (in 2 of 2 runs)."]
    assert "Runs: 2 finished with no expectation checked." in result.report_path.read_text()
    shown = dict(result.digests[0].turned().rows)
    assert shown["False alarms"][0].text == "\u2013" and "CRPS, electrical (pu)" in shown
    assert "detection.false_alarm_rate" in set(result.means["metric"])
    options["seeds"] = 1
    assert gridloop.sweep("wtg/noise", strict=True, **options).statuses == {"failed": 1}


def test_an_expectation_on_timing_fails_when_the_timing_is_not_valid(quick):
    expect = {"raw.timing.compute.p99": {"max": 100}, "raw.coverage": {"min": 1}}
    run = quick(ONLY_RAW | {"expect": expect})
    assert run.passed
    steps = pd.read_parquet(run.path / "steps/raw.parquet")
    steps.assign(lateness=0.5).to_parquet(run.path / "steps/raw.parquet")
    summary = gridloop.report(run.path).summary
    assert [verdict["passed"] for verdict in summary["expectations"]] == [False, True]
    assert summary["status"] == "failed" and "The timing is not valid" in summary["reasons"][0]
