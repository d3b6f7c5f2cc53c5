"""The connection between testbed and agent: JSON messages, each followed by any number of floats."""

import json
import select
import socket
import struct
import time
from contextlib import suppress
from typing import Any

import numpy as np

from gridloop.core.arrays import Floats

PROTOCOL = 1
LARGEST_MESSAGE = 32 << 20
LARGEST_GREETING = 4096
"""The limit before the other side has shown its token."""

Message = dict[str, Any]

_PREFIX = struct.Struct(">4sII")  # the mark, then the bytes of JSON and of little-endian float64
_MARK = b"GLP1"


class ProtocolError(ConnectionError):
    """The other side sent something that is not a message."""


class Connection:
    """One thread may send while another receives. A message's floats are under the key `numbers`."""

    def __init__(self, sock: socket.socket) -> None:
        sock.setblocking(False)
        if sock.family in (socket.AF_INET, socket.AF_INET6):
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.socket = sock
        self._buffer = bytearray()

    def send(self, message: Message, numbers: Floats | None = None, timeout: float = 10.0) -> None:
        text = json.dumps(message, separators=(",", ":")).encode()
        payload = b"" if numbers is None else numbers.astype("<f8", copy=False).tobytes()
        rest = memoryview(_PREFIX.pack(_MARK, len(text), len(payload)) + text + payload)
        deadline = time.monotonic() + timeout
        while rest:
            try:
                rest = rest[self.socket.send(rest) :]
            except BlockingIOError:
                if not self._wait([], [self.socket], deadline):
                    raise ConnectionError("the other side has stopped reading") from None

    def receive(self, timeout: float | None, limit: int = LARGEST_MESSAGE) -> Message | None:
        """The next message, or None if it is not whole in time. Raises `ConnectionError` at the end."""
        deadline = None if timeout is None else time.monotonic() + timeout
        while (message := self._cut(limit)) is None:
            if not self._wait([self.socket], [], deadline):
                return None
            with suppress(BlockingIOError):
                if not (data := self.socket.recv(1 << 16)):
                    raise ConnectionError("the connection was closed")
                self._buffer += data
        return message

    def close(self) -> None:
        with suppress(OSError):
            self.socket.shutdown(socket.SHUT_RDWR)  # wakes a thread that waits on it
        self.socket.close()

    def _wait(self, readers: list[socket.socket], writers: list[socket.socket], deadline: float | None) -> bool:
        try:
            left = None if deadline is None else max(deadline - time.monotonic(), 0.0)
            return any(select.select(readers, writers, [], left))
        except (ValueError, OSError):
            raise ConnectionError("the connection was closed") from None

    def _cut(self, limit: int) -> Message | None:
        if not _MARK.startswith(self._buffer[: len(_MARK)]):
            raise ProtocolError("what came is not gridloop's protocol")
        if len(self._buffer) < _PREFIX.size:
            return None
        _, text_size, payload_size = _PREFIX.unpack_from(self._buffer)
        if text_size + payload_size > limit:
            raise ProtocolError(f"a message of {text_size + payload_size} bytes is over the limit of {limit}")
        split, end = _PREFIX.size + text_size, _PREFIX.size + text_size + payload_size
        if len(self._buffer) < end:
            return None
        try:
            message: Message = json.loads(self._buffer[_PREFIX.size : split])
            message["numbers"] = np.frombuffer(self._buffer[split:end], "<f8")
            message["type"] = str(message["type"])
        except (ValueError, TypeError, KeyError, RecursionError):
            raise ProtocolError("a message is malformed") from None
        del self._buffer[:end]
        return message
