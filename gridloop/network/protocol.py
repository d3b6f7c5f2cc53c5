"""The contract between a wire protocol, the testbed that serves it and the agent that reads it."""

import threading
import typing
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any

from gridloop.core.frames import Sample
from gridloop.core.signals import Channel


class Server(typing.Protocol):
    port: int
    mark: int
    """How far it has published, in terms that its client understands."""
    contacted: threading.Event
    """Set whenever a client is heard from."""

    def publish(self, payload: bytes) -> None:
        """Make a message available to clients, without blocking."""

    def close(self) -> None: ...


class Client(typing.Protocol):
    """One of a stream may also have `read_ahead()`, which decodes what is in before its frame is called."""

    missed: int
    """How many of the messages up to the last `mark` have not come."""

    def collect(self, mark: int) -> list[Sample]:
        """The samples since the last call, up to the server's `mark` at least."""

    def close(self) -> None: ...


class Protocol(ABC):
    """One sensor's stream. Both ends build it from the sensor's channels and settings. It keeps no state."""

    udp = False
    carries_events = False
    """Its samples are batches of events."""

    def __init__(self, channels: Sequence[Channel], settings: Mapping[str, Any]) -> None:
        self.channels = channels
        self.settings = settings

    def for_reader(self, name: str, patience: float | None) -> "Protocol":
        """The stream as one estimator gets it. In real time, a frame waits for a message for `patience` seconds."""
        return self

    def endpoint(self) -> dict[str, Any]:
        """What a client must know besides a server's address, or in its place."""
        return {}

    @abstractmethod
    def encode(self, sample: Sample) -> bytes: ...

    @abstractmethod
    def decode(self, payload: bytes) -> Sample: ...

    @abstractmethod
    def layout(self) -> list[dict[str, Any]]:
        """Where each field stands on the wire, for someone who writes a client."""

    @abstractmethod
    def serve(self, host: str, port: int = 0, admit: str | None = None) -> Server:
        """Listen on a port (0: any free one), for the address `admit` alone if that is given."""

    @abstractmethod
    def connect(self, host: str, port: int, timeout: float, source: str | None = None) -> Client:
        """Connect, from the address `source` if given. Raises `ConnectionError`, as the client later may."""
