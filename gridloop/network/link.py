"""The contract between a link model and the run loop."""

from abc import ABC, abstractmethod
from collections.abc import Generator
from dataclasses import dataclass
from typing import Any, ClassVar

import simpy

from gridloop.core.options import Options
from gridloop.core.randomness import Streams

Passage = Generator[simpy.Event, Any, str | None]


@dataclass(slots=True)
class Packet:
    node: str
    """Who sends it to the gateway, or gets it from there."""
    size: int
    """The application's bytes."""
    kind: str = "sample"
    """Or `event`, `ack` or `consensus`."""
    downlink: bool = False
    airtime: int = 0
    """The ticks for which it has held a shared medium. The link adds to it."""


class Link(ABC):
    """A medium that any number of nodes share. Its environment counts ticks."""

    Options: ClassVar[type[Options]]

    @abstractmethod
    def __init__(self, options: Any, environment: simpy.Environment, streams: Streams) -> None: ...

    def start(self, end: int) -> None:  # noqa: B027
        """Begin any traffic of its own, which must stop at the tick `end`."""

    @abstractmethod
    def carry(self, packet: Packet) -> Passage:
        """A simpy process that ends when the packet arrives, or returns the reason for its loss."""
