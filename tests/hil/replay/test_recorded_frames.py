"""`Run.frames` and `Run.model` against what an estimator has written down itself."""

import json
import shutil
import stat
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import gridloop
from gridloop.hil.replay.recorded import RecordedRun
from tests.hil.replay.cases import (
    WITNESS,
    all_protocols,
    assert_same_steps,
    content_of,
    frames_as_bits,
)
from tests.hil.replay.witness import model_as_text, written_down
from tests.support import ONLY_RAW, listening_agent


def test_frames_and_model_are_those_that_the_estimator_got_up_to_the_frame_that_killed_it():
    scenario = all_protocols(1.5, dies_at=27) | {"mismatch": {"parameters": {"branches.*.x": 0.05}}}
    run = gridloop.run(scenario, target="local", report=False)
    assert list(run.steps("mine")["status"][25:28]) == ["ok", "missing", "missing"]
    frames = list(run.frames("mine"))
    assert len(frames) == 27 and sum(len(frame.events) for frame in frames) > 20
    assert any(np.isnan(frame.values).any() for frame in frames[5:])
    assert frames_as_bits(run, "mine") == written_down("seen")
    model = gridloop.open_run(run.path).model("mine")
    assert model.tolerances and model_as_text(model) == Path("seen.model").read_text()
    assert run.model("mine") is not run.model("mine")
    again = gridloop.replay(run, "passthrough", target="inline", report=False)
    assert again.figure("passthrough.statuses.missing") == 4
    assert again.status == "aborted" and "The frames end early" in again.summary["reasons"][0]


def test_a_lossy_real_time_run_on_a_board_that_drops_out_and_comes_back():
    """The board also skips frames, misses MQTT messages, and decodes with other last bits."""
    scenario = all_protocols(4, naps={"3": 0.4}, dies_at=18, bent=True)
    scenario["timing"]["overrun"] = "queue"  # so that the fatal frame is not skipped
    scenario["timing"]["queue"] = 4
    with listening_agent("127.0.0.1:0", "--estimator", WITNESS) as (target, _):
        run = gridloop.run(scenario, target=target, clock="realtime", report=False)
    steps = run.steps("mine")
    assert {"late", "skipped", "missing"} <= set(steps["status"]) and steps["undelivered"].any()
    assert "It is back." in list(run.journal["text"])
    seen = written_down("seen")
    assert frames_as_bits(run, "mine") == seen and seen[-1][0] > 18

    options = {"log": "again", "naps": {"3": 0}, "dies_at": 0, "bent": False}
    again = gridloop.replay(run, None, options, target="inline", report=False)
    assert written_down("again") == seen == frames_as_bits(again, "mine-replay")
    assert_same_steps(again, "mine", "mine-replay")
    assert again.status == run.status


def test_a_killed_run_keeps_its_frames_and_is_not_changed_by_a_replay(quick):
    class Copier(gridloop.Monitor):
        def started(self, folder, manifest):
            self.folder = folder

        def ended(self):  # the folder is now as a killed testbed leaves it
            shutil.copytree(self.folder, "killed")

    whole = quick(ONLY_RAW, monitor=Copier())
    before = content_of("killed")
    Path("killed/frames").chmod(0o555)  # root may write all the same, so the copy's mode is checked
    recorded = RecordedRun("killed")
    assert (recorded.folder / "frames").stat().st_mode & stat.S_IWUSR
    Path("killed/frames").chmod(0o755)
    again = gridloop.replay("killed", report=False)
    assert content_of("killed") == before
    assert again.status == "aborted" and "did not reach its end" in again.summary["reasons"][0]
    assert_same_steps(again, "raw", "raw-replay")
    assert frames_as_bits(gridloop.open_run("killed"), "raw") == frames_as_bits(whole, "raw")


def test_estimators_with_the_same_frames_share_the_stored_samples(quick):
    run = quick({"estimators.slow": {"kind": "passthrough", "timing": {"rate": 0.5}}})
    assert pq.read_metadata(run.path / "samples.parquet").num_rows == 30
    assert len(json.loads((run.path / "frames.json").read_text())["models"]) == 1
    assert [frame.time for frame in run.frames("slow")] == list(range(0, 30, 2))


def test_frames_are_read_across_row_groups(quick):
    run = quick(ONLY_RAW | {"duration": 100})
    stored = pq.read_table(run.path / "samples.parquet")
    pq.write_table(stored, run.path / "samples.parquet", row_group_size=7)
    assert np.array_equal([f.values for f in run.frames("raw")], run.measurements.iloc[:, 1:])


def test_damaged_or_newer_files_are_refused(quick):
    run = quick(ONLY_RAW)
    path = run.path / "samples.parquet"
    stored = pq.read_table(path)
    numbers = stored["numbers"].to_pylist()
    numbers[7] = bytes([numbers[7][0] ^ 1]) + numbers[7][1:]
    pq.write_table(stored.set_column(2, "numbers", pa.array(numbers)), path)
    with pytest.raises(gridloop.InputError, match="do not give the frame that 'raw' got at 7 s"):
        list(run.frames("raw"))
    assert gridloop.replay(run, report=False).status == "aborted"
    path.write_text("no table")
    with pytest.raises(gridloop.InputError, match=r"samples\.parquet is missing or damaged"):
        list(run.frames("raw"))
    frames = run.path / "frames/raw.parquet"
    pq.write_table(pq.read_table(frames)[:20], frames)
    with pytest.raises(gridloop.InputError, match="answered 30 frames, but only 20 are stored"):
        run.frames("raw")
    shutil.copy(run.path / "truth.parquet", frames)
    with pytest.raises(gridloop.InputError, match=r"raw\.parquet is missing or damaged"):
        run.frames("raw")
    (run.path / "frames.json").write_text('{"format": 1, "models": [{}], "estimators": {"raw": 0}}')
    with pytest.raises(gridloop.InputError, match=r"frames\.json is missing or damaged"):
        run.model("raw")
    with pytest.raises(gridloop.InputError, match="no estimator 'rwa'"):
        run.frames("rwa")
    (run.path / "frames.json").write_text('{"format": 2}')
    with pytest.raises(gridloop.InputError, match="newer gridloop"):
        run.model("raw")


def test_an_external_device_has_no_known_frames(quick):
    device = {"kind": "external", "timing": {"start_timeout": 0.05}}
    overrides = ONLY_RAW | {"estimators.raw.target": "inline", "estimators.plc": device}
    run = quick(overrides, target=None)
    for ask in (run.frames, run.model, lambda name: gridloop.replay(run, name)):
        with pytest.raises(gridloop.InputError, match="'plc' is an external device"):
            ask("plc")
