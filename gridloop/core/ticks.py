"""Simulated time counts whole nanoseconds, so that equal instants compare equal."""

from collections.abc import Iterator
from itertools import chain, count, pairwise, takewhile

TICKS_PER_SECOND = 1_000_000_000


def to_ticks(seconds: float) -> int:
    """Convert seconds to ticks. A tick is one nanosecond of simulated time."""
    return round(seconds * TICKS_PER_SECOND)


def to_seconds(ticks: float) -> float:
    """Convert ticks to seconds."""
    return ticks / TICKS_PER_SECOND


def instants(rate: float, end: int) -> Iterator[int]:
    """Return the ticks at 0, 1/rate, 2/rate, ... seconds that come before the tick `end`.

    Each is rounded by itself, so rounding errors do not add up.
    """
    ticks = (round(number * TICKS_PER_SECOND / rate) for number in count())
    return takewhile(lambda tick: tick < end, ticks)


def intervals(rate: float, start: int, end: int) -> Iterator[tuple[int, int]]:
    """Cut the time between two ticks into intervals of 1/rate seconds, of which the last may be
    shorter. Yield the ticks of the middle and of the end of each."""
    edges = chain(instants(rate, end - start), [end - start])
    for first, last in pairwise(edges):
        yield start + (first + last) // 2, start + last
