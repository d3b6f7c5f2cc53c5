"""The contract between a link model and the run loop."""

from abc import ABC, abstractmethod
from collections.abc import Generator
from typing import Any, ClassVar

import simpy

from gridloop.core.options import Options
from gridloop.core.randomness import Streams

Passage = Generator[simpy.Event, Any, str | None]


class Link(ABC):
    """A medium that any number of senders share. Its environment counts ticks."""

    Options: ClassVar[type[Options]]

    @abstractmethod
    def __init__(self, options: Any, environment: simpy.Environment, streams: Streams) -> None: ...

    @abstractmethod
    def carry(self, sender: str, size: int) -> Passage:
        """A simpy process that ends when `size` bytes arrive, or returns the reason for their loss."""
