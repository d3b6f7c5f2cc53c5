"""The contract between a wire protocol, the testbed that serves it and the agent that reads it."""

import threading
import typing
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

from gridloop.core.frames import Sample
from gridloop.core.signals import Channel


class Server(typing.Protocol):
    port: int
    contacted: threading.Event
    """Set whenever a client is heard from."""

    def publish(self, payload: bytes) -> None:
        """Make a message available to clients, without blocking."""

    def close(self) -> None: ...


class Client(typing.Protocol):
    def collect(self, published: int) -> list[Sample]:
        """The samples since the last call, given that the server has published this many messages in all."""

    def close(self) -> None: ...


class Protocol(ABC):
    """One sensor's stream. Both ends build it from the sensor's channels."""

    def __init__(self, channels: Sequence[Channel]) -> None:
        self.channels = channels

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
