"""The bodies of the packets. Nothing here reads or writes a port."""

import math
import struct
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from gridloop.c.answers import Declaration, RawEstimate
from gridloop.c.setup import Setup
from gridloop.c.wire.digests import Digests
from gridloop.c.wire.model_header import Capacities
from gridloop.c.wire.packets import size_on_line
from gridloop.core.arrays import Floats
from gridloop.core.frames import Frame
from gridloop.core.sigmas import Sigmas
from gridloop.core.ticks import to_ticks

WIRE_VERSION = 1
HEADER_VERSION = 1
"""`GRIDLOOP_VERSION` of gridloop.h."""
BITS_PER_BYTE = 10
"""On a UART, with a start bit and a stop bit."""

_FRAME_HEAD = struct.Struct("<IIqB")  # session, sequence, time, parts
_ESTIMATE_HEAD = struct.Struct("<IB")  # ticks, parts
_COUNT = struct.Struct("<I")
_ONE_AGE, _ALL_AGES, _FRAME_SIGMAS, _EVENTS = 1, 2, 4, 8
_ALARM, _TOPOLOGY_ALARM, _MODEL_ALARM = 1, 2, 4
_SIGMAS, _DIAGNOSTICS, _FINDINGS, _STATUS = 8, 16, 32, 64
READY, REFUSED, NO_ROOM = range(3)
"""How `gl_init` or `gl_control_init` has ended."""


class MalformedError(ValueError):
    """A packet has a correct checksum, but its body does not follow the protocol."""


class VersionError(MalformedError):
    """The firmware has another version of the protocol or of gridloop.h."""


class Reason(IntEnum):
    """Why the device has sent its state."""

    PROBED = 0
    STARTED = 1
    DAMAGED = 2
    NO_SESSION = 3
    OUT_OF_ORDER = 4
    MALFORMED = 5
    UNKNOWN = 6


class State(NamedTuple):
    """The body of a STATE."""

    reason: int
    session: int
    """The tag of the HELLO that has opened it, or 0 if none is open."""
    sequence: int
    """That of the last frame that was stepped, or 0."""


@dataclass(frozen=True)
class Welcome:
    """What a firmware says of itself in the handshake."""

    real_size: int
    """The bytes of a `gl_real`: 4 or 8."""
    ticks_per_second: int
    """The rate of its timer, or 0 if it has none."""
    digests: Digests
    source: int
    """The digest of the estimator's files, or 0 if it is not known."""
    capacities: Capacities
    output_count: int
    diagnostic_count: int
    refusal: str | None
    """What `gl_init` has returned."""
    declaration: Declaration | None
    """None after a refusal, or if a count exceeds its capacity."""
    option_was_read: tuple[bool, ...]


class LineBytes(NamedTuple):
    """The bytes on the line in one step. A byte takes `BITS_PER_BYTE` bits."""

    frame: int
    estimate: int


def line_bytes(
    setup: Setup,
    real_size: int = 4,
    *,
    outputs: int | None = None,
    sigmas: bool = False,
    diagnostics: int = 0,
    every_value: bool = False,
) -> LineBytes:
    """Return the sizes of a usual frame and of its estimate, which are sent one after the other.

    By default the estimate has the model's outputs, and the frame has the events of the periodic
    nodes only. With `every_value`, the send-on-delta nodes are never silent either. The values of a
    single sensor are taken to have the same age, which is not zero.
    """
    channels = setup.channels
    periods = [each.period for each in channels if each.period and (every_value or not each.delta)]
    events = round(sum(setup.period / period for period in periods))
    ages_differ = len({each.sensor for each in channels}) > 1 or any(c.period for c in channels)
    reals = len(channels) + (len(channels) if ages_differ else 1)
    if Sigmas(channels).vary:
        reals += len(channels)
    frame = _FRAME_HEAD.size + reals * real_size
    if events:
        frame += _COUNT.size + events * _event_type(real_size).itemsize
    if outputs is None:
        outputs = len(setup.model_outputs)
    estimate = _ESTIMATE_HEAD.size + (outputs * (2 if sigmas else 1) + diagnostics) * real_size
    return LineBytes(frame=size_on_line(frame), estimate=size_on_line(estimate))


def encode_frame(frame: Frame, sigmas: Floats | None, session: int, real_size: int) -> bytes:
    """Return the body of a FRAME. `sigmas` is None if they are the channels' own."""
    parts = 0
    pieces = [encode_reals(frame.values, real_size)]
    ages = frame.time - frame.times
    has_value = ~np.isnan(frame.values)
    age = ages[has_value][0] if has_value.any() else 0.0
    if not np.array_equal(ages, np.where(has_value, age, np.nan), equal_nan=True):
        parts |= _ALL_AGES
        pieces.append(encode_reals(ages, real_size))
    elif age != 0:
        parts |= _ONE_AGE
        pieces.append(encode_reals(age, real_size))
    if sigmas is not None:
        parts |= _FRAME_SIGMAS
        pieces.append(encode_reals(sigmas, real_size))
    if len(frame.events):
        parts |= _EVENTS
        pieces += [_COUNT.pack(len(frame.events)), _events(frame, real_size)]
    head = _FRAME_HEAD.pack(session, frame.sequence, to_ticks(frame.time), parts)
    return head + b"".join(pieces)


def decode_estimate(
    body: bytes, setup: Setup, declaration: Declaration, real_size: int
) -> tuple[RawEstimate, int]:
    """Return the estimate, and the ticks that its step took. Raises `MalformedError`."""
    reader = Reader(body)
    ticks, parts = reader.unpack(_ESTIMATE_HEAD.format)
    if parts >= 2 * _STATUS:
        raise MalformedError("it has an unknown part")

    def reals(count: int, is_sent: bool) -> Floats:
        return reader.reals(count, real_size) if is_sent else np.full(count, math.nan)

    def findings(count: int) -> list[int]:
        flags = reader.flags(count) if parts & _FINDINGS else ()
        return [index for index, is_set in enumerate(flags) if is_set]

    estimate = RawEstimate(
        values=reader.reals(len(declaration.outputs), real_size),
        sigmas=reals(len(declaration.outputs), bool(parts & _SIGMAS)),
        diagnostics=reals(len(declaration.diagnostics), bool(parts & _DIAGNOSTICS)),
        suspects=findings(len(setup.channels)),
        wrong_branches=findings(len(setup.branches)),
        wrong_parameters=findings(len(setup.parameters)),
        alarm=bool(parts & _ALARM),
        topology_alarm=bool(parts & _TOPOLOGY_ALARM),
        model_alarm=bool(parts & _MODEL_ALARM),
        status=reader.unpack("<i")[0] if parts & _STATUS else 0,
        message=reader.text() if parts & _STATUS else "",
    )
    reader.require_end()
    return estimate, ticks


def decode_welcome(body: bytes) -> Welcome:
    """Return the answer to a HELLO. Raises `MalformedError`, which may be a `VersionError`."""
    reader = Reader(body)
    for what, expected in (("the serial protocol", WIRE_VERSION), ("gridloop.h", HEADER_VERSION)):
        (version,) = reader.unpack("<B")
        if version != expected:
            raise VersionError(f"version {version} of {what}, but this gridloop has {expected}")
    real_size, ticks_per_second = reader.unpack("<BI")
    *digests, source = reader.unpack("<7I")
    capacities = Capacities(*reader.unpack("<3I"))
    output_count, diagnostic_count, outcome = reader.unpack("<iiB")
    if real_size not in (4, 8):
        raise MalformedError(f"its gl_real has {real_size} bytes, and not 4 or 8")
    if outcome not in (READY, REFUSED, NO_ROOM):
        raise MalformedError("its outcome is unknown")
    refusal = reader.text() if outcome == REFUSED else None
    declaration = None
    option_was_read: tuple[bool, ...] = ()
    if outcome == READY:
        detects, option_count = reader.unpack("<?I")
        option_was_read = reader.flags(option_count)
        declaration = Declaration(
            outputs=[reader.text() for _ in range(output_count)],
            diagnostics=[reader.text() for _ in range(diagnostic_count)],
            detects=detects,
        )
    reader.require_end()
    return Welcome(
        real_size=real_size,
        ticks_per_second=ticks_per_second,
        digests=Digests(*digests),
        source=source,
        capacities=capacities,
        output_count=output_count,
        diagnostic_count=diagnostic_count,
        refusal=refusal,
        declaration=declaration,
        option_was_read=option_was_read,
    )


def decode_state(body: bytes) -> State:
    """Return the body of a STATE, to which later versions may add. Raises `MalformedError`."""
    return State(*Reader(body).unpack("<BII"))


def _event_type(real_size: int) -> np.dtype[np.void]:
    return np.dtype([("channel", "<u4"), ("sequence", "<u4"), ("reals", f"<f{real_size}", 4)])


def _events(frame: Frame, real_size: int) -> bytes:
    events = frame.events
    rows = np.empty(len(events), _event_type(real_size))
    rows["channel"] = events.channels
    rows["sequence"] = events.sequences
    reals = [frame.time - events.times, frame.time - events.received, events.values, events.deltas]
    with np.errstate(over="ignore"):
        rows["reals"] = np.column_stack(reals)
    return rows.tobytes()


def encode_reals(numbers: ArrayLike, real_size: int) -> bytes:
    """Return the numbers as the device's `gl_real`."""
    with np.errstate(over="ignore"):  # what a float cannot hold becomes infinite, as in C
        return np.asarray(numbers).astype(f"<f{real_size}").tobytes()


class Reader:
    """Takes the fields of a body in turn."""

    def __init__(self, body: bytes) -> None:
        self._body = body
        self._position = 0

    def unpack(self, layout: str) -> tuple[Any, ...]:
        """Take the fields of this layout of `struct`."""
        return struct.unpack(layout, self._take(struct.calcsize(layout)))

    def reals(self, count: int, real_size: int) -> Floats:
        """Take so many numbers."""
        with np.errstate(invalid="ignore"):  # for a signalling NaN
            return np.frombuffer(self._take(count * real_size), f"<f{real_size}").astype(float)

    def flags(self, count: int) -> tuple[bool, ...]:
        """Take so many bits, in whole bytes."""
        data = self._take((count + 7) // 8)
        return tuple(bool(data[index // 8] >> index % 8 & 1) for index in range(count))

    def text(self) -> str:
        """Take a text and its closing zero."""
        end = self._body.find(0, self._position)
        if end < 0:
            raise MalformedError("a text has no end")
        return self._take(end + 1 - self._position)[:-1].decode(errors="replace")

    def require_end(self) -> None:
        """Raise `MalformedError` if bytes are left."""
        if self._position < len(self._body):
            raise MalformedError("it is too long")

    def _take(self, size: int) -> bytes:
        start = self._position
        self._position += size
        if self._position > len(self._body):
            raise MalformedError("it is too short")
        return self._body[start : self._position]
