"""Each fault of a serial line gives a counted gap or a clear error, and never a wrong value."""

import os
import random
import threading
import tty
from contextlib import contextmanager, suppress
from dataclasses import replace

import numpy as np
import pytest
import serial

from gridloop.c.setup import Value
from gridloop.c.wire.adapter import SerialEstimator
from gridloop.c.wire.packets import Decoder, Kind, Packet
from gridloop.core.errors import EstimatorLostError, StepMissedError
from gridloop.core.frames import Events
from tests.c.bench import Board, at_step, flip_a_bit
from tests.c.witness import HANG, PRINT, SETUP, SLEEP, build_witness, connected, frame
from tests.support import estimator_file, eventually

FRAMES = [frame(sequence) for sequence in range(1, 7)]


@pytest.fixture(scope="module")
def program(tmp_path_factory):
    return build_witness(tmp_path_factory.mktemp("witness"))


def run(device, frames=FRAMES):
    """Return the device's count of steps for each frame, or why there is a gap."""
    outcomes = []
    for given in frames:
        try:
            estimate = device.step(given)
        except StepMissedError as error:
            outcomes.append(str(error))
            assert device.ticks is None
        else:
            np.testing.assert_array_equal(estimate.values, 2 * given.values)
            assert estimate.diagnostics["sequence"] == given.sequence
            outcomes.append(estimate.diagnostics["steps"])
    assert device.counts.gaps == sum(isinstance(outcome, str) for outcome in outcomes)
    return outcomes


def kind_of(data):
    return next((item.kind for item in Decoder().feed(data) if isinstance(item, Packet)), None)


def test_without_faults_nothing_is_counted(program):
    with connected(program) as device:
        assert run(device) == [1, 2, 3, 4, 5, 6]
        assert (device.counts.corrupt_packets, device.counts.resets) == (0, 0)


@pytest.mark.parametrize(
    ("fault", "fate"),
    [
        (flip_a_bit, "corrupted"),
        (lambda data: data[:20] + data[21:], "corrupted"),
        (lambda data: data[:20] + b"\0" + data[20:], "corrupted"),
        (lambda data: data[:20], "corrupted"),
        (lambda data: b"", "lost"),
    ],
    ids=["a wrong bit", "a lost byte", "a stray zero", "a lost end", "all lost"],
)
@pytest.mark.parametrize("direction", ["to_device", "to_host"])
def test_a_damaged_packet_is_one_gap(program, direction, fault, fate):
    with connected(Board(program, **{direction: at_step(3, fault)})) as device:
        outcomes = run(device)
    if direction == "to_device":
        assert outcomes == [1, 2, f"the frame was {fate} on the serial line", 3, 4, 5]
    else:
        assert outcomes == [1, 2, f"the estimate was {fate} on the serial line", 4, 5, 6]
    assert bool(device.counts.corrupt_packets) == (fate == "corrupted")
    assert device.counts.resets == 0


@pytest.mark.parametrize(
    "fault",
    [
        lambda data: data[1:],
        lambda data: data[:-1],
        lambda data: data + data,
        lambda data: b"\xfe\x03\xf1" + data,
    ],
    ids=["no first delimiter", "no last delimiter", "twice", "noise before"],
)
@pytest.mark.parametrize("direction", ["to_device", "to_host"])
def test_a_packet_that_is_whole_is_used_once(program, direction, fault):
    with connected(Board(program, **{direction: at_step(3, fault)})) as device:
        assert run(device) == [1, 2, 3, 4, 5, 6]


def test_a_late_copy_of_the_hello_leaves_the_state_alone(program):
    hellos = []
    repeat = at_step(3, lambda data: hellos[-1] + data)

    def to_device(data):
        if kind_of(data) == Kind.HELLO:
            hellos.append(data)
        return repeat(data)

    with connected(Board(program, to_device=to_device)) as device:
        assert run(device) == [1, 2, 3, 4, 5, 6]


def test_the_refused_copy_of_a_frame_shows_that_its_estimate_is_lost(program):
    # The zeros outlast what the device discards after a step.
    twice = at_step(3, lambda data: data + bytes(300) + data)
    board = Board(program, to_device=twice, to_host=at_step(3, lambda data: b""))
    with connected(board) as device:
        assert run(device) == [1, 2, "the estimate was lost on the serial line", 4, 5, 6]


def test_the_first_probe_finds_a_lost_frame(program):
    sent = []
    lose = at_step(1, lambda data: b"")
    board = Board(program, to_device=lambda data: sent.append(kind_of(data)) or lose(data))
    with connected(board, timeout=1e6) as device:  # the second probe would come after seconds
        run(device, FRAMES[:1])
    assert sent[sent.index(Kind.FRAME) :] == [Kind.FRAME, Kind.PROBE]


def test_a_noisy_line_gives_no_wrong_value(program):
    def noise(seed):
        draws = random.Random(seed)
        return lambda data: bytes(
            draws.randrange(256) if draws.random() < 0.002 else byte for byte in data
        )

    with connected(Board(program, to_device=noise(1), to_host=noise(2))) as device:
        outcomes = run(device, [frame(sequence) for sequence in range(1, 201)])
    steps = [outcome for outcome in outcomes if not isinstance(outcome, str)]
    assert steps == sorted(set(steps))
    assert 10 < device.counts.gaps < 100
    assert device.counts.resets == 0


def test_debug_prints_go_to_the_log_and_cost_nothing(program):
    log = []
    board = Board(program, to_host=at_step(2, lambda data: b"before\r\n" + data + b"after; "))
    with connected(board, log=log.append) as device:
        assert run(device, [*FRAMES[:2], frame(3, PRINT)]) == [1, 2, 3]
    assert "".join(log) == "before\r\nafter; step 3, 20 °C"
    assert device.counts.corrupt_packets == 0


def test_a_slow_step_is_no_fault(program):
    with connected(program) as device:
        assert run(device, [frame(1), frame(2, SLEEP), frame(3)]) == [1, 2, 3]
    assert device.counts.corrupt_packets == 0


def test_the_lost_estimate_of_a_slow_step_is_a_gap(program):
    with connected(Board(program, to_host=at_step(1, lambda data: b""))) as device:
        outcomes = run(device, [frame(1, SLEEP), frame(2)])
    assert outcomes == ["the estimate was lost on the serial line", 2]


def test_a_step_that_hangs_is_an_error_and_its_probes_fit_a_small_buffer(program):
    log = []
    with connected(program, timeout=1.0, log=log.append) as device:
        sent = device.counts.bytes_sent
        with pytest.raises(EstimatorLostError, match=r"no answer within 1 s.*'stuck'"):
            device.step(frame(1, HANG))
    frame_size = 12 + 17 + 3 * 8
    assert 0 < device.counts.bytes_sent - sent - frame_size < 64
    assert log == ["stuck"]


@pytest.mark.parametrize("direction", ["to_device", "to_host"])
def test_a_reset_is_a_gap_and_the_estimator_starts_afresh(program, direction):
    log = []
    board = Board(program, boot_time=0.3, banner=b"Bootloader 1.0\n")
    setattr(board, direction, at_step(3, lambda data: board.reset()))
    with connected(board, log=log.append) as device:
        assert run(device) == [1, 2, "the device was reset", 1, 2, 3]
    assert device.counts.resets == 1
    assert log == ["Bootloader 1.0\n"] * 2


def test_an_answer_from_before_a_reset_is_not_taken(program):
    held = []

    def hold_and_reset(data):
        held.append(data)
        return board.reset()

    def deliver_late(data):
        return (b"".join(held) if kind_of(data) == Kind.ESTIMATE else b"") + reset(data)

    reset = at_step(3, hold_and_reset)
    board = Board(program, to_host=deliver_late)
    with connected(board) as device:
        assert run(device) == [1, 2, "the device was reset", 1, 2, 3]


def test_answers_from_an_earlier_run_are_not_taken(program):
    earlier = []
    with connected(Board(program, to_host=lambda data: earlier.append(data) or data)) as device:
        run(device, [frame(sequence, 5.0) for sequence in range(1, 7)])
    stale = b"".join(data for data in earlier if kind_of(data) != Kind.STATE)
    with connected(Board(program, to_host=lambda data: stale + data)) as device:
        assert run(device) == [1, 2, 3, 4, 5, 6]


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"setup": replace(SETUP, options=[Value("gain", None, 3.0, 0.0)])}, "other options"),
        ({"single": True}, "other firmware"),
    ],
)
def test_other_firmware_after_a_reset_is_an_error(program, tmp_path, change, words):
    other = build_witness(tmp_path, **change)
    board = Board(program, to_host=at_step(2, lambda data: board.reset(other)))
    with connected(board) as device, pytest.raises(EstimatorLostError, match=f"reset.*{words}"):
        run(device)


@pytest.mark.parametrize("direction", ["to_device", "to_host"])
def test_an_unplugged_cable_is_an_error(program, direction):
    board = Board(program, **{direction: at_step(2, lambda data: board.unplug())})
    with connected(board) as device:
        for _ in range(2):  # while it reads, and then when it writes
            with pytest.raises(EstimatorLostError, match="unplugged"):
                run(device)


def test_a_write_that_blocks_is_an_error(tmp_path):
    program = build_witness(tmp_path, flags=["-DGL_WIRE_MAX_EVENTS=10000"])
    events = Events.of([[2, 1, 0.0, 0.0, 1.0, 0.0]] * 10_000)
    is_over = threading.Event()
    board = Board(program, to_device=at_step(1, lambda data: is_over.wait(30) and b""))
    with connected(board, timeout=0.3) as device:
        with pytest.raises(EstimatorLostError, match="no answer"):
            device.step(frame(1))
        with pytest.raises(EstimatorLostError, match="took no bytes"):
            device.step(frame(2, events=events))
        is_over.set()


@pytest.mark.parametrize("lost", [Kind.HELLO, Kind.WELCOME])
def test_a_damaged_handshake_is_made_again(program, lost):
    waiting = [lost]

    def damage(data):
        return flip_a_bit(data) if kind_of(data) in waiting and waiting.pop() else data

    with connected(Board(program, to_device=damage, to_host=damage)) as device:
        assert run(device) == [1, 2, 3, 4, 5, 6]
    assert waiting == []


@contextmanager
def babbler(noise):
    """Yield a port whose other end sends this again and again."""
    master, slave = os.openpty()
    tty.setraw(slave)
    os.set_blocking(master, False)
    is_over = threading.Event()

    def babble():
        while not is_over.wait(0.005):
            with suppress(BlockingIOError):
                os.write(master, noise)

    thread = threading.Thread(target=babble)
    thread.start()
    try:
        with serial.Serial(os.ttyname(slave), 57600) as port:
            yield port
    finally:
        is_over.set()
        thread.join()
        os.close(master)
        os.close(slave)


@pytest.mark.parametrize(
    ("noise", "words"),
    [
        (b"", "It sent nothing"),
        (b"Hello, world\r\n", "only text.*Hello, world"),
        (random.Random(0).randbytes(1000), "baud rate is not 57600"),
        (b"\xf8\x80" * 100, "baud rate is not 57600"),
        (Packet(Kind.HELLO, 1).encoded(), "came back"),
        (Packet(Kind.STATE, 0, b"\x01" + bytes(8)).encoded(), r"started \d+ times"),
    ],
    ids=["nothing", "text", "garbage", "garbage without zeros", "echo", "restarts"],
)
def test_a_failed_handshake_says_what_was_heard(noise, words):
    with babbler(noise) as port, pytest.raises(EstimatorLostError, match=f"handshake.*{words}"):
        SerialEstimator(port, SETUP, timeout=30, start_timeout=0.4)


def test_the_handshake_can_be_abandoned():
    stop = threading.Event()
    threading.Timer(0.1, stop.set).start()
    with babbler(b"") as port, pytest.raises(EstimatorLostError, match="was stopped"):
        SerialEstimator(port, SETUP, timeout=30, start_timeout=30, stop=stop)


def test_an_abandoned_step_keeps_what_the_device_has_printed(program):
    stop = threading.Event()
    log = []
    with connected(program, stop=stop, log=log.append) as device:
        size = device.counts.bytes_received + len("stuck")

        def stop_when_printed():
            eventually(lambda: device.counts.bytes_received >= size)
            stop.set()

        threading.Thread(target=stop_when_printed).start()
        with pytest.raises(EstimatorLostError, match="was stopped"):
            device.step(frame(1, HANG))
    assert log == ["stuck"]


def test_garbage_in_place_of_all_answers_is_an_error(program):
    board = Board(program)
    with connected(board, timeout=0.4) as device:
        board.to_host = lambda data: random.Random(0).randbytes(50_000)
        with pytest.raises(EstimatorLostError, match=r"no answer.*neither packets nor text"):
            device.step(frame(1))


def test_a_gap_is_a_missing_step_and_a_lost_device_keeps_the_run(quick):
    step = """
        from gridloop.core.errors import EstimatorLostError, StepMissedError
        if frame.sequence == 2:
            raise StepMissedError("the frame was lost")
        if frame.sequence == 4:
            raise EstimatorLostError("lost its port")
    """
    steps = quick(estimator_file(step)).steps("mine")
    assert list(steps["status"][:5]) == ["ok", "missing", "ok", "missing", "missing"]
    assert steps["message"].iloc[1] == "the frame was lost"
    assert steps["message"].iloc[3].endswith("it lost its port.")
