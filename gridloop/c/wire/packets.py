"""Packets on a stream of bytes: COBS between two zeros, with a CRC-32, and text in between."""

import re
import struct
import zlib
from enum import IntEnum
from typing import NamedTuple

_DELIMITER = b"\0"
_HEAD = struct.Struct("<BI")
_CRC_SIZE = 4  # bytes
_LONGEST_BLOCK = 254  # bytes
_LONGEST_PACKET = 1 << 22  # bytes; it bounds the memory that endless garbage takes
_CONTROL_CHARACTER = re.compile(rb"[\x00-\x06\x0e-\x1a\x1c-\x1f\x7f]")
_MOST_UNREADABLE = 0.2  # of a text's characters, as when it is in Latin-1


class Kind(IntEnum):
    """The type of a packet. Requests are below 0x80, and the device's answers above."""

    HELLO = 0x01
    PROBE = 0x02
    FRAME = 0x03
    CONTROL_HELLO = 0x04
    CONTROL = 0x05
    WELCOME = 0x81
    STATE = 0x82
    ESTIMATE = 0x83
    CONTROL_WELCOME = 0x84
    COMMAND = 0x85


class Packet(NamedTuple):
    """A request or an answer."""

    kind: int
    tag: int
    """The number of a request. Its answer repeats it."""
    body: bytes = b""

    def encoded(self) -> bytes:
        """Return its bytes on the line."""
        content = _HEAD.pack(self.kind, self.tag) + self.body
        checksum = zlib.crc32(content).to_bytes(_CRC_SIZE, "little")
        return _DELIMITER + cobs_encode(content + checksum) + _DELIMITER


class Garbage(NamedTuple):
    """Bytes that are neither a packet nor text."""

    data: bytes


Heard = Packet | str | Garbage


class Decoder:
    """Splits a stream into packets, text and garbage, however it is cut into pieces."""

    def __init__(self) -> None:
        self._pending = bytearray()

    def feed(self, data: bytes) -> list[Heard]:
        """Return all that these bytes complete."""
        *ends, rest = data.split(_DELIMITER)
        heard = []
        for end in ends:
            self._pending += end
            heard += self.flush()
        self._pending += rest
        if len(self._pending) > _LONGEST_PACKET:
            heard += self.flush()
        return heard

    def flush(self) -> list[Heard]:
        """Return what has come since the last delimiter, if anything has."""
        chunk = bytes(self._pending)
        self._pending.clear()
        return [_packet_in(chunk) or _text_in(chunk) or Garbage(chunk)] if chunk else []


def size_on_line(body_size: int) -> int:
    """Return the most bytes that a packet takes. It is exact for a body below 245 bytes."""
    content = _HEAD.size + body_size + _CRC_SIZE
    return content + 1 + content // _LONGEST_BLOCK + 2 * len(_DELIMITER)


def cobs_encode(data: bytes) -> bytes:
    """Return the data without zeros, by Consistent Overhead Byte Stuffing."""
    encoded = bytearray()
    runs = data.split(b"\0")
    for number, run in enumerate(runs, start=1):
        # A full block implies no zero, so an empty one follows it, except at the very end.
        end = max(len(run), 1) if number == len(runs) else len(run) + 1
        for start in range(0, end, _LONGEST_BLOCK):
            block = run[start : start + _LONGEST_BLOCK]
            encoded.append(len(block) + 1)
            encoded += block
    return bytes(encoded)


def cobs_decode(encoded: bytes) -> bytes | None:
    """Return the data, or None if a block is cut short."""
    data = bytearray()
    start = 0
    while start < len(encoded):
        code = encoded[start]
        end = start + code
        if code == 0 or end > len(encoded):
            return None
        data += encoded[start + 1 : end]
        if code <= _LONGEST_BLOCK and end < len(encoded):
            data.append(0)
        start = end
    return bytes(data)


def _packet_in(chunk: bytes) -> Packet | None:
    data = cobs_decode(chunk)
    if data is None or len(data) < _HEAD.size + _CRC_SIZE:
        return None
    content = data[:-_CRC_SIZE]
    if zlib.crc32(content) != int.from_bytes(data[-_CRC_SIZE:], "little"):
        return None
    kind, tag = _HEAD.unpack_from(content)
    return Packet(kind, tag, content[_HEAD.size :])


def _text_in(chunk: bytes) -> str | None:
    if _CONTROL_CHARACTER.search(chunk):
        return None
    text = chunk.decode(errors="replace")
    return text if text.count("\ufffd") <= _MOST_UNREADABLE * len(text) else None
