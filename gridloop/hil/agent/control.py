"""The connection between the testbed and an agent.

Each message has this form on the wire:

    4 bytes   "GLP1"
    uint32    the size of the JSON in bytes, big-endian
    uint32    the size of the numbers in bytes, big-endian
    ...       a JSON object: see `messages`
    ...       any number of little-endian float64
"""

import json
import os
import select
import socket
import struct
import sys
import time
from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np

from gridloop.core.arrays import Floats
from gridloop.hil.agent.messages import Message

PROTOCOL = 1
LARGEST_MESSAGE = 32 << 20  # bytes
LARGEST_GREETING = 4096
"""The limit, in bytes, before the other side has shown its token."""

_HEADER = struct.Struct(">4sII")
_MAGIC = b"GLP1"
_FLOAT = np.dtype("<f8")
_READ_SIZE = 1 << 16  # bytes
_BUSY_WAIT = 0.001  # s
_MORE_FOLLOWS = getattr(socket, "MSG_MORE", 0)

_encode_json = json.JSONEncoder(separators=(",", ":")).encode
_decode_json = json.JSONDecoder().raw_decode


class ProtocolError(ConnectionError):
    """The other side sent something that is not a message."""


class Connection:
    """One end of a connection. One thread may send while another receives."""

    def __init__(self, sock: socket.socket) -> None:
        sock.setblocking(False)
        if sock.family in (socket.AF_INET, socket.AF_INET6):
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.socket = sock
        self.busy_wait = False
        """Whether `receive` polls for a moment before it sleeps, if the last message came quickly.

        This is for lockstep between two processes, where waking an idle core can cost more than a
        whole step.
        """
        self.while_waiting: Sequence[Callable[[], None]] = ()
        """What to do between those polls."""
        self._buffer = bytearray()
        self._last_came_quickly = False

    def send(
        self,
        message: Message | str,
        numbers: Floats | None = None,
        timeout: float = 10.0,
        with_next: bool = False,
    ) -> None:
        """Send a message, which may be JSON text already, and the numbers that follow it.

        With `with_next`, Linux holds it back to share a packet with the next message. It still
        sends it after 0.2 s without one, or when this process dies.

        Raises `OSError` if the connection is closed, or does not take it within `timeout` seconds.
        """
        text = (message if isinstance(message, str) else _encode_json(message)).encode()
        payload = b"" if numbers is None else numbers.astype(_FLOAT, copy=False).tobytes()
        unsent = memoryview(_HEADER.pack(_MAGIC, len(text), len(payload)) + text + payload)
        deadline = time.perf_counter() + timeout
        while unsent:
            try:
                sent = self.socket.send(unsent, _MORE_FOLLOWS if with_next else 0)
                unsent = unsent[sent:]
            except BlockingIOError:
                if not self._select([], [self.socket], deadline):
                    raise ConnectionError("the other side has stopped reading") from None

    def receive(self, timeout: float | None, limit: int = LARGEST_MESSAGE) -> Message | None:
        """Return the next message, or None if it is not complete within `timeout` seconds.

        Only its `type` is checked; the caller must expect other keys to be missing or wrong. Raises
        `ConnectionError` if the connection is closed, and `ProtocolError` for a message that is
        malformed or has more than `limit` bytes.
        """
        began = time.perf_counter()
        message = self._take_message(limit) if self._buffer else None
        if message is not None:  # it came with the last one, so it tells nothing of the pace
            return message
        while message is None:
            if not self._read_soon(began):
                deadline = None if timeout is None else began + timeout
                if not self._select([self.socket], [], deadline):
                    return None
                self._read()
            message = self._take_message(limit)
        self._last_came_quickly = time.perf_counter() - began < _BUSY_WAIT
        return message

    def close(self) -> None:
        """Close the connection, and wake any thread that waits on it."""
        with suppress(OSError):
            self.socket.shutdown(socket.SHUT_RDWR)
        self.socket.close()

    def _read_soon(self, began: float) -> bool:
        """Busy-wait if that is worthwhile. Return whether any data came."""
        if self.busy_wait and self._last_came_quickly and sys.platform != "win32":
            while time.perf_counter() - began < _BUSY_WAIT:
                if self._read():
                    return True
                for task in self.while_waiting:
                    task()
                os.sched_yield()
        return False

    def _read(self) -> bool:
        """Add what the socket has to the buffer. Return whether there was anything."""
        try:
            data = self.socket.recv(_READ_SIZE)
        except BlockingIOError:
            return False
        except OSError:
            data = b""
        if not data:
            raise ConnectionError("the connection was closed")
        self._buffer += data
        return True

    def _select(
        self, readers: list[socket.socket], writers: list[socket.socket], deadline: float | None
    ) -> bool:
        """Sleep until a socket is ready or the deadline has come. Return whether one is ready."""
        try:
            remaining = None if deadline is None else max(deadline - time.perf_counter(), 0.0)
            return any(select.select(readers, writers, [], remaining))
        except (ValueError, OSError):
            raise ConnectionError("the connection was closed") from None

    def _take_message(self, limit: int) -> Message | None:
        """Remove the first message from the buffer and return it, if it is complete."""
        buffer = self._buffer
        if not _MAGIC.startswith(buffer[: len(_MAGIC)]):
            raise ProtocolError("what came is not gridloop's protocol")
        if len(buffer) < _HEADER.size:
            return None
        _, text_size, payload_size = _HEADER.unpack_from(buffer)
        if text_size + payload_size > limit:
            raise ProtocolError(
                f"a message of {text_size + payload_size} bytes is over the limit of {limit}"
            )
        text_end = _HEADER.size + text_size
        end = text_end + payload_size
        if len(buffer) < end:
            return None
        try:
            content, _ = _decode_json(buffer[_HEADER.size : text_end].decode())
            content["numbers"] = np.frombuffer(buffer[text_end:end], _FLOAT)
            content["type"] = str(content["type"])
        except (ValueError, TypeError, KeyError, RecursionError):
            raise ProtocolError("a message is malformed") from None
        del buffer[:end]
        message: Message = content
        return message
