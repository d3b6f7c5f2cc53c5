"""The contract between a sensor and the run loop."""

from abc import ABC, abstractmethod
from collections.abc import Generator, Sequence
from typing import Annotated, Any, ClassVar, Protocol

import simpy
from pydantic import Field

from gridloop.core.arrays import Floats
from gridloop.core.options import Options, Rate
from gridloop.core.randomness import Streams
from gridloop.core.signals import Signal

Process = Generator[simpy.Event, Any, None]


class SensorOptions(Options):
    rate: Rate = 1.0
    """Samples per second."""
    link: str | None = None
    """The table under `links` that carries the messages. By default they arrive at once."""
    port: Annotated[int, Field(ge=1, le=65535)] | None = None
    """Also serve the sensor on this port of this machine's loopback, for other clients."""


class Station(Protocol):
    """A sensor's place in a run."""

    def until(self, tick: int) -> simpy.Event:
        """The moment at that tick when the plant's own events are done."""

    def truth(self) -> Floats:
        """The true values of the sensor's signals now."""

    def send(self, values: Floats) -> None:
        """Inject the scenario's faults, record the reading, and put it on the link."""


class Sensor(ABC):
    Options: ClassVar[type[SensorOptions]]
    protocol: ClassVar[str]
    signals: Sequence[Signal]
    """What it reads, in the order of its values."""
    stated_sigma: Sequence[float]
    """The accuracy of each value, as the operator knows it."""

    @abstractmethod
    def __init__(self, options: Any, available: Sequence[Signal], streams: Streams) -> None: ...

    @abstractmethod
    def run(self, station: Station, end: int) -> Process:
        """The simpy process that samples and sends until the tick `end`."""
