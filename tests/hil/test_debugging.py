import io
import threading
import time

import numpy as np
import pytest

import gridloop
from gridloop import Estimate, Estimator
from tests.hil.loop import tank
from tests.support import ONLY_RAW, cli, write

SHORT = {**ONLY_RAW, "duration": 5.0, "warmup": 0.0, "sensors.scada.rate": 1.0}


class Echo(Estimator):
    def __init__(self, model):
        self.outputs = [channel.name for channel in model.channels]

    def step(self, frame):
        return Estimate(frame.values)


class Raising(Echo):
    def step(self, frame):
        secret = 1000 + frame.sequence
        if frame.sequence >= 3:
            raise ValueError(f"no estimate from {secret - 1000}")
        return super().step(frame)


class Pausing(Echo):
    def step(self, frame):
        if frame.sequence == 2:
            breakpoint()
        return super().step(frame)


class SlowTyping(io.StringIO):
    def readline(self, size=-1):
        time.sleep(0.5)
        return super().readline(size)


@pytest.fixture
def debug(tmp_path, monkeypatch):
    def run(kind, typed="", **overrides):
        monkeypatch.setattr("sys.stdin", io.StringIO(typed) if isinstance(typed, str) else typed)
        monkeypatch.setattr("pdb.set_trace", plain_breakpoint)  # pytest has put its own there
        overrides = {**SHORT, "estimators.raw.kind": kind, **overrides}
        return gridloop.run("wtg/noise", overrides, out=tmp_path / "run", debug=True, report=False)

    return run


def plain_breakpoint():
    import pdb
    import sys

    pdb.Pdb(nosigint=True).set_trace(sys._getframe(1))


def test_the_debugger_opens_once_where_a_step_raises_and_the_run_goes_on(debug, capsys):
    run = debug(Raising, "p secret\nc\n")
    shown = capsys.readouterr().out
    assert "'raw' raised in frame 3, at 2 s" in shown
    assert "1003" in shown
    assert "gridloop/hil" not in shown
    assert list(run.steps("raw").status) == ["ok", "ok", "raised", "raised", "raised"]
    assert "ValueError: no estimate from 3 (test_debugging.py" in run.steps("raw").message[2]


@pytest.mark.parametrize("ideal", [False, True])
def test_the_debugger_opens_in_a_controller_without_a_time_limit(ideal, monkeypatch, capsys):
    step = """secret = 1000 + int(time)
        if time == 1: breakpoint()
        return [1 / (time != 2)]"""
    monkeypatch.setattr("sys.stdin", SlowTyping("p secret\nc\np secret\nc\n"))
    monkeypatch.setattr("pdb.set_trace", plain_breakpoint)
    scenario = tank.scenario(tank.controller_file(step), ideal=ideal)
    run = gridloop.run(scenario, {"duration": 5, "timing.timeout": 0.3}, debug=True, report=False)
    shown = capsys.readouterr().out
    assert "1001" in shown and "The controller raised at 2 s" in shown and "1002" in shown
    assert list(run.commands["status"][:4]) == ["applied", "applied", "failed", "applied"]

    monkeypatch.setattr("sys.stdin", io.StringIO("q\n"))
    with pytest.raises(KeyboardInterrupt) as interruption:
        gridloop.run(scenario, debug=True, report=False)
    assert len(interruption.value.run.steps("raw")) == 2


def test_the_debugger_opens_in_the_users_code_when_a_library_raises(debug, capsys):
    class Singular(Echo):
        def step(self, frame):
            size = 2
            np.linalg.inv(np.zeros((size, size)))

    debug(Singular, "p size * 2121\nc\n")
    assert "4242" in capsys.readouterr().out


def test_stepping_out_of_the_estimator_goes_on_with_the_run(debug, capsys):
    assert debug(Pausing, "n\n" * 4 + "q\n").passed
    assert "gridloop/hil" not in capsys.readouterr().out


@pytest.mark.parametrize(("kind", "answered"), [(Raising, 2), (Pausing, 1)])
def test_quitting_the_debugger_ends_the_run_and_keeps_its_steps(debug, kind, answered):
    with pytest.raises(KeyboardInterrupt) as interruption:
        debug(kind, "q\n")
    run = interruption.value.run
    assert run.status == "aborted"
    assert list(run.steps("raw").status) == ["ok"] * answered
    assert not [thread for thread in threading.enumerate() if "estimator" in thread.name]


def test_a_breakpoint_outlasts_the_timeout_and_changes_no_estimate(debug, tmp_path):
    run = debug(Pausing, SlowTyping("c\n"), **{"timing.timeout": 0.1, "clock": "realtime"})
    plain = gridloop.run("wtg/noise", SHORT, out=tmp_path / "plain", target="inline", report=False)
    assert run.estimates("raw").equals(plain.estimates("raw"))
    assert run.summary["clock"] == "lockstep"
    assert any("include any pauses" in text for text in run.summary["warnings"])


def test_the_estimator_runs_on_the_callers_thread_however_slowly_it_starts(debug):
    threads = set()

    class Noting(Echo):
        def __init__(self, model):
            super().__init__(model)
            time.sleep(0.3)
            threads.add(threading.current_thread())

        def step(self, frame):
            threads.add(threading.current_thread())
            return super().step(frame)

    assert debug(Noting, **{"timing.start_timeout": 0.1}).passed
    assert threads == {threading.current_thread()}


def test_the_debugger_opens_where_a_constructor_raises(debug, capsys):
    class Broken(Echo):
        def __init__(self, model):
            size = 6 * 7
            raise KeyError(size - 42)

    with pytest.raises(gridloop.InputError, match="it failed to start: KeyError"):
        debug(Broken, "p size * 101\nq\n")
    assert "4242" in capsys.readouterr().out


@pytest.mark.parametrize("argument", [{"target": "local"}, {"clock": "realtime"}])
def test_another_target_or_clock_is_refused(argument):
    with pytest.raises(gridloop.InputError, match="the argument `debug` needs the"):
        gridloop.run("wtg/noise", debug=True, **argument)


PAUSING_FILE = """
    from gridloop.estimators import Passthrough

    class Pausing(Passthrough):
        def step(self, frame):
            if frame.sequence == 2:
                breakpoint()
            return super().step(frame)
"""


def test_the_command_stops_at_a_breakpoint_only_with_the_flag(tmp_path):
    write(tmp_path / "mine.py", PAUSING_FILE)
    settings = {**SHORT, "estimators.raw.kind": "mine.py:Pausing"}
    flags = [
        f"--set={key}={str(value).replace('False', 'false')}" for key, value in settings.items()
    ]
    done = cli(
        "run", "wtg/noise", *flags, "--debug", input="p frame.sequence * 1111\nc\n", cwd=tmp_path
    )
    assert done.returncode == 0, done.stderr
    assert "2222" in done.stdout

    settings["estimators.raw.kind"] = f"{tmp_path / 'mine.py'}:Pausing"
    run = gridloop.run("wtg/noise", settings, out=tmp_path / "local", report=False)
    assert "Use `gridloop run --debug`" in run.steps("raw").message[1]


def test_an_inline_estimator_that_times_out_at_a_breakpoint_is_told_the_remedy(
    tmp_path, monkeypatch
):
    monkeypatch.setattr("sys.stdin", SlowTyping("c\n"))
    monkeypatch.setattr("sys.breakpointhook", plain_breakpoint)
    overrides = {**SHORT, "estimators.raw.kind": Pausing, "timing.timeout": 0.4}
    run = gridloop.run("wtg/noise", overrides, out=tmp_path / "run", report=False)
    assert "it stood at a breakpoint. With the argument `debug`" in run.summary["reasons"][0]


def test_a_replay_opens_the_debugger_at_the_frame_of_the_run(tmp_path, monkeypatch, capsys):
    run = gridloop.run("wtg/noise", SHORT, out=tmp_path / "run", target="inline", report=False)
    monkeypatch.setattr("sys.stdin", io.StringIO("p frame.values[0].item()\nc\n"))
    again = gridloop.replay(run, Raising, out=tmp_path / "again", debug=True, report=False)
    assert repr(list(run.frames("raw"))[2].values[0].item()) in capsys.readouterr().out
    assert any("include any pauses" in text for text in again.summary["warnings"])
