"""The types of which the figures in `summary.json` are made."""

from typing import TypedDict

Score = float | None
"""A figure that may be undefined: NaN while it is computed, and None in the finished summary."""


class Spread(TypedDict):
    """The mean, median, 99th percentile and maximum of a quantity's finite values."""

    mean: Score
    p50: Score
    p99: Score
    max: Score
