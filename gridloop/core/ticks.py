"""Simulated time counts whole nanoseconds, so that equal instants compare equal."""

from collections.abc import Iterator
from itertools import count, takewhile

TICKS_PER_SECOND = 1_000_000_000


def to_ticks(seconds: float) -> int:
    return round(seconds * TICKS_PER_SECOND)


def to_seconds(ticks: float) -> float:
    return ticks / TICKS_PER_SECOND


def instants(rate: float, end: int) -> Iterator[int]:
    """The ticks 0, 1/rate, 2/rate, ... before `end`, each rounded alone so that none drifts."""
    return takewhile(lambda tick: tick < end, (round(n * TICKS_PER_SECOND / rate) for n in count()))
