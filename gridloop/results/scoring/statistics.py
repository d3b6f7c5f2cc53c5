"""The statistics that several scores share. Each is NaN if it has no values."""

import math
from typing import Any, get_args

import numpy as np

from gridloop.core.arrays import Floats
from gridloop.results.scoring.summary_types import ErrorMetric, Spread, TimePart

METRICS: tuple[ErrorMetric, ...] = get_args(ErrorMetric)
TIME_PARTS: tuple[TimePart, ...] = get_args(TimePart)
SPREAD = tuple(Spread.__annotations__)


def mean(values: Any) -> float:
    """Return the arithmetic mean of a list, an array or a pandas series."""
    return float(np.mean(values)) if len(values) else np.nan


def share(flags: Any) -> float:
    """Return the fraction of the flags that are true."""
    return mean(flags)


def spread(values: Floats) -> Spread:
    """Return the mean, median, 99th percentile and maximum of the finite values.

    The percentiles are interpolated linearly between the sorted values.
    """
    values = values[np.isfinite(values)]
    if len(values) == 0:
        return Spread(mean=np.nan, p50=np.nan, p99=np.nan, max=np.nan)
    p50, p99 = np.percentile(values, [50, 99])
    return Spread(
        mean=float(values.mean()), p50=float(p50), p99=float(p99), max=float(values.max())
    )


def with_none_for_nan(value: Any) -> Any:
    """Return a copy with None in place of NaN and infinity, which JSON cannot hold."""
    if isinstance(value, dict):
        return {key: with_none_for_nan(inner) for key, inner in value.items()}
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    return value
