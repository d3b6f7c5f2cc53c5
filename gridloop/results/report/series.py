"""Makes long series small enough to draw, without hiding their spikes."""

import base64
from typing import Literal, NamedTuple

import numpy as np

from gridloop.core.arrays import Floats, Indices

_LARGEST = float(np.finfo(np.float32).max) / 1e3  # a diverged estimate must still fit in float32
_MOST_MARKS = 1000
_LONGEST_CLOCK = 2**16


class PackedLine(NamedTuple):
    """A line, as the positions of its two arrays in `Packer.arrays`."""

    times: int
    values: int


def extremes(values: Floats, most: int) -> Indices:
    """Return at most `most` ascending indices into the values, by min-max decimation.

    A series that is too long is split into equal bins. The lowest and the highest value of each
    bin are kept, and so are both ends of the series.
    """
    if len(values) <= most:
        return np.arange(len(values))
    most_bins = most // 2 - 1
    width = (len(values) + most_bins - 1) // most_bins
    padded = np.full(len(values) + -len(values) % width, values[-1])
    padded[: len(values)] = values
    bins = padded.reshape(-1, width)
    starts = np.arange(0, bins.size, width)
    # These two put an infinity in the place of a NaN.
    lowest = np.fmin(bins, np.inf).argmin(axis=1)
    highest = np.fmax(bins, -np.inf).argmax(axis=1)
    # The padding repeats the last value, so it is never the first extreme of its bin.
    is_kept = np.zeros(len(values), dtype=bool)
    is_kept[starts + lowest] = is_kept[starts + highest] = True
    is_kept[0] = is_kept[-1] = True
    return is_kept.nonzero()[0]


def spans(times: Floats, gap: float) -> list[tuple[float, float]]:
    """Return the first and last time of each cluster of ascending times at most `gap` apart."""
    if len(times) == 0:
        return []
    breaks = np.flatnonzero(np.diff(times) > gap)
    firsts = times[np.r_[0, breaks + 1]]
    lasts = times[np.r_[breaks, -1]]
    return list(zip(firsts.tolist(), lasts.tolist(), strict=True))


def thinned_marks(times: Floats, duration: float, most: int) -> list[float]:
    """Split the run into at most `most` equal bins, and return the first of the times in each."""
    bins = np.floor(times / duration * min(most, _MOST_MARKS))
    _, first_in_bin = np.unique(bins, return_index=True)
    thinned: list[float] = times[first_in_bin].tolist()
    return thinned


class Packer:
    """Collects a page's arrays as text, and stores equal arrays only once.

    Each text is `d` for float64 or `f` for float32, and then the little-endian bytes in base64.
    Times that are all on the `clock`, which is then the first array, take a quarter of the space:
    they are `H` and their positions in it, as uint16.
    """

    def __init__(self, most_points: int, clock: Floats | None = None) -> None:
        self.most_points = most_points
        self.thinned = False
        self._positions: dict[str, int] = {}
        self._clock = None
        if clock is not None and 0 < len(clock) <= _LONGEST_CLOCK:
            self._clock = clock
            self._add("d", clock)

    @property
    def arrays(self) -> list[str]:
        """The encoded arrays, in the order in which they were added."""
        return list(self._positions)

    def line(self, times: Floats, values: Floats, most: int | None = None) -> PackedLine:
        """Thin a series to `most` points, or else `most_points`, and add its two arrays."""
        kept = extremes(values, self.most_points if most is None else most)
        self.thinned |= len(kept) < len(values)
        return PackedLine(
            times=self._add_times(times[kept]),
            values=self._add("f", np.minimum(np.maximum(values[kept], -_LARGEST), _LARGEST)),
        )

    def array(self, values: Floats) -> int:
        """Add a whole array as float32, row by row, and return its position."""
        return self._add("f", np.clip(values, -_LARGEST, _LARGEST))

    def _add_times(self, times: Floats) -> int:
        if self._clock is not None:
            positions = self._clock[:-1].searchsorted(times)
            if self._clock[positions].tobytes() == times.tobytes():
                return self._add("H", positions)
        return self._add("d", times)

    def _add(self, code: Literal["d", "f", "H"], array: Floats | Indices) -> int:
        text = code + base64.b64encode(array.astype(f"<{code}").tobytes()).decode()
        return self._positions.setdefault(text, len(self._positions))
