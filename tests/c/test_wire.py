"""Frames and estimates cross a real pty whole, and the handshake refuses the wrong firmware."""

import math
from dataclasses import replace

import numpy as np
import pytest
import serial

from gridloop.c.setup import Value
from gridloop.c.wire.adapter import SerialEstimator
from gridloop.c.wire.codec import line_bytes
from gridloop.c.wire.packets import Decoder, Kind
from gridloop.core.errors import EstimatorLostError, OptionError
from gridloop.core.frames import Events
from gridloop.core.signals import Channel
from tests.c.bench import Board
from tests.c.witness import ACCUSE, FAIL, SETUP, build_witness, connected, frame


@pytest.fixture(scope="module")
def program(tmp_path_factory):
    return build_witness(tmp_path_factory.mktemp("witness"))


@pytest.mark.parametrize("real", [np.float32, np.float64])
def test_all_of_a_frame_arrives(real, program, tmp_path):
    if real is np.float32:
        program = build_witness(tmp_path, single=True)
    events = Events.of([[2, 7, 1.0, 1.5, 3.0, 0.5], [1, 70_000, 0.75, 1.125, -1.0, 0.0]])
    with connected(program) as device:
        assert device.welcome.real_size == np.dtype(real).itemsize
        assert device.outputs == ["a", "b", "c"]
        first = device.step(frame(1, values=[0.1, math.nan, -math.inf]))
        same_age = device.step(frame(2, values=[math.nan, 1, 1], ages=0.125))
        last = device.step(frame(5, ages=np.array([0.5, 0.0, 0.25]), events=events))
    np.testing.assert_array_equal(first.values, [2 * real(0.1), math.nan, -math.inf])
    np.testing.assert_array_equal(first.sigma, [0.5, 0.25, 2.0])
    assert first.diagnostics == {"steps": 1, "sequence": 1, "time": 0.25, "dt": 0, "ages": 200}
    assert same_age.diagnostics["ages"] == 100 + 5 * 0.125
    assert last.diagnostics == {
        "steps": 3,
        "sequence": 5,
        "time": 1.25,
        "dt": 0.75,
        "ages": 0.5 + 3 * 0.25,
        "events": (2 + 14 + 0.75 - 1.25 + 21 + 5.5) + 2 * (1 + 140_000 + 1.5 + 0.625 - 7),
    }


def test_all_of_an_estimate_arrives_and_none_of_it_stays(program):
    with connected(program, sigmas=lambda frame: np.abs(frame.values)) as device:
        accusing = device.step(frame(1, ACCUSE))
        failed = device.step(frame(2, FAIL))
        plain = device.step(frame(3))
        assert plain.compute == device.ticks / 1e6
    assert accusing.suspects == (2,)
    assert (accusing.wrong_branches, accusing.wrong_parameters) == (("line 2",), ("r",))
    assert (accusing.alarm, accusing.topology_alarm, accusing.model_alarm) == (True, False, True)
    assert (failed.status, failed.message, failed.suspects) == ("not_converged", "no luck", ())
    assert (plain.status, plain.message, plain.alarm) == ("ok", "", False)
    np.testing.assert_array_equal(plain.sigma, np.abs(frame(3).values))


def test_long_packets_arrive(tmp_path):
    channels = [Channel(f"{'x' * 250}{i}", "x", "meter", "pu", 0.1) for i in range(300)]
    setup = replace(SETUP, channels=channels)
    values = np.random.default_rng(0).normal(size=300)
    with connected(build_witness(tmp_path, setup), setup) as device:
        assert device.outputs == [channel.name for channel in channels]
        np.testing.assert_array_equal(device.step(frame(1, values=values)).values, 2 * values)


def test_the_predicted_sizes_are_those_on_the_line(program):
    sizes = {}

    def measure(data):
        sizes[Decoder().feed(data)[0].kind] = len(data)
        return data

    events = Events.of([[2, 1, 0.0, 0.1, 3.0, 0.0]])
    with connected(Board(program, to_device=measure, to_host=measure)) as device:
        device.step(frame(1, ages=np.array([0, 0, 0.25]), events=events))
    predicted = line_bytes(SETUP, 8, outputs=3, sigmas=True, diagnostics=6)
    assert predicted == (sizes[Kind.FRAME], sizes[Kind.ESTIMATE])


def test_each_run_starts_afresh(program):
    with Board(program) as board:
        for _ in range(2):
            with serial.Serial(board.path) as port:
                device = SerialEstimator(port, SETUP, timeout=30, start_timeout=30)
                assert [device.step(frame(n)).diagnostics["steps"] for n in (1, 2)] == [1, 2]


def test_a_frame_is_not_stepped_twice(program):
    with connected(program) as device:
        device.step(frame(2))
        for stale in (frame(1), replace(frame(3), time=0.1)):
            with pytest.raises(EstimatorLostError, match="out of order"):
                device.step(stale)
        assert device.step(frame(3)).diagnostics["steps"] == 2


def with_channel(**changes):
    return {"channels": [replace(SETUP.channels[0], **changes), *SETUP.channels[1:]]}


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"channels": SETUP.channels[::-1]}, "other channels"),
        (with_channel(unit="kV"), "other channels"),
        (with_channel(sigma=0.6), "has these channels, but was built for other sigmas"),
        (with_channel(offset_sigma=0.1), "other sigmas"),
        ({"period": 0.5}, "another rate"),
        ({"parameters": [Value("r", None, 0.1 + 1e-16, 0.05), SETUP.parameters[1]]}, "each seed"),
        ({"options": []}, "other options"),
        ({"branches": ["line 2", "line 1"]}, "branches"),
    ],
)
def test_firmware_for_another_setup_is_refused(program, changes, words):
    with pytest.raises(OptionError, match=words), connected(program, replace(SETUP, **changes)):
        pass


@pytest.mark.parametrize(("position", "words"), [(0, "serial protocol"), (1, "gridloop.h")])
def test_another_version_is_refused(program, position, words):
    def newer(data):
        (packet,) = Decoder().feed(data)
        if packet.kind != Kind.WELCOME:
            return data
        return packet._replace(body=packet.body[:position] + b"\x09 another layout").encoded()

    refusal = pytest.raises(OptionError, match=f"version 9 of (the )?{words}")
    with refusal, connected(Board(program, to_host=newer)):
        pass


def test_another_precision_is_refused(program):
    with pytest.raises(OptionError, match="in double"), connected(program, precision="single"):
        pass


@pytest.mark.parametrize(
    ("option", "flags", "words"),
    [
        (("gain", -1.0), [], "the gain is negative"),
        (("gian", 1.0), [], "gian: gl_init does not read"),
        (("gain", 1.0), ["-DGL_WIRE_MAX_OUTPUTS=2"], "room for 2.*-DGL_WIRE_MAX_OUTPUTS=3"),
        (("gain", 1.0), ["-DGL_WIRE_MAX_DIAGNOSTICS=0"], "-DGL_WIRE_MAX_DIAGNOSTICS=6"),
    ],
)
def test_what_gl_init_cannot_do_is_an_error(tmp_path, option, flags, words):
    setup = replace(SETUP, options=[Value(option[0], None, option[1], 0.0)])
    program = build_witness(tmp_path, setup, flags)
    with pytest.raises(OptionError, match=words), connected(program, setup):
        pass


def test_too_many_events_are_an_error(program):
    with connected(program) as device:
        room = device.welcome.capacities.events
        rows = [[2, 1, 0.0, 0.0, 1.0, 0.0]] * (room + 1)
        assert device.step(frame(1, events=Events.of(rows[1:]))).diagnostics["events"]
        with pytest.raises(EstimatorLostError, match=f"room for {room}.*GL_WIRE_MAX_EVENTS"):
            device.step(frame(2, events=Events.of(rows)))
