"""The contract of an exchange: how a device learns which frame is due, and returns its estimate."""

import threading
from collections.abc import Callable
from enum import IntEnum
from typing import Any, NamedTuple, Protocol

DeviceAnswer = dict[str, Any]
"""A device's answer, with the keys of a JSON line. Only `sequence` has been checked.

An answer that could not be read has the key `problem` alone.
"""
Deliver = Callable[[DeviceAnswer], None]
"""Takes each answer, on the exchange's own thread."""


class Unreadable(NamedTuple):
    """Stands for the `set_points` of an answer, if its exchange has found them to be wrong."""

    problem: str


class RunState(IntEnum):
    """The state of the run, with the numbers that a device reads over Modbus."""

    WAITING = 0
    RUNNING = 1
    FINISHED = 2


class Exchange(Protocol):
    """A server for one device, over one protocol."""

    port: int
    contacted: threading.Event
    """Set whenever the device is heard from."""

    def announce(self, sequence: int, tick: int, state: RunState) -> None:
        """Tell the device which frame is due, or that the run is over, without blocking."""

    def close(self) -> None:
        """Stop serving."""
