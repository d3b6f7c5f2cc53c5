"""`gridloop.replay`, and its command."""

import json
import shutil
import threading
import time
from pathlib import Path

import numpy as np
import pytest

import gridloop
from benchmarks import replay_exactness
from gridloop import Estimate, InputError
from tests.hil.replay.cases import assert_same_steps, content_of, frames_as_bits
from tests.support import ONLY_RAW, cli, estimator_file, write
from tests.test_docs import PYTHON_BLOCKS

PMUS = {"duration": 0.6, "warmup": 0, "estimators.wls.enabled": False}
NO_OTHERS = {f"estimators.{name}.enabled": False for name in ("static", "periodic", "blind")}
LOSSY = {"kind": "delay", "mean": 0.001, "jitter": 0.001, "loss": 0.2}


class Scaled:
    def __init__(self, model, gain=1.0):
        self.outputs = [channel.name for channel in model.channels]
        self.gain = gain

    def step(self, frame):
        return Estimate(self.gain * frame.values)


def replay(run, *arguments, **options):
    return gridloop.replay(run, *arguments, **{"report": False} | options)


@pytest.mark.parametrize(
    ("scenario", "sensor", "overrides"),
    [
        ("nordic/steady", "pmus", PMUS),
        ("microgrid/ideal", "adaptive", NO_OTHERS | {"duration": 0.1, "warmup": 0}),
    ],
    ids=["c37118", "mqtt"],
)
def test_a_bundled_estimator_replays_bit_for_bit(scenario, sensor, overrides):
    """The next two tests cover Modbus, and `test_recorded_frames` the real sockets of all three."""
    overrides = overrides | {"links.wan": LOSSY, f"sensors.{sensor}.link": "wan"}
    overrides |= {"estimators.paper.enabled": False}
    run = gridloop.run(scenario, overrides, target="inline", report=False)
    assert run.figure("improved.traffic.lost")
    assert_same_steps(replay(run, "improved"), "improved", "improved-replay")


def test_the_benchmark_of_every_estimator_runs():
    found = list(replay_exactness.differences("wtg/gross-errors", target="inline"))
    assert len(found) == 5 and [changed for *_, changed in found] == [0] * 5


def test_a_bundled_estimator_replays_a_lossy_real_time_run_with_skipped_frames():
    class Stall(gridloop.Monitor):
        """Holds the testbed up once, so that several frames fall due together."""

        done = False

        def progressed(self, now, tallies):
            if now > 0.3 and not self.done:
                self.done = True
                time.sleep(0.4)

    overrides = {"duration": 1.2, "warmup": 0.2, "sensors.scada.rate": 50, "timing.queue": 1}
    overrides |= {"links.wan": LOSSY, "sensors.scada.link": "wan"}
    overrides |= {"estimators.paper.enabled": False}
    run = gridloop.run("wtg/noise", overrides, clock="realtime", monitor=Stall(), report=False)
    assert run.figure("improved.statuses.skipped") and run.figure("improved.traffic.lost")
    again = replay(run)
    assert again.summary["targets"]["improved-replay"] == "local"
    assert_same_steps(again, "improved", "improved-replay")


def test_a_new_estimator_scores_as_in_a_run_and_needs_no_plant(quick):
    write("wind.csv", "time,speed\n0,13\n100,15\n")
    fault = {"channels": "p", "kind": "offset", "size": 0.5, "at": [12]}
    overrides = {"plant.wind": {"file": "wind.csv", "column": "speed"}}
    overrides["faults"] = [fault]
    direct = quick(overrides)
    run = quick(overrides | ONLY_RAW, out="first")
    Path("wind.csv").unlink()
    before = content_of("first")
    again = replay("first", "wtg-wls", report=True)
    assert content_of("first") == before

    assert again.estimates("wtg-wls").equals(direct.estimates("paper"))
    for figure in ("rmse.p", "raw.rmse.p", "detection.detection_rate", "traffic.messages"):
        assert again.figure(f"wtg-wls.{figure}") == direct.figure(f"paper.{figure}")
    assert again.summary["estimators"]["raw"] == run.summary["estimators"]["raw"]
    timing = again.summary["estimators"]["wtg-wls"]["timing"]
    assert (timing["latency"]["max"], timing["miss_rate"], timing["deadline_misses"]) == (None,) * 3
    assert timing["compute"]["p50"] > 0
    assert again.summary["replay"]["folder"] == str(Path("first").resolve())
    assert "a replay of &#39;wtg-wls&#39; on the frames of" in again.report_path.read_text()
    assert gridloop.report(again.path).summary == again.summary


def test_a_fast_estimator_keeps_the_steps_that_a_slow_one_lost(quick):
    overrides = estimator_file("time.sleep(0.25 * (frame.sequence == 4))")
    overrides |= {"duration": 1, "warmup": 0, "sensors.scada.rate": 10}
    run = quick(overrides, clock="realtime")
    assert {"late", "skipped"} <= set(run.steps("mine")["status"])
    again = replay(run, Scaled)
    assert again.steps("Scaled")["status"].equals(run.steps("mine")["status"])
    assert again.figure("Scaled.rmse.p") == run.figure("mine.rmse.p")
    assert any("'Scaled' was replayed" in text for text in again.summary["warnings"])


def test_an_estimator_too_slow_for_the_loop_is_warned_of(quick):
    class Slow(Scaled):
        def step(self, frame):
            time.sleep(0.55 * (frame.sequence == 1))
            frame.values[0] = np.nan  # a partial estimate is scored too
            return super().step(frame)

    overrides = ONLY_RAW | {"duration": 0.1, "warmup": 0, "timing.deadline": 0.5}
    again = replay(quick(overrides, clock="realtime"), Slow)
    assert any("would do worse in the loop" in text for text in again.summary["warnings"])


def test_options_names_and_a_replay_of_a_replay(quick):
    run = quick(ONLY_RAW)
    first = replay(run, {"kind": Scaled, "gain": 2.0}, out="first")
    shutil.rmtree(run.path)
    second = replay(gridloop.open_run("first"), options={"gain": 3.0})
    third = replay(second, "raw", name="once-more", out="first")  # which replaces that folder
    assert list(third.summary["estimators"]) == ["raw", "Scaled", "Scaled-replay", "once-more"]
    raw = third.estimates("raw")["p"]
    for name, gain in {"Scaled": 2, "Scaled-replay": 3, "once-more": 1}.items():
        assert np.array_equal(third.estimates(name)["p"], gain * raw)
        assert frames_as_bits(third, name) == frames_as_bits(first, "raw")
    repeated = gridloop.run("first", target="inline", report=False)
    assert repeated.estimates("Scaled-replay").equals(third.estimates("Scaled-replay"))
    assert "estimators.Scaled.replayed" in gridloop.compare(third, repeated).differences


def test_the_runs_own_code_comes_from_its_folder_which_stays_unchanged(quick):
    write("gains.py", "GAIN = 2\n")
    overrides = estimator_file("return Estimate(GAIN * frame.values)")
    write("mine.py", "from gains import GAIN\n" + Path("mine.py").read_text())
    run = quick(overrides)
    write("gains.py", "GAIN = 5\n")
    before = content_of(run.path)
    assert_same_steps(replay(run), "mine", "mine-replay")
    assert content_of(run.path) == before


def test_a_class_without_a_source_is_replayed_from_memory(quick):
    lock = threading.Lock()

    class Locking(Scaled):
        def step(self, frame):
            with lock:
                return super().step(frame)

    run = quick(ONLY_RAW | {"estimators.raw": {"kind": Locking, "gain": np.full(9, 2.0)}})
    again = replay(run)
    assert_same_steps(again, "raw", "raw-replay")
    notes = (again.path / "scenario.toml").read_text().splitlines()[:2]
    for note, name in zip(notes, ("raw", "raw-replay"), strict=True):
        assert note.startswith(f"# This file cannot run by itself. For estimators.{name},")
    with pytest.raises(InputError, match="Give that class as the estimator"):
        replay(run.path)


def test_whose_frames_must_be_said_only_if_nothing_else_tells(quick):
    slow = {"kind": "passthrough", "timing": {"rate": 0.5}}
    run = quick(ONLY_RAW | {"duration": 8, "estimators.slow": slow})
    with pytest.raises(InputError, match="Say which to replay with the argument `frames_of`"):
        replay(run)
    with pytest.raises(InputError, match=r"differ in .* 'slow' \(scada at 0.5 frames/s\)"):
        replay(run, Scaled)
    assert len(replay(run, Scaled, frames_of="slow").steps("Scaled")) == 4

    run = quick(ONLY_RAW | {"duration": 8, "estimators.mine": slow | {"kind": Scaled}})
    again = replay(run, "frozen")
    assert len(again.steps("frozen")) == 4
    assert "of 'mine'. The frames or the missed steps of raw" in again.summary["warnings"][0]
    assert replay(run, "passthrough").summary["replay"]["frames_of"] == "raw"


def test_a_name_of_the_run_goes_before_an_installed_kind(quick):
    run = quick(ONLY_RAW | {"duration": 8, "estimators.frozen.kind": "passthrough"})
    assert_same_steps(replay(run, "frozen"), "frozen", "frozen-replay")
    other = replay(run, {"kind": "frozen"}, name="other")
    assert other.figure("other.kind") == "frozen"
    assert not any("got the frames" in text for text in other.summary["warnings"])


def test_only_the_new_estimator_decides_the_status(quick):
    expect = {"mine.coverage": {"min": 1}, "mine.timing.latency.max": {"max": 0}}
    run = quick(estimator_file("raise ValueError") | {"expect": expect})
    assert run.status == replay(run).status == "failed"
    estimator_file("pass")
    mended = replay(run, "mine.py:Mine")
    assert mended.passed
    assert [each["path"] for each in mended.summary["expectations"]] == ["Mine-replay.coverage"]
    other = replay(run, Scaled, {"gain": 2})
    assert other.passed and not other.checked
    assert replay(run, Scaled, {"gain": 2}, strict=True).status == "failed"


def test_an_estimator_that_exits_aborts_the_replay(quick):
    run = quick(ONLY_RAW)
    estimator_file("if frame.time == 10: sys.exit(4)")
    again = replay(run, "mine.py:Mine")
    assert again.status == "aborted" and "'Mine' stopped at 10 s" in again.summary["reasons"][0]
    assert again.figure("Mine.statuses.missing") == 20


def test_an_interrupted_replay_is_kept(quick):
    class Interrupting(gridloop.Monitor):
        def progressed(self, time, tallies):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as interruption:
        replay(quick(ONLY_RAW), monitor=Interrupting())
    assert interruption.value.run.summary["reasons"] == ["The replay was interrupted."]


def test_mistakes_are_refused_before_anything_is_written(quick):
    run = quick(ONLY_RAW, out="first")
    before = content_of(".")
    mistakes = {
        "there is no estimator": {"estimator": "wsl"},
        "no estimator 'rwa'": {"frames_of": "rwa"},
        "gian": {"estimator": Scaled, "options": {"gian": 2}},
        "an instance of": {"estimator": Scaled(run.model("raw"))},
        "can change only `timeout`": {"options": {"timing.rate": 5}},
        "cannot change": {"options": {"sensors": ["other"]}},
        "an external device": {"target": "external"},
        "choose another name": {"name": "RAW"},
        "up to 64 letters": {"name": "../up"},
        "never changes the folder": {"out": "first/inside"},
        "own input": {"out": "."},
        "not a run folder": {"run": "."},
        "give a Run or its folder": {"run": {"extends": "wtg/noise"}},
    }
    for message, arguments in mistakes.items():
        with pytest.raises(InputError, match=message):
            gridloop.replay(**{"run": run} | arguments)
    assert content_of(".") == before


def test_the_command(quick):
    quick({"expect": {"paper.detection.false_alarm_rate": {"max": 0.2}}}, out="first")
    shown = cli("replay", "first", "paper", "--set", "alpha=0.9", "--name", "eager", "--json")
    summary = json.loads(shown.stdout)
    assert (shown.returncode, summary["replay"]["estimator"]) == (1, "eager")
    assert summary["reasons"][0].startswith("Not met: eager.detection.false_alarm_rate")


def test_the_training_set_of_the_guide_gives_a_fit_that_holds_for_another_seed():
    names = {}
    exec(next(text for text in PYTHON_BLOCKS.values() if "def examples(" in text), names)
    assert names["inputs"].shape[0] == names["targets"].shape[0] == 3 * 55
    assert names["again"].figure("Learned.rmse_ratio.p") < 0.8
