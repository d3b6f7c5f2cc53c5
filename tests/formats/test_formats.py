"""A sample of each stored format. None may be regenerated: users hold files like these."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import gridloop
from gridloop.core.paths import flatten

HERE = Path(__file__).parent


def test_scenario_format_1_runs():
    run = gridloop.run(HERE / "scenario-1.toml", report=False)
    assert (
        run.passed
        and run.figure("paper.traffic.lost") == 1
        and run.figure("paper.detection.faulty_steps") == 1
    )


def test_run_format_1_scores_as_it_did_and_repeats():
    folder = Path(shutil.copytree(HERE / "run-1", "run"))
    stored = flatten(json.loads((folder / "summary.json").read_text())["estimators"])
    scored = flatten(gridloop.report(folder).summary["estimators"])
    assert {path: scored[path] for path in stored} == pytest.approx(stored)
    repeated = gridloop.run(folder, report=False).estimates("paper").to_numpy()
    assert repeated == pytest.approx(
        gridloop.open_run(folder).estimates("paper").to_numpy(), abs=1e-6, nan_ok=True
    )


def test_a_closed_loop_of_format_1_scores_as_it_did():
    folder = Path(shutil.copytree(HERE / "control-1", "run"))
    stored = flatten(json.loads((folder / "summary.json").read_text())["control"])
    run = gridloop.report(folder)
    scored = flatten(run.summary["control"])
    assert scored.pop("objectives.voltage.band") == stored.pop("objectives.voltage.band")
    assert {path: scored[path] for path in stored} == pytest.approx(stored)
    assert run.passed and (run.commands["status"] == "lost").sum() == 10


def test_frames_format_1_gives_its_frames_and_scores_as_a_replay():
    """The sample is a replay of a run with samples and events, of which a link lost some."""
    folder = Path(shutil.copytree(HERE / "frames-1", "run"))
    stored = json.loads((folder / "summary.json").read_text())
    run = gridloop.report(folder)
    assert run.summary["replay"] == stored["replay"]
    assert run.figure("again.rmse.p") == pytest.approx(stored["estimators"]["again"]["rmse"]["p"])
    frames = list(run.frames("again"))
    values = [frame.values for frame in frames]
    assert np.array_equal(values, run.estimates("raw").iloc[:, 1:], equal_nan=True)
    assert sum(len(frame.events) for frame in frames) > 0
    assert run.model("raw").parameters.inertia == 5.0
    assert gridloop.replay(run, report=False).passed
