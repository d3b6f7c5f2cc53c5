"""Packets over an open serial port. What else is heard is logged and counted."""

import secrets
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Protocol

from gridloop.c.wire.codec import BITS_PER_BYTE, Reason
from gridloop.c.wire.packets import Decoder, Garbage, Heard, Kind, Packet
from gridloop.core.errors import EstimatorLostError

_READ_TIMEOUT = 0.02  # s; so often it looks at the clock, and whether it is abandoned
_LINGERING = 0.05  # s; so long it listens at the end
_PIECE = 1024  # bytes that are written at once
_LAST_TAG = 2**32 - 1
_FIRST_ANSWER = 0x80
_QUOTED = 80  # characters


class Port(Protocol):
    """What is used of pyserial's `Serial`."""

    baudrate: int
    timeout: float | None
    write_timeout: float | None

    @property
    def in_waiting(self) -> int: ...

    def read(self, size: int, /) -> bytes: ...

    def write(self, data: bytes, /) -> int | None: ...


@dataclass
class Counts:
    """What has happened on the line. Faults before the first handshake's end are not counted."""

    gaps: int = 0
    """The frames that got no estimate, including those that met a reset."""
    corrupt_packets: int = 0
    """The damaged packets that either end has seen. One that is cut in two may count twice."""
    resets: int = 0
    bytes_sent: int = 0
    bytes_received: int = 0


class Line:
    """Sends requests and receives answers. Any failure of the port is an `EstimatorLostError`."""

    def __init__(
        self, port: Port, write_timeout: float, log: Callable[[str], None], stop: threading.Event
    ) -> None:
        self._port = port
        self._log = log
        self._stop = stop
        self._decoder = Decoder()
        self._inbox: deque[Packet | Garbage] = deque()
        # A random start tells this run's answers from those that an earlier run has left.
        self._tag = secrets.randbelow(_LAST_TAG)
        self.counts = Counts()
        self.forget_heard()
        with self._using_port():
            port.timeout = _READ_TIMEOUT
            port.write_timeout = write_timeout

    def seconds_for(self, size: int) -> float:
        """Return how long this many bytes take at the port's baud rate."""
        return size * BITS_PER_BYTE / self._port.baudrate

    def send(self, kind: Kind, body: bytes = b"") -> int:
        """Send a request, and return its tag, which is never 0."""
        self._tag = self._tag % _LAST_TAG + 1
        data = Packet(kind, self._tag, body).encoded()
        for start in range(0, len(data), _PIECE):
            if start:  # a device that cannot get rid of its text may not read on
                self._read(at_least=0)
            with self._using_port():
                self._port.write(data[start : start + _PIECE])
        self.counts.bytes_sent += len(data)
        return self._tag

    def receive(self, until: float) -> Packet | Garbage | None:
        """Return what comes next, or None once `time.monotonic()` has reached `until`."""
        while not self._inbox:
            if time.monotonic() >= until:
                return None
            self._read(at_least=1)
        return self._inbox.popleft()

    def catch_up(self) -> bool:
        """Read what has come, without waiting. Return whether there is something to receive."""
        self._read(at_least=0)
        return bool(self._inbox)

    def log_the_rest(self) -> None:
        """Listen for a moment, and log the text that no packet has ended."""
        end = time.monotonic() + _LINGERING
        with suppress(EstimatorLostError):
            while time.monotonic() < end:
                self._take_in(at_least=1)
        self._sort(self._decoder.flush())

    def forget_heard(self) -> None:
        """Begin the time that `describe_heard` is about."""
        self._text = ""
        self._text_size = 0
        self._garbage_size = 0
        self._has_echo = False
        self._has_answers = False
        self._starts = 0

    def describe_heard(self) -> str:
        """Return what has come in place of an answer, as a sentence without its full stop."""
        self._sort(self._decoder.flush())
        if self._starts > 1:
            return f"It started {self._starts} times, as when it crashes or its supply is too weak"
        if self._has_answers:
            return "It sent packets, but not the answer. The line may damage or lose bytes"
        if self._has_echo:
            return "All that was sent came back. The device echoes, or RX is joined to TX"
        if self._garbage_size > self._text_size and not self._starts:
            return (
                f"It sent {self._garbage_size} bytes that are neither packets nor text, as when "
                f"its baud rate is not {self._port.baudrate}"
            )
        if self._starts:
            return "It started and then fell silent, as when gl_init hangs or it receives nothing"
        if self._text:
            return f"It sent only text, which ends in {self._text.strip()[-_QUOTED:]!r}"
        return "It sent nothing"

    def _read(self, at_least: int) -> None:
        if self._stop.is_set():
            self._sort(self._decoder.flush())  # what it printed before it hung
            raise EstimatorLostError("was stopped")
        self._take_in(at_least)

    def _take_in(self, at_least: int) -> None:
        with self._using_port():
            data = self._port.read(max(self._port.in_waiting, at_least))
        self.counts.bytes_received += len(data)
        self._sort(self._decoder.feed(data))

    def _sort(self, heard: list[Heard]) -> None:
        for item in heard:
            if isinstance(item, str):
                self._text = (self._text + item)[-4 * _QUOTED :]
                self._text_size += len(item)
                self._log(item)
            elif isinstance(item, Garbage):
                self._garbage_size += len(item.data)
                self._inbox.append(item)
            elif item.kind < _FIRST_ANSWER:
                self._has_echo = True
            else:
                if item.kind == Kind.STATE and item.body.startswith(bytes([Reason.STARTED])):
                    self._starts += 1
                else:
                    self._has_answers = True
                self._inbox.append(item)

    @contextmanager
    def _using_port(self) -> Iterator[None]:
        try:
            yield
        # Besides OSError, pyserial lets termios.error through, and TypeError once it is closed.
        except Exception as error:
            self._sort(self._decoder.flush())  # its last words
            if self._stop.is_set():
                raise EstimatorLostError("was stopped") from None
            if type(error).__name__ == "SerialTimeoutException":
                problem = f"took no bytes from its serial port for {self._port.write_timeout:g} s"
                raise EstimatorLostError(problem) from None
            problem = f"lost its serial port, as when the cable is unplugged ({error})"
            raise EstimatorLostError(problem) from None
