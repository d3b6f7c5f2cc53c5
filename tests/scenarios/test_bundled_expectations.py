"""A bundled scenario's expectations hold for it alone, and never reach anything made from it."""

import tomllib

import pytest

import gridloop
from gridloop.core.estimates import Estimate
from gridloop.estimators import TurbineTracker
from gridloop.hil.sweeps.jobs import Job
from gridloop.scenarios.authoring.template import extending_template
from gridloop.scenarios.bundled_expectations import FILE
from gridloop.scenarios.files import bundled
from tests.support import write

NAME = "wtg/gross-errors"


def test_exactly_the_bundled_scenarios_have_expectations():
    assert sorted(tomllib.loads(FILE.read_text())) == sorted(bundled())


@pytest.mark.parametrize("options", [{}, {"target": "inline"}, {"seed": 1}, {"strict": True}])
def test_they_apply_while_the_results_are_the_same(options):
    assert gridloop.load(NAME, **options).expect


@pytest.mark.parametrize(
    "options",
    [
        {"seed": 2},
        {"clock": "realtime"},
        {"target": "tcp://127.0.0.1:1"},
        {"target": "external"},
        {"overrides": {"duration": 20}},
        {"overrides": {"estimators.paper.enabled": False}},
        {"overrides": {"estimators.mine.kind": "passthrough"}},
    ],
    ids=str,
)
def test_any_change_drops_them(options):
    assert not gridloop.load(NAME, **options).expect
    assert not gridloop.load(gridloop.load(NAME), **options).expect


def test_nothing_that_is_made_from_the_scenario_inherits_them(tmp_path):
    run = gridloop.run(NAME, target="inline", report=False, out="run")
    assert run.passed and run.checked and gridloop.report("run").checked

    assert not gridloop.load("run").expect
    assert not gridloop.load(write("my.toml", f'extends = "{NAME}"')).expect
    for parent in (NAME, "run"):
        text = extending_template(tmp_path / "new.toml", parent)
        assert not gridloop.load(write("new.toml", text)).expect
    assert "expect" not in Job.of(gridloop.load(NAME)).table  # sweeps, stress and reproduce
    own = {"expect.paper.coverage.min": 0.5}
    assert list(gridloop.load(NAME, own).expect) == ["paper.coverage"]
    # A user's file may have the name of a bundled scenario.
    assert not gridloop.load(write(NAME, bundled()[NAME].read_text()).as_posix()).expect


def test_they_fail_for_a_broken_estimator(monkeypatch):
    monkeypatch.setattr(TurbineTracker, "step", lambda self, frame: Estimate(frame.values[:9]))
    run = gridloop.run(NAME, target="inline", report=False)
    failed = [verdict["path"] for verdict in run.summary["expectations"] if not verdict["passed"]]
    assert run.figure("improved.coverage") == 1
    assert run.status == "failed" and len(failed) == 3
