"""The contract between a wire protocol, the testbed that serves it and the agent that reads it.

One sample takes this path:

1. `Protocol.encode` turns it into a payload when it is measured.
2. The testbed passes the payload to `Server.publish` after it has crossed the simulated link.
3. When a frame is due, the testbed sends the agent the server's `mark`.
4. The agent passes that mark to `Client.collect`, and builds the frame from the decoded samples.

The `inline` target uses no sockets, and calls `Protocol.decode` in place of steps 2 to 4.
"""

import threading
import typing
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NotRequired, TypedDict

from gridloop.core.frames import Sample
from gridloop.core.signals import Channel


class LayoutRow(TypedDict):
    """Where one field is found on the wire. It becomes a row of the run's `registers.csv`."""

    table: str
    """The part of the stream that holds it, such as a register table, a PMU's block or a topic."""
    name: str
    """The name of the channel, or of a header field."""
    address: int | str
    """Its address or its name within `table`."""
    type: str
    """Its format, such as `float32`."""
    unit: str
    """Its unit on the wire."""
    scale: NotRequired[float]
    """What 1 pu is in `unit`, if the protocol converts from per unit."""


class EndpointDetails(TypedDict, total=False):
    """What a client needs to find a stream, besides the server's address or in its place."""

    topic: str
    host: str
    """The host to connect to, if it is not the server's, such as that of an external broker."""
    port: int


class Server(typing.Protocol):
    """The testbed's end of a stream, as `Protocol.serve` returns it.

    It must answer its clients on a thread of its own, because the run loop only publishes.

    It may also have a method `warnings()`, which returns a list of sentences about what went wrong,
    such as a message that it could not send. They become warnings of the run.
    """

    port: int
    """The port on which it listens."""
    mark: int
    """How far it has published: 0 at first, and updated by `publish` before that returns. Its
    meaning, such as the newest sequence number, matters only to `Client.collect`."""
    contacted: threading.Event
    """The server sets it at each request from a client. The testbed clears it, and uses it to see
    that an external device is there."""

    def publish(self, payload: bytes) -> None:
        """Make a payload from `Protocol.encode` available to clients, without blocking.

        A link may lose messages or change their order, so the sequence numbers may do so too.
        """

    def close(self) -> None:
        """Disconnect the clients, and release the port and any threads."""


def warnings_of(servers: Iterable[object]) -> list[str]:
    """Return the warnings of those servers that keep any, each text once."""
    texts = [text for server in servers for text in getattr(server, "warnings", list)()]
    return list(dict.fromkeys(texts))


class Client(typing.Protocol):
    """The agent's end of a stream, as `Protocol.connect` returns it.

    It may also have a method `read_ahead()`. The agent calls that while it waits for the next
    frame, to decode what has already arrived. It must not block.
    """

    missed: int
    """The number of messages since the start that were published but have not arrived, as of the
    last call of `collect`. It stays 0 on a reliable transport."""

    def collect(self, mark: int) -> list[Sample]:
        """Return the samples that are new since the last call. It is called once for each frame.

        Wait until the message that set the server's `mark` has arrived. The result may be empty,
        and may hold later samples too. Never wait for longer than the timeout of
        `Protocol.connect`: raise `ConnectionError` if the server is gone.
        """

    def close(self) -> None:
        """Close the connection."""


class Protocol(ABC):
    """The base class of a wire protocol. An instance describes the stream of one sensor.

    The testbed and the agent each build one from the same channels and settings. It must keep no
    state between calls: that belongs in its `Server` and `Client`.

    Register the class under the entry point group `gridloop.protocols`, and name its kind in
    `Sensor.protocol`. A board loads its module too, so that module must not import simpy,
    `gridloop.plants` or `gridloop.sensors`.
    """

    udp = False
    """Whether the stream uses UDP, which cannot pass through an SSH tunnel."""
    carries_events = False
    """Whether each of its samples is a `Batch` of events, in place of a value for each channel."""
    decodes_alike = False
    """Whether `decode` gives the same bits on every computer, as basic arithmetic does and `cos`
    does not. If not, a board sends back the numbers that it has decoded, for `Run.frames`."""

    def __init__(self, channels: Sequence[Channel], settings: Mapping[str, Any]) -> None:
        """Take the sensor's channels, and the result of its `protocol_settings`.

        Raise `OptionError` if the protocol cannot carry these channels.
        """
        self.channels = channels
        self.settings = settings

    def for_reader(self, name: str, patience: float | None) -> "Protocol":
        """Return the stream as the estimator `name` gets it. By default, all get the same.

        It is called once for each estimator, before `serve`. Put whatever differs into the
        `settings` of the result, since the agent builds its own instance from them. In real time,
        `patience` is how many seconds a frame should wait for a message that may be lost. In
        lockstep it is None, and every message must arrive.
        """
        return self

    def endpoint(self) -> EndpointDetails | dict[str, Any]:
        """Return plain data to add to this stream's endpoint in the run's manifest."""
        return {}

    @abstractmethod
    def encode(self, sample: Sample) -> bytes:
        """Return the payload of one sample, with its sequence number, its time and its values.

        The values follow `channels`, in their units. NaN marks an invalid value.
        """

    @abstractmethod
    def decode(self, payload: bytes) -> Sample:
        """Return the sample in a payload from `encode`.

        The sequence number, the tick and each NaN must survive exactly. Other values may be
        rounded, and the run records them as they are decoded.
        """

    @abstractmethod
    def layout(self) -> Sequence[LayoutRow | dict[str, Any]]:
        """Return a row for each field on the wire, for someone who programs a device to read it."""

    @abstractmethod
    def serve(self, host: str, port: int = 0, admit: str | None = None) -> Server:
        """Return a server that is listening on `host` and `port`. Port 0 means any free one.

        If `admit` is given, refuse clients from any other IP address. It is called before the run,
        once for each estimator that reads the sensor over a socket, and once for a sensor's `port`.
        """

    @abstractmethod
    def connect(self, host: str, port: int, timeout: float, source: str | None = None) -> Client:
        """Return a client that is connected and will receive everything published from now on.

        The agent calls it before the first frame. `timeout` limits each wait, in seconds, and
        `source` is the local IP address to connect from. Raise `ConnectionError` on failure.
        """
