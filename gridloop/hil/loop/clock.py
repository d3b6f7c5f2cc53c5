"""The clock of a run: a discrete-event simulation that can be paced to the wall clock."""

import math
import time
from collections.abc import Callable
from enum import IntEnum
from typing import cast

import simpy

from gridloop.core.ticks import to_seconds

_LONGEST_SLEEP = 0.1  # s; the display and the checks for failure run between sleeps


class Priority(IntEnum):
    """The order of things that happen at one tick.

    simpy's own timeouts have priority 1, so the arrivals of messages come before all of these.
    """

    SENSORS = 2
    FRAMES = 3
    PLANT = 4  # so a sample at the very instant of an event shows the state just before it
    SET_POINTS = 5
    FALLBACK = 6  # so a set-point that arrives at the last instant still prevents it


class _Timeout(simpy.Event):
    """Like simpy's `Timeout`, which takes no priority."""

    def __init__(self, environment: simpy.Environment, delay: int, priority: Priority) -> None:
        super().__init__(environment)
        self._ok = True
        self._value = None
        environment.schedule(self, priority, delay)  # type: ignore[arg-type]


class Clock(simpy.Environment):
    """Counts simulated time in ticks.

    In real time (`paced`), only what can be seen outside the testbed waits for the wall clock, by
    calling `pace` first. All else is computed ahead of its time.
    """

    def __init__(self, paced: bool) -> None:
        super().__init__(0)
        self.paced = paced
        self._origin = time.perf_counter()
        self._when_idle: Callable[[], None] = lambda: None

    @property
    def tick(self) -> int:
        """The present simulated time."""
        return self._now  # type: ignore[return-value]

    def until(self, tick: int, priority: Priority) -> simpy.Event:
        """Return an event that happens at that tick, or at the present one if that has passed."""
        return _Timeout(self, max(tick - self.tick, 0), priority)

    def wall(self) -> float:
        """Return the seconds of real time since the run began."""
        return time.perf_counter() - self._origin

    def wall_at(self, reading: float) -> float:
        """Return what `wall` was when `time.perf_counter` gave this reading."""
        return reading - self._origin

    def run_to_end(self, before_tick: Callable[[int], None], when_idle: Callable[[], None]) -> None:
        """Process events until none is left.

        `before_tick` is called with each new tick before the clock moves to it. `when_idle` is
        called between ticks, and during long waits for the wall clock.
        """
        self._origin = time.perf_counter()
        self._when_idle = when_idle
        while (upcoming := self.peek()) < math.inf:
            if upcoming > self._now:
                before_tick(cast(int, upcoming))
                when_idle()
            self.step()

    def pace(self) -> None:
        """In real time, sleep until the wall clock reaches the present tick.

        That deadline is absolute, so delays do not add up over a run.
        """
        while self.paced and (remaining := to_seconds(self._now) - self.wall()) > 0:
            time.sleep(min(remaining, _LONGEST_SLEEP))
            if remaining > 2 * _LONGEST_SLEEP:
                self._when_idle()
