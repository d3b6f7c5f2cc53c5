"""What is read from a growing folder agrees with what the finished run's files give."""

import numpy as np
import pyarrow as pa
import pytest

import gridloop
from gridloop.results.live.follower import Follower
from gridloop.results.live.totals import Durations
from gridloop.results.report.happenings import happenings_of, joined_spans
from gridloop.results.report.timeline import timeline_of
from gridloop.results.storage.aligned_tables import Records
from gridloop.results.storage.manifest import Manifest
from gridloop.results.storage.tables import read_table, schemas, seal, stream_batch, stream_schema

ROWS_IN_WINDOW = 20
SCENARIO = {
    "duration": 100,
    "warmup": 10,
    "faults": [
        {"channels": "p", "kind": "offset", "sigmas": 50, "start": 15.0, "end": 70.0},
        {"channels": "wind_speed", "kind": "offset", "sigmas": 50, "at": 5.0},
    ],
    "estimators.paper.timing.deadline": 1e-6,
}


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    out = tmp_path_factory.mktemp("finished")
    return gridloop.run("wtg/noise", SCENARIO, target="inline", report=False, out=out)


def growing(run, folder):
    """Write the run's streams again, and yield when each is 3 s further and ends within a batch."""
    manifest = Manifest.read(run.path)
    streams = {}
    for table, schema in schemas(manifest).items():
        if "time" not in schema.names:
            continue
        rows = read_table(run.path, table)
        sink = pa.BufferOutputStream()
        ends = []
        with pa.ipc.new_stream(sink, stream_schema(schema)) as writer:
            for start in range(0, 102, 3):
                part = rows.filter(rows["time"].to_numpy() // 3 == start // 3)
                if len(part) and schema.metadata:
                    numbers = part.to_pandas().to_numpy()
                    writer.write_batch(stream_batch([(r[0], r[1:]) for r in numbers], schema))
                elif len(part):
                    writer.write_table(part)
                ends.append(sink.tell())
        streams[folder / f"{table}.arrows"] = (sink.getvalue().to_pybytes(), ends)
    for turn in range(34):
        for path, (content, ends) in streams.items():
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(content[: ends[turn] + 11 * (turn % 30)])
        yield


def alarmed(lane):
    return joined_spans([(mark["start"], mark["end"]) for mark in lane["marks"]], gap=1.0)


@pytest.mark.parametrize("turns_seen", [34, 20, 0])
def test_a_small_window_loses_nothing_of_the_whole_run(finished, tmp_path, turns_seen):
    """The turns that are not seen are read from Parquet, after the streams have vanished."""
    manifest = Manifest.read(finished.path)
    follower = Follower(tmp_path, manifest, most_rows=ROWS_IN_WINDOW)
    for turn, _ in enumerate(growing(finished, tmp_path)):
        if turn < turns_seen:
            follower.advance()
            assert len(follower.records().truth.times) <= ROWS_IN_WINDOW
            assert follower.time >= min(3 * turn + 2, 99)
    seal(tmp_path, manifest)
    follower.advance()

    whole = Records(finished.path, manifest)
    recent = follower.records()
    history = follower.history(recent)
    assert len(history.happenings) == 2
    assert history.happenings == happenings_of(whole)
    paper, improved = history.timeline["lanes"]
    assert improved["marks"]
    assert improved == timeline_of(whole)["lanes"][1]
    # Its suspects change, so its long alarm is told in several marks.
    assert alarmed(paper) == alarmed(timeline_of(whole)["lanes"][0])
    count = len(recent.truth.times)
    for name, estimator in whole.estimators.items():
        held = recent.estimators[name].held("p", recent.signals["p"])
        assert (
            held.errors.tolist() == estimator.held("p", whole.signals["p"]).errors[-count:].tolist()
        )
        scores = finished.summary["estimators"][name]
        steps, *_, misses = follower.totals[name].row()["cells"]
        assert int(steps) == scores["steps"]
        assert int(misses.split()[0]) == scores["timing"]["deadline_misses"]
    assert follower.totals["paper"].row()["has_missed"]


def test_a_replay_has_no_deadlines_to_miss(finished):
    replayed = gridloop.replay(finished.path, "paper", name="again", target="inline", report=False)
    follower = Follower(replayed.path, Manifest.read(replayed.path))
    follower.advance()
    assert follower.time == replayed.summary["recorded_until"]
    assert not follower.totals["again"].row()["has_missed"]
    assert follower.totals["paper"].row()["has_missed"]


@pytest.mark.parametrize("count", [1, 2, 7, 5000])
def test_the_histogram_gives_numpys_quantiles(count):
    latencies = np.random.default_rng(count).lognormal(-6, 2, count)
    durations = Durations()
    for part in np.array_split(np.append(latencies, np.nan), 3):
        durations.add(part)
    assert durations.longest == latencies.max()
    for share in (0.5, 0.99):
        assert 1 - 1e-12 <= durations.quantile(share) / np.quantile(latencies, share) <= 1.001
