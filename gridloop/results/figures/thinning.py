"""Thins long series for drawing."""

import numpy as np
from numpy.typing import ArrayLike

from gridloop.core.arrays import Floats
from gridloop.results.report.series import extremes

MOST_POINTS = 4000  # in a line; a page is about 2000 pixels wide at 300 dpi
_LARGEST = 1e150  # matplotlib overflows on the values of an estimator that has diverged


def drawable(values: ArrayLike) -> Floats:
    """Return the values within the range that matplotlib can compute with."""
    clipped: Floats = np.clip(np.asarray(values, dtype=float), -_LARGEST, _LARGEST)
    return clipped


def thinned_line(x: Floats, y: Floats) -> tuple[Floats, Floats]:
    """Return the points of a line, which keep every spike and look the same in print."""
    kept = extremes(y, MOST_POINTS)
    return x[kept], y[kept]


def thinned_dots(x: Floats, y: Floats) -> tuple[Floats, Floats]:
    """Return the extremes and an even sample. The extremes alone would draw a hollow cloud."""
    if len(y) <= MOST_POINTS:
        return x, y
    even = np.linspace(0, len(y) - 1, 3 * MOST_POINTS // 4, dtype=int)
    kept = np.union1d(extremes(y, MOST_POINTS // 4), even)
    return x[kept], y[kept]
