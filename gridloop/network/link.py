"""The contract between a link model and the run loop.

A link simulates the medium between sensors and their gateway. It decides only when a message
arrives or why it is lost, and never sees the content. Time is counted in ticks of one nanosecond.
"""

from abc import ABC, abstractmethod
from collections.abc import Generator
from dataclasses import dataclass
from typing import Any, ClassVar

import simpy

from gridloop.core.options import Options
from gridloop.core.randomness import Streams

SET_POINTS = "set-points"
"""The `Packet.kind` of a controller's message, which is a downlink to the node `control`."""

Passage = Generator[simpy.Event, Any, str | None]
"""The generator of `Link.carry`. It returns None on arrival, or the reason for a loss."""


@dataclass(slots=True)
class Packet:
    """What a link knows about one message."""

    node: str
    """The device that sends it to the gateway, or receives it from there: `SENSOR` or
    `SENSOR/NODE`."""
    size: int
    """The size of the message in bytes, without the headers that the link adds."""
    kind: str = "sample"
    """What it holds. The built-in sensors send `sample`, `event`, `ack` and `consensus`, and a
    controller sends `set-points`."""
    downlink: bool = False
    """Whether it goes from the gateway to the node."""
    airtime: int = 0
    """The ticks for which it has occupied a shared medium. A link that models this adds to it, and
    the run records it."""


class Link(ABC):
    """The base class of a link model.

    Each table under `links` gives one instance per run, which all sensors that name it share. A
    subclass sets `Options`, and implements the constructor and `carry`. For a fixed delay:

        def carry(self, packet):
            yield self.environment.timeout(to_ticks(self.options.delay))
            return None

    Register the class under the entry point group `gridloop.links`. The first paragraph of its
    docstring describes it in `gridloop list`.
    """

    Options: ClassVar[type[Options]]
    """The class that validates the link's table in a scenario."""

    @abstractmethod
    def __init__(self, options: Any, environment: simpy.Environment, streams: Streams) -> None:
        """Set up the link at the start of a run.

        `options` is an instance of `Options`. The `environment` counts ticks, so give its timeouts
        whole numbers, as `to_ticks` returns them. Take all random numbers from `streams`. With one
        generator for each `Packet.node`, adding a sensor changes no other sensor's draws.
        """

    def start(self, end: int) -> None:  # noqa: B027
        """Start the link's own processes, such as background traffic. By default there are none.

        It is called once, at tick 0, before any sensor sends. The processes must stop by the tick
        `end`, since a run lasts until every process has ended.
        """

    @abstractmethod
    def carry(self, packet: Packet) -> Passage:
        """Carry one packet, as a generator that yields the simpy events that it waits for.

        It is started at the tick when the packet is sent, and many may run at once. Return None at
        the tick when the packet arrives. If it is lost, return a short reason such as `collision`,
        which is stored in the column `loss` of the run's messages.
        """
