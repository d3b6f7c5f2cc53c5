"""Both ends of the wire meet wild input, and their framing is checked against published vectors.

GRIDLOOP_FUZZ_ROUNDS sets a longer run of the C side.
"""

import os
import struct
import subprocess
import zlib
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gridloop.c.answers import Declaration, estimate_of
from gridloop.c.wire import codec
from gridloop.c.wire.packets import (
    Decoder,
    Garbage,
    Packet,
    cobs_decode,
    cobs_encode,
    size_on_line,
)
from gridloop.core.control import SetPoint
from tests.c.bench import HERE, STRICT, build_firmware
from tests.c.witness import SETUP, frame
from tests.support import tool

ROUNDS = int(os.environ.get("GRIDLOOP_FUZZ_ROUNDS", 10_000))
SANITIZERS = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all", "-g"]
DECLARATION = Declaration(outputs=["a", "b"], diagnostics=["d"], detects=True)

long_runs = st.integers(250, 258).map(lambda count: b"\x01" * count)
bodies = st.lists(st.binary(max_size=8) | st.just(b"\0") | long_runs, max_size=5).map(b"".join)
packets = st.builds(Packet, st.integers(0, 255), st.integers(0, 2**32 - 1), bodies)


@pytest.mark.parametrize(("single", "controls"), [(True, False), (True, True), (False, True)])
def test_the_c_side_survives_fuzzing_that_reaches_every_line(single, controls, tmp_path):
    # With these channels, the longest frame sets the size of the buffer, and flags fill a byte.
    setup = replace(SETUP, channels=[*SETUP.channels, *SETUP.channels[:2] * 5])
    set_points = [SetPoint("a", "V"), SetPoint("b", "A", low=0)]
    control = replace(setup, set_points=set_points) if controls else None
    flags = [*STRICT, *SANITIZERS, "--coverage"]
    program = build_firmware(
        tmp_path, setup, [], single=single, flags=flags, control=control, port=HERE / "fuzz_wire.c"
    )
    # Nothing is allocated, and the search for leaks does not work in every container.
    environment = os.environ | {"ASAN_OPTIONS": "detect_leaks=0"}
    command = [program, str(1 + single), str(ROUNDS)]
    result = subprocess.run(command, capture_output=True, text=True, env=environment)
    assert result.returncode == 0, result.stderr
    assert int(result.stdout) > ROUNDS / 10
    (counts,) = tmp_path.glob("*gridloop_wire.gcda")
    report = subprocess.check_output([tool("gcov"), "--stdout", counts], text=True)
    assert "answer_packet" in report
    assert [line for line in report.splitlines() if "#####" in line] == []


def span(first, last):
    return bytes(range(first, last + 1))


@pytest.mark.parametrize(
    ("data", "encoded"),
    [  # the usual examples, on which the package `cobs` agrees
        (b"\0", b"\x01\x01"),
        (b"\0\0", b"\x01\x01\x01"),
        (b"\0\x11\0", b"\x01\x02\x11\x01"),
        (b"\x11\x22\0\x33", b"\x03\x11\x22\x02\x33"),
        (b"\x11\x22\x33\x44", b"\x05\x11\x22\x33\x44"),
        (b"\x11\0\0\0", b"\x02\x11\x01\x01\x01"),
        (span(1, 254), b"\xff" + span(1, 254)),
        (span(0, 254), b"\x01\xff" + span(1, 254)),
        (span(1, 255), b"\xff" + span(1, 254) + b"\x02\xff"),
        (span(2, 255) + b"\0", b"\xff" + span(2, 255) + b"\x01\x01"),
        (span(3, 255) + b"\0\x01", b"\xfe" + span(3, 255) + b"\x02\x01"),
    ],
    ids=lambda data: str(len(data)),
)
def test_cobs_gives_the_published_examples(data, encoded):
    assert cobs_encode(data) == encoded
    assert cobs_decode(encoded) == data


def test_the_checksum_is_the_standard_crc_32():
    assert zlib.crc32(b"123456789") == 0xCBF43926
    packet = Packet(ord("1"), int.from_bytes(b"2345", "little"), b"6789")
    assert packet.encoded() == b"\0\x0e123456789\x26\x39\xf4\xcb\0"


@given(st.lists(st.tuples(st.binary(max_size=20), packets), max_size=4), st.integers(1, 300))
def test_every_packet_is_found_between_any_bytes_in_any_pieces(items, piece):
    stream = b"".join(noise + packet.encoded() for noise, packet in items)
    decoder = Decoder()
    heard = []
    for start in range(0, len(stream), piece):
        heard += decoder.feed(stream[start : start + piece])
    assert [item for item in heard if isinstance(item, Packet)] == [packet for _, packet in items]


@given(packets, st.data())
def test_a_damaged_packet_never_passes_as_another(packet, data):
    stream = packet.encoded()
    assert 0 <= size_on_line(len(packet.body)) - len(stream) <= len(stream) // 254
    start = data.draw(st.integers(0, len(stream)))
    end = start + data.draw(st.integers(0, 8))
    heard = Decoder().feed(stream[:start] + data.draw(st.binary(max_size=8)) + stream[end:] + b"\0")
    assert all(item == packet for item in heard if isinstance(item, Packet))


def test_text_is_told_from_garbage():
    lines = ["20 °C\r\n".encode(), "it is 20 °C".encode("latin-1"), b"\x1b[1m.", b"\xf8\x80x\xfe"]
    heard = Decoder().feed(b"\0".join([*lines, b""]))
    assert heard == ["20 °C\r\n", "it is 20 \ufffdC", "\x1b[1m.", Garbage(lines[3])]


def test_endless_bytes_without_a_delimiter_do_not_pile_up():
    decoder = Decoder()
    assert any(decoder.feed(b"\xff" * 2**20) for _ in range(8))


@given(st.integers(0, 127), st.sampled_from([4, 8]), st.data())
def test_an_estimate_is_read_only_at_its_own_length(parts, real_size, data):
    reals = 2 + 2 * bool(parts & 8) + bool(parts & 16)
    size = reals * real_size + 3 * bool(parts & 32) + 4 * bool(parts & 64)
    content = data.draw(st.binary(min_size=size, max_size=size))
    body = struct.pack("<IB", 9, parts) + content + (b"why\xff\0" if parts & 64 else b"")
    raw, ticks = codec.decode_estimate(body, SETUP, DECLARATION, real_size)
    values = struct.unpack_from("<2f" if real_size == 4 else "<2d", content)
    np.testing.assert_array_equal(estimate_of(raw, SETUP, DECLARATION, 0.0).values, values)
    assert ticks == 9
    for wrong in (body[: data.draw(st.integers(0, len(body) - 1))], body + b"\0"):
        with pytest.raises(codec.MalformedError):
            codec.decode_estimate(wrong, SETUP, DECLARATION, real_size)


counts = st.integers(-2, 3) | st.sampled_from([2**31 - 1, -(2**31)])


@given(counts, counts, st.integers(0, 3), st.binary(max_size=24))
def test_a_wild_body_raises_nothing_but_its_own_error(outputs, diagnostics, outcome, rest):
    head = b"\x01\x01\x04" + bytes(44) + struct.pack("<iiB", outputs, diagnostics, outcome)
    for body in (rest, head + rest, head + bytes(5) + rest):
        for decode in (codec.decode_welcome, codec.decode_state):
            with suppress(codec.MalformedError):
                decode(body)
        with suppress(codec.MalformedError):
            codec.decode_estimate(body, SETUP, DECLARATION, 4)


def three(numbers):
    return st.lists(numbers, min_size=3, max_size=3).map(np.array)


@given(three(st.floats()), three(st.sampled_from([0.0, 0.125])))
def test_a_frame_says_its_values_and_ages_in_the_shortest_way(values, ages):
    body = codec.encode_frame(frame(4, values=values, ages=ages), None, 77, 8)
    session, sequence, time, parts, *numbers = struct.unpack(f"<IIqB{len(body) // 8 - 2}d", body)
    assert (session, sequence, time) == (77, 4, 10**9)
    np.testing.assert_array_equal(numbers[:3], values)
    present = ~np.isnan(values)
    assert (np.broadcast_to(numbers[3:] or 0.0, 3)[present] == ages[present]).all()
    assert parts == (2 if len(set(ages[present])) > 1 else int(ages[present].any()))
