"""Whole runs with real firmware behind a pty, and a cable in which faults are injected."""

import os
import signal
import threading
import time
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest
import serial

import gridloop
from gridloop.c.setup import setup_of
from gridloop.c.wire.digests import source_digest
from gridloop.c.wire.packets import Decoder
from gridloop.hil.boards.locking import taking_turns
from gridloop.results.report.overview import overview
from tests.c.bench import HERE, Board, at_step, build_firmware, flip_a_bit

WITNESS = HERE / "witness.c"
RATE = 20
SCENARIO = {
    "plant": {"kind": "wtg"},
    "duration": 1.0,
    "warmup": 0.0,
    "sensors": {"scada": {"kind": "scada", "rate": RATE}},
    # A busy machine must not make a step late or skipped.
    "timing": {"deadline": 5.0, "overrun": "queue"},
    "estimators": {"chip": {"kind": str(WITNESS), "gain": 1.0}},
}
NO_FAULTS = {"gaps": 0, "corrupt_packets": 0, "resets": 0}
CLOCKS = ["lockstep", "realtime"]


class Notices(gridloop.Monitor):
    def __init__(self):
        self.said = []

    def noted(self, text):
        self.said.append(text)


@pytest.fixture(scope="module")
def program(tmp_path_factory):
    scenario = gridloop.load(SCENARIO)
    options = scenario.estimators["chip"].options
    setup = setup_of(scenario.model_for("chip"), options, 1 / RATE, ["*"])
    digest = source_digest([WITNESS.read_bytes()])
    return build_firmware(tmp_path_factory.mktemp("firmware"), setup, [WITNESS], source=digest)


def run_on(board, overrides=None, query="", **options):
    with board:
        target = f"serial://{board.path}{query}"
        return gridloop.run(SCENARIO, overrides, target=target, report=False, **options)


def statuses(run, name="chip"):
    return list(run.steps(name)["status"])


def steps_counted(run, name="chip"):
    """How many steps the firmware says that it has made, in each of its answers."""
    return list(run.steps(name)["steps"].dropna())


def says(run, text):
    return any(text in warning for warning in run.summary["warnings"])


def is_open(path):
    """Whether this process holds the port's lock."""
    try:
        serial.Serial(path, exclusive=True).close()
    except serial.SerialException:
        return True
    return False


@pytest.mark.parametrize("clock", CLOCKS)
def test_a_run_gives_the_devices_estimates_and_describes_the_device(program, clock):
    notices = Notices()
    board = Board(program, to_host=at_step(3, lambda data: b"hello\n" + data), boot_time=0.3)
    raw = {"estimators.raw": {"kind": "passthrough", "target": "inline"}}
    expect = {"expect": {"chip.serial.gaps": {"max": 0}}}
    run = run_on(board, raw | expect, clock=clock, monitor=notices)
    assert run.passed and set(statuses(run)) == {"ok"}
    assert np.array_equal(run.estimates("chip"), run.estimates("raw"))
    scores = run.summary["estimators"]
    assert scores["chip"]["serial"] == NO_FAULTS and "serial" not in scores["raw"]
    assert scores["chip"]["host"] == {
        "model": "serial device",
        "precision": "double",
        "baud": 115200,
        "timer_rate": 1_000_000,
    }
    microseconds = 1e6 * run.steps("chip")["compute"]  # the device's timer counts those
    assert np.allclose(microseconds, microseconds.round(), rtol=0, atol=1e-6)
    assert (run.path / "logs/chip.log").read_text() == "hello\n"
    assert "'raw' stays on inline" in notices.said[0] and len(notices.said) == 1
    assert "Serial gaps / corrupt / resets" in dict(overview(scores).rows)
    assert "Serial gaps / corrupt / resets" not in dict(overview({"raw": scores["raw"]}).rows)


@pytest.mark.parametrize("clock", CLOCKS)
def test_a_corrupt_byte_and_a_reset_are_counted_gaps(program, clock):
    board = Board(program, to_device=at_step(4, flip_a_bit))
    board.to_host = at_step(9, lambda data: board.reset())
    run = run_on(board, {"expect": {"chip.serial.resets": {"max": 0}}}, clock=clock)
    steps = run.steps("chip")
    missing = steps[steps["status"] != "ok"]
    assert list(missing["message"]) == [
        "the frame was corrupted on the serial line",
        "the device was reset",
    ]
    assert statuses(run)[3] == statuses(run)[9] == "missing"
    assert steps_counted(run)[:10] == [1, 2, 3, 4, 5, 6, 7, 8, 1, 2]
    counts = run.summary["estimators"]["chip"]["serial"]
    assert counts == {"gaps": 2, "corrupt_packets": 1, "resets": 1}
    assert run.summary["estimators"]["chip"]["timing"]["deadline_misses"] == 2
    assert missing["latency"].isna().all()
    assert run.summary["status"] == "failed"
    assert says(run, "had 1 reset") and says(run, "2 gaps and 1 corrupt packet")
    (reset,) = run.journal[run.journal["text"].str.contains("was reset")]["time"]
    assert reset == pytest.approx(9 / RATE)
    assert gridloop.report(run.path).summary["estimators"]["chip"]["serial"] == counts

    if clock == "lockstep":
        with Board(program) as sound:
            replay = gridloop.replay(run, target=f"serial://{sound.path}", report=False)
        assert statuses(replay, "chip-replay") == statuses(run)
        assert replay.summary["estimators"]["chip-replay"]["serial"] == NO_FAULTS
        assert says(replay, "That device saw another sequence of frames")
        on_this_machine = gridloop.replay(run, report=False)
        assert says(on_this_machine, "ran in double precision on local")


@pytest.mark.parametrize("clock", CLOCKS)
def test_an_unplugged_cable_loses_the_estimator(program, clock):
    board = Board(program)
    board.to_host = at_step(5, lambda data: board.unplug())
    run = run_on(board, clock=clock)
    assert run.summary["status"] == "aborted"
    assert "as when the cable is unplugged" in run.summary["reasons"][0]
    assert statuses(run)[:4] == ["ok"] * 4 and set(statuses(run)[4:]) == {"missing"}


def test_in_real_time_a_device_that_is_plugged_in_again_comes_back(program):
    link = Path("by-id").resolve()
    first = Board(program, to_device=at_step(2, flip_a_bit))

    with first, Board(program) as second:

        def swap(data):
            link.unlink()
            link.symlink_to(second.path)
            return first.unplug()

        first.to_host = at_step(4, swap)
        link.symlink_to(first.path)
        target = f"serial://{link}"
        run = gridloop.run(SCENARIO, {"duration": 4}, target=target, clock="realtime", report=False)
    assert run.passed and statuses(run)[4] == "missing" and statuses(run)[-1] == "ok"
    assert steps_counted(run)[:5] == [1, 2, 3, 1, 2]
    assert run.summary["estimators"]["chip"]["serial"]["corrupt_packets"] == 1
    assert "It is back." in list(run.journal["text"])


def test_in_real_time_a_slow_device_is_late_and_skips_frames(program):
    board = Board(program, to_host=at_step(2, lambda data: time.sleep(0.5) or data))
    notices = Notices()
    timing = {"timing.overrun": "skip", "timing.deadline": 0.2}
    run = run_on(board, timing, "?baud=9600", clock="realtime", monitor=notices)
    assert {"late", "skipped"} <= set(statuses(run))
    assert run.summary["estimators"]["chip"]["serial"] == NO_FAULTS
    assert "9600 baud cannot carry" in notices.said[-1] and says(run, notices.said[-1])


def test_a_device_that_falls_silent_is_lost_with_its_last_words(program):
    board = Board(program)

    def fall_silent(data):
        board.to_host = lambda data: b""
        return b"HardFault\n"

    board.to_host = at_step(2, fall_silent)
    run = run_on(board, {"timing.timeout": 0.7})
    assert "no answer within 0.7 s" in run.summary["reasons"][0]
    assert "HardFault" in run.summary["reasons"][0]


def test_text_after_the_last_estimate_is_logged(program):
    run = run_on(Board(program, to_host=at_step(RATE, lambda data: data + b"done")))
    assert (run.path / "logs/chip.log").read_text() == "done"


def test_a_timer_that_counts_downwards_gives_no_times_and_is_named(program):
    def backwards(data):
        (packet,) = Decoder().feed(data)
        return packet._replace(body=b"\0\xff\xff\xff" + packet.body[4:]).encoded()

    run = run_on(Board(program, to_host=at_step(2, backwards)))
    assert np.isnan(run.steps("chip")["compute"][1]) and says(run, "gl_port_ticks counts upwards")


def test_other_firmware_is_refused_and_other_source_is_warned_of(program):
    with pytest.raises(gridloop.InputError, match=r"other options.*firmware SCENARIO --out DIR"):
        run_on(Board(program), {"estimators.chip.gain": 2.0})
    Path("edited.c").write_text(WITNESS.read_text() + "\n")
    run = run_on(Board(program), {"estimators.chip": {"kind": "edited.c", "gain": 1.0}})
    assert says(run, "made from another version of edited.c")


def test_a_named_board_is_checked_swept_and_its_run_repeated(program):
    with Board(program) as board:
        gridloop.add_board("uno", f"serial://{board.path}?baud=57600")
        found = gridloop.check_board("uno")
        run = gridloop.run(SCENARIO, target="uno", report=False)
        again = gridloop.run(run.path, report=False)
        said = []
        sweep = gridloop.sweep(
            SCENARIO, {"duration": [0.5]}, seeds=2, target="uno", jobs=2, say=said.append
        )
        assert not is_open(board.path)
    assert found["outputs"] == list(run.estimates("chip").columns[1:])
    assert found["host"]["baud"] == 57600 and found["round_trip"]["p50"] > 0
    assert again.summary["targets"] == {"chip": "uno"} and not says(again, "another version")
    assert again.estimates("chip").equals(run.estimates("chip"))
    assert list(sweep.table["status"]) == ["passed"] * 2
    assert "move to uno" in said[0]


def test_a_run_waits_until_another_has_left_the_device(program):
    with Board(program) as board, ExitStack() as other_run:
        other_run.enter_context(taking_turns([board.path], print))
        other_run.enter_context(serial.Serial(board.path, exclusive=True))

        class EndsTheOtherRun(gridloop.Monitor):
            def noted(self, text):
                if text == f"Waiting for another run on {board.path} to end":
                    other_run.close()

        Path("link").symlink_to(board.path)
        target = f"serial://{Path.cwd()}/link"
        assert gridloop.run(SCENARIO, target=target, monitor=EndsTheOtherRun(), report=False).passed


def test_a_port_that_cannot_be_opened_is_explained(program):
    def refusal(path):
        with pytest.raises(gridloop.RunError, match="could not open its port") as error:
            gridloop.run(SCENARIO, target=f"serial://{path}")
        return str(error.value)

    assert "no serial port /no/such/port. This machine has" in refusal("/no/such/port")
    Path("file").touch()
    assert "is not a serial port" in refusal(Path("file").resolve())
    with Board(program) as board:
        with serial.Serial(board.path, exclusive=True):
            assert "is busy" in refusal(board.path)
        if os.geteuid():
            Path(board.path).chmod(0)
            assert f"the group '{Path(board.path).group()}'" in refusal(board.path)


@pytest.fixture
def ctrl_c_works():
    """A shell starts a job in the background with SIGINT ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def test_ctrl_c_ends_the_wait_for_a_silent_device_and_closes_its_port(program, ctrl_c_works):
    def interrupt(data):
        board.to_device = lambda data: b""
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        return b""

    for at_frame in (False, True):
        with Board(program, to_device=at_step(2, interrupt) if at_frame else interrupt) as board:
            patient = {"timing.start_timeout": 60, "timing.timeout": 60}
            with pytest.raises(KeyboardInterrupt):
                gridloop.run(SCENARIO, patient, target=f"serial://{board.path}", report=False)
            assert not is_open(board.path)


def test_check_works_out_the_time_on_the_line_without_opening_the_port():
    def warnings(baud, overrides=None):
        target = f"serial:///no/such/port?baud={baud}"
        return gridloop.check(SCENARIO, overrides, target=target)["warnings"][1:]

    # Eleven floats and an age, or the model's outputs, in 29 and 17 bytes of framing.
    outputs = len(gridloop.load(SCENARIO).model_for("chip").outputs)
    frame, estimate = 29 + 4 * 12, 17 + 4 * outputs
    (warning,) = warnings(9600)
    assert f"{frame} bytes and then its estimate of {estimate} bytes" in warning
    assert f"take {(frame + estimate) / 0.96:.3g} ms, but the frame period is 50 ms" in warning
    assert "needs 38400 baud" in warning and "native USB" in warning
    assert warnings(38400) == []
    assert "if it gives sigmas" in warnings(200 * (frame + estimate) + 1)[0]
    assert "the deadline is 10 ms" in warnings(38400, {"timing.deadline": 0.01})[0]
    assert warnings(38400, {"estimators.chip.build.precision": "double"})


def test_check_allows_for_the_events_of_send_on_delta_nodes():
    nodes = {"kind": "send-on-delta", "signals": "pitch", "rate": 10 * RATE, "delta": 0.1}
    scenario = SCENARIO | {"sensors": {"nodes": nodes}, "timing": {"rate": RATE}}

    def warnings(baud):
        return gridloop.check(scenario, target=f"serial:///no/such/port?baud={baud}")["warnings"]

    # A value and its age, and then the count of the events and ten of them.
    frame = 29 + 2 * 4 + 4 + 10 * 24
    assert f"send every value. A frame of {frame + 1} bytes" in warnings(38400)[-1]
    assert "or 115200 baud if it gives sigmas and its send-on-delta" in warnings(9600)[-1]
    assert not any("cannot carry" in warning for warning in warnings(115200))


def test_the_order_of_the_options_does_not_change_the_firmware():
    model = gridloop.load(SCENARIO).model_for("chip")
    options = {"table": {"b": 1, "a": 2}, "gain": 3}
    written = {"gain": 3, "table": {"a": 2, "b": 1}}
    assert setup_of(model, options, 1, ["*"]).options == setup_of(model, written, 1, ["*"]).options
