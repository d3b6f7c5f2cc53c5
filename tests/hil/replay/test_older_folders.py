"""A folder without frames is simulated again where that is exact, and refused where it is not."""

import json
import shutil
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import gridloop
from tests.hil.replay.cases import all_protocols, content_of, frames_as_bits
from tests.hil.replay.witness import model_as_text, written_down
from tests.support import ONLY_RAW, ROOT, estimator_file, write


def without_frames(run):
    """Return the run as a gridloop that stored no frames would have left it."""
    shutil.rmtree(run.path / "frames")
    (run.path / "frames.json").unlink()
    (run.path / "samples.parquet").unlink()
    manifest = json.loads((run.path / "run.json").read_text())
    del manifest["replay"]
    for record in manifest["estimators"].values():
        del record["frames"]
    (run.path / "run.json").write_text(json.dumps(manifest))
    return gridloop.open_run(run.path)


def change_cell(path, column, row, change):
    table = pq.read_table(path)
    cells = table[column].to_pylist()
    cells[row] = change(cells[row])
    changed = pa.array(cells, table.schema.field(column).type)
    pq.write_table(table.set_column(table.column_names.index(column), column, changed), path)


def test_the_sample_of_release_0_1_gives_its_frames_and_replays():
    run = gridloop.open_run(shutil.copytree(ROOT / "tests/formats/run-1", "old"))
    before = content_of("old")
    values = np.array([frame.values for frame in run.frames("paper")])
    arrived = np.isfinite(np.concatenate(run.steps("paper")["sampled"]))
    assert np.array_equal(values[arrived], run.measurements.iloc[arrived, 1:])
    assert np.isnan(values[~arrived]).all() and not arrived.all()
    assert run.model("paper").parameters.inertia == 5.0
    again = gridloop.replay(run, report=False)
    # The sample comes from another computer, so the last digits may differ.
    replayed = again.estimates("paper-replay").to_numpy()
    assert replayed == pytest.approx(run.estimates("paper").to_numpy(), abs=1e-6, nan_ok=True)
    assert again.passed and again.checked and (again.path / "frames/paper.parquet").exists()
    assert any("the run that it replays with 0.1.0" in text for text in again.summary["warnings"])
    assert content_of("old") == before


def test_the_frames_are_exact_and_the_old_estimator_does_not_run():
    scenario = all_protocols(0.5) | {"mismatch": {"parameters": {"branches.*.x": 0.05}}}
    run = without_frames(gridloop.run(scenario, target="inline", report=False))
    shutil.rmtree(run.path / "code")
    assert frames_as_bits(run, "mine") == written_down("seen")
    assert model_as_text(run.model("mine")) == Path("seen.model").read_text()


def test_an_estimator_that_was_lost_has_no_later_frames(quick):
    run = without_frames(quick(estimator_file("if frame.time == 9: sys.exit()")))
    assert len(list(run.frames("mine"))) == 9


@pytest.mark.parametrize(
    ("table", "column", "change", "message"),
    [
        ("measurements", "p", lambda value: np.nextafter(value, 9), "'p' of measurements"),
        ("truth", "q", lambda value: value + 1e-6, "'q' of truth"),
        ("steps/raw", "sampled", lambda times: [times[0] - 1], "'sampled' of steps/raw"),
        ("steps/raw", "undelivered", lambda count: 1, "the real network lost messages"),
    ],
)
def test_a_run_that_comes_out_differently_is_refused(quick, table, column, change, message):
    run = without_frames(quick(ONLY_RAW | {"duration": 8}))
    change_cell(run.path / f"{table}.parquet", column, 3, change)
    with pytest.raises(
        gridloop.InputError, match=f"cannot be simulated again exactly: .*{message}"
    ):
        run.frames("raw")


def test_a_changed_input_file_and_real_time_are_refused(quick):
    write("wind.csv", "time,speed\n0,13\n100,15\n")
    run = without_frames(quick(ONLY_RAW | {"plant.wind": {"file": "wind.csv", "column": "speed"}}))
    write("wind.csv", "time,speed\n0,13\n100,15\n200,15\n")
    with pytest.raises(gridloop.InputError, match=r"holds no frames.*wind\.csv"):
        run.model("raw")
    run = without_frames(quick(ONLY_RAW | {"duration": 0.1, "warmup": 0}, clock="realtime"))
    with pytest.raises(gridloop.InputError, match="it ran in real time"):
        gridloop.replay(run)
