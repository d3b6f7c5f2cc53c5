"""Reconstruction of signals from send-on-delta events, by projections onto convex sets (POCS).

The signals are projected in turn onto two convex sets:

    x <- low_pass(clip(x, held - delta, held + delta))

The first set holds the signals that pass through each event's value, and then stay within its
threshold delta of that held value. The second holds the signals of limited bandwidth. This is
eq. (27) of the DC microgrid paper; see docs/reference/references.md. That equation has only the
bands. The events' values, eq. (20), do not follow from them, so they are kept as constraints.

The low-pass filter works in a cosine basis, since a Fourier series would force the two ends of a
record to meet. In a record of T seconds, cosine k has the frequency k / (2 T).
"""

from collections.abc import Callable

import numpy as np
from scipy.fft import dct, idct

from gridloop.core.arrays import Floats

_POINTS = 64  # at which the window is sampled


def reconstruct(
    centres: Floats, half_widths: Floats, *, spacing: float, bandwidth: float, iterations: int
) -> Floats:
    """Return the signals of a whole record. This is the offline form, which uses later events too.

    - `centres`: the last value sent, at each point of the record, shape (points,) or (points, m).
    - `half_widths`: the threshold at each point, in the same shape. It is 0 at an event.
    - `spacing`: the time between two points, in seconds.
    - `bandwidth`: the highest frequency that is kept, in hertz.
    - `iterations`: how often the two projections are applied.
    """
    points = len(centres)
    cosines = _cosine_count(points * spacing, bandwidth)

    def low_pass(signals: Floats) -> Floats:
        spectrum = dct(signals, norm="ortho", axis=0)[:cosines]
        return np.asarray(idct(spectrum, n=points, norm="ortho", axis=0))

    return _project(centres, half_widths, low_pass, iterations)


def _cosine_count(duration: float, bandwidth: float) -> int:
    return int(2 * duration * bandwidth) + 1


def _project(
    centres: Floats, half_widths: Floats, low_pass: Callable[[Floats], Floats], iterations: int
) -> Floats:
    """Apply the two projections in turn, starting from the held values."""
    lowest = centres - half_widths
    highest = centres + half_widths
    signals = centres
    for _ in range(iterations):
        signals = low_pass(np.minimum(np.maximum(signals, lowest), highest))
    return signals


class Pocs:
    """The real-time form of `reconstruct`, on a window that ends at the present.

    No later event constrains the present value, so it is far less accurate than earlier ones.

    - `start`: each channel's value before its first event, shape (m,).
    - `window`: the length of the window, in seconds.
    - `bandwidth`: the highest frequency that is kept, in hertz.
    - `iterations`: how often the two projections are applied.
    """

    def __init__(self, start: Floats, window: float, bandwidth: float, iterations: int) -> None:
        self._spacing = window / _POINTS  # s
        self._iterations = iterations
        basis = dct(np.eye(_POINTS), norm="ortho", axis=0)[: _cosine_count(window, bandwidth)]
        self._low_pass = basis.T @ basis
        # Each channel's last event, shape (m,).
        self._held = start.copy()
        self._deltas = np.full(len(start), np.inf)
        # The band that each signal lies in, shape (points, m). The last row is the present.
        self._centres = np.tile(self._held, (_POINTS, 1))
        self._half_widths = np.tile(self._deltas, (_POINTS, 1))
        self._last_point = 0  # the time of the last row, in units of the spacing

    def add(self, channel: int, time: float, value: float, delta: float) -> None:
        """Record an event with its threshold `delta`, at `time` in seconds.

        An event from before the window's end counts as if it were at the end.
        """
        self._advance_to(time)
        self._held[channel] = value
        self._deltas[channel] = delta
        self._centres[-1, channel] = value
        self._half_widths[-1, channel] = 0.0

    def present(self, time: float) -> Floats:
        """Move the window's end to `time`, and return the signals' values there, shape (m,)."""
        self._advance_to(time)
        signals = _project(self._centres, self._half_widths, self._low_pass.dot, self._iterations)
        present: Floats = signals[-1]
        return present

    def _advance_to(self, time: float) -> None:
        """Shift the window, and fill its new rows with the band of each channel's last event."""
        steps = round(time / self._spacing) - self._last_point
        if steps <= 0:
            return
        self._last_point += steps
        kept = max(_POINTS - steps, 0)
        for table, newest in ((self._centres, self._held), (self._half_widths, self._deltas)):
            table[:kept] = table[_POINTS - kept :]
            table[kept:] = newest
