"""The bodies of a controller's packets. Nothing here reads or writes a port."""

import struct
from dataclasses import dataclass
from typing import NamedTuple

from gridloop.c.wire.codec import NO_ROOM, READY, REFUSED, MalformedError, Reader, encode_reals
from gridloop.c.wire.digests import ControlDigests
from gridloop.c.wire.packets import size_on_line
from gridloop.core.arrays import Floats

_CONTROL_HEAD = struct.Struct("<II")  # session, sequence
_COMMAND_HEAD = struct.Struct("<IB")  # ticks, outcome
_VALUES, _IDLE, _FAILURE = range(3)


@dataclass(frozen=True)
class ControlWelcome:
    """What a firmware says of its controller in the handshake."""

    digests: ControlDigests
    source: int
    """The digest of the controller's files, or 0 if it is not known."""
    input_count: int
    output_count: int
    refusal: str | None
    """What `gl_control_init` has returned."""
    is_ready: bool
    """It is false after a refusal, or if a count exceeds its capacity. The rest is empty then."""
    option_was_read: tuple[bool, ...]
    inputs: list[str]
    outputs: list[str]


class RawCommand(NamedTuple):
    """A `gl_command`."""

    values: Floats | None
    """None if the controller is idle, or has failed."""
    failure: str | None
    ticks: int
    """How long its step took, by the device's timer."""


def control_bytes(inputs: int, outputs: int, real_size: int) -> int:
    """Return the bytes on the line for a controller's step, in both directions together."""
    request = size_on_line(_CONTROL_HEAD.size + inputs * real_size)
    return request + size_on_line(_COMMAND_HEAD.size + outputs * real_size)


def encode_control_hello(session: int) -> bytes:
    """Return the body of a CONTROL_HELLO."""
    return struct.pack("<I", session)


def decode_control_welcome(body: bytes) -> ControlWelcome:
    """Return the answer to a CONTROL_HELLO. Raises `MalformedError`."""
    reader = Reader(body)
    *digests, source = reader.unpack("<4I")
    input_count, output_count, outcome = reader.unpack("<iiB")
    if outcome not in (READY, REFUSED, NO_ROOM):
        raise MalformedError("its outcome is unknown")
    is_ready = outcome == READY
    welcome = ControlWelcome(
        digests=ControlDigests(*digests),
        source=source,
        input_count=input_count,
        output_count=output_count,
        refusal=reader.text() if outcome == REFUSED else None,
        is_ready=is_ready,
        option_was_read=reader.flags(*reader.unpack("<I")) if is_ready else (),
        inputs=[reader.text() for _ in range(input_count if is_ready else 0)],
        outputs=[reader.text() for _ in range(output_count if is_ready else 0)],
    )
    reader.require_end()
    return welcome


def encode_control(values: Floats, session: int, sequence: int, real_size: int) -> bytes:
    """Return the body of a CONTROL, which holds the controller's inputs for this frame."""
    return _CONTROL_HEAD.pack(session, sequence) + encode_reals(values, real_size)


def decode_command(body: bytes, outputs: int, real_size: int) -> RawCommand:
    """Return the answer to a CONTROL. Raises `MalformedError`."""
    reader = Reader(body)
    ticks, outcome = reader.unpack(_COMMAND_HEAD.format)
    if outcome not in (_VALUES, _IDLE, _FAILURE):
        raise MalformedError("its outcome is unknown")
    command = RawCommand(
        values=reader.reals(outputs, real_size) if outcome == _VALUES else None,
        failure=reader.text() if outcome == _FAILURE else None,
        ticks=ticks,
    )
    reader.require_end()
    return command
