"""Tells bad meters from noise that is larger than stated, correlated in time or heavy-tailed."""

import math

import numpy as np

from gridloop.core.arrays import Floats, Indices
from gridloop.estimators.numerics.bad_data import largest_residual
from gridloop.models.base import Model

_MEDIAN_SIZE = 0.6745  # of a standard normal number
_MEDIAN_SLOPE = 0.43  # how fast the share of larger ones rises with the logarithm of the sigma
_MEMORY = 1000  # tests of one sensor
_FIRST_WEIGHT = 50  # tests that the stated sigma counts for
_LEAST_FACTOR = 1.15  # a smaller factor on the noise may be chance, and is not applied

_SMOOTHING = 0.1  # the weight of the newest frame in the moving average
_AVERAGE_SIGMA = math.sqrt(_SMOOTHING / (2 - _SMOOTHING))  # of that average, in white noise
_AVERAGE_MARGIN = 1.2  # for the error of its learned sigma
_CERTAIN = 1.5  # times the test's limit; heavy tails rarely reach so far
_LINGERING = 2.0  # the test of a row that was reported in the last frame counts so many times
_TIE = 0.98  # a test that reaches this share of the largest is as large
_RECENT = 5  # frames
_LONE_MEMORY = 100  # frames over which lone rejections are counted
_LONE_ALLOWANCE = 0.1  # times the limit; each of them raises the size that is reported at once


class _MedianScale:
    """Follows the sigma of each sensor's tests by their median, which a few bad ones hardly move.

    It is at least 1. This is the Robbins-Monro iteration, over the n tests so far:

        ln sigma <- ln sigma + sum((|test| > 0.6745 sigma) - 1/2) / (0.43 n)
    """

    def __init__(self, sensors: Indices) -> None:
        self._sensors = sensors
        self._logarithms = np.zeros(sensors.max() + 1)
        self._counts = np.full(len(self._logarithms), float(_FIRST_WEIGHT))
        self.sigma: Floats = np.ones(len(sensors))
        """The sigma of each row's sensor."""

    def update(self, tests: Floats) -> None:
        """Take one test for each row. A test of 0 is absent."""
        present = tests != 0
        is_large = np.abs(tests) > _MEDIAN_SIZE * self.sigma
        surplus = np.bincount(self._sensors, present * (is_large - 0.5))
        self._counts = np.minimum(self._counts + np.bincount(self._sensors, present), _MEMORY)
        self._logarithms = np.maximum(self._logarithms + surplus / _MEDIAN_SLOPE / self._counts, 0)
        self.sigma = np.exp(self._logarithms)[self._sensors]


class NoiseWatch:
    """Learns the size of each sensor's noise, tests for lasting residuals, and ignores lone ones.

    A meter that drifts would be learned as an error of the model long before a single residual gave
    it away. So an exponentially weighted moving average (EWMA) of the residuals is tested too. Its
    sigma is learned, since it depends on how the noise is correlated in time.

    Heavy tails put single readings just beyond the limit of the test. The fit removes them, but
    only one that is far beyond it, or fails again within five frames, is reported. The more often
    lone readings fail, the further that is.
    """

    def __init__(self, model: Model, channel_of: Indices, limit: float) -> None:
        """`channel_of` has the channel of each row of the fit, or -1 for a row that has none."""
        self._channel_of = channel_of
        self._is_channel = channel_of >= 0
        names = [model.channels[channel].sensor if channel >= 0 else "" for channel in channel_of]
        _, sensors = np.unique(names, return_inverse=True)
        self._noise = _MedianScale(sensors)
        self._average_noise = _MedianScale(sensors)
        self.factors: Floats = np.ones(len(channel_of))
        """The factor on the sigma of each row."""

        self._limit = limit
        self._average = np.zeros(len(channel_of))  # of the whitened residuals
        self._is_averaged = False  # whether that includes this frame
        self._frame = 0
        self._was_reported = np.zeros(len(channel_of), dtype=bool)
        self._lone_rejections = 0.0
        self._last_rejections = np.full(len(channel_of), -np.inf)  # the frame, by row
        self._doubtful: set[int] = set()  # the channels that this frame rejects, but not reports

    def worst_row(
        self, residual: Floats, normaliser: Floats, basis: Floats, lasting: Floats
    ) -> tuple[int, float]:
        """Return the row with the largest test, of this frame or of the average, and its size.

        `residual` holds the whitened residuals, and `normaliser` the factors that normalise them.
        `basis` is an orthonormal basis of the whitened Jacobian, shape (rows, states). Call this
        again after removing a row: the average is then projected on what that leaves unexplained.

        `lasting` is the share of each test's variance that comes from lasting errors not yet
        learned. That share does not average out. If it were taken to, a sound meter could be
        rejected at a new operating point, and then never be learned.
        """
        self._tests = residual * normaliser * self._is_channel
        row, size = self._largest(residual * normaliser)
        if size < _CERTAIN * self._limit:
            is_first = not self._is_averaged
            if is_first:
                self._average += _SMOOTHING * (residual - self._average)
                self._is_averaged = True
            unexplained = self._average - basis @ (self._average @ basis)
            deviations = np.sqrt((1 - lasting) * _AVERAGE_SIGMA**2 + lasting)
            self._average_tests = unexplained * normaliser * self._is_channel / deviations
            sigma = _AVERAGE_MARGIN * self._average_noise.sigma
            average_row, average_size = self._largest(self._average_tests / sigma)
            if is_first and average_size > _CERTAIN * self._limit:
                self._average *= _CERTAIN * self._limit / average_size  # so that an alarm ends soon
            if average_size > self._limit:
                return average_row, average_size
        if size <= self._limit:  # a fault must not slip through in a frame whose noise hides it
            deviations = np.sqrt((1 - lasting) / _LINGERING**2 + lasting)
            return largest_residual(self._tests * self._was_reported / deviations)
        return row, size

    def reject(self, row: int, size: float) -> None:
        """Note that a row has failed the test, with this size."""
        channel = int(self._channel_of[row])
        failed_recently = self._last_rejections[row] >= self._frame - _RECENT
        certain = (_CERTAIN + _LONE_ALLOWANCE * self._lone_rejections) * self._limit
        if size < certain and not failed_recently:
            self._doubtful.add(channel)
        self._last_rejections[row] = self._frame

    def suspect(self, channels: list[int]) -> None:
        """Note other evidence against these channels, so that they lose the next tie."""
        self._last_rejections[np.isin(self._channel_of, channels)] = self._frame

    def _largest(self, tests: Floats) -> tuple[int, float]:
        """Return the largest test's row and size. A tie goes to the row that failed last."""
        row, size = largest_residual(tests)
        if size > self._limit:
            is_tied = np.abs(tests) >= _TIE * size
            rejections = np.where(is_tied, self._last_rejections, -np.inf)
            if rejections.max() >= self._frame - _RECENT:
                row = int(rejections.argmax())
        return row, size

    def end_frame(self, suspects: list[int]) -> list[int]:
        """Learn from the frame's last tests, and return those of its suspects that are reported."""
        if self._is_averaged:
            self._average_noise.update(self._average_tests)
        self._noise.update(self._tests * self.factors)
        self.factors = np.where(self._noise.sigma > _LEAST_FACTOR, self._noise.sigma, 1.0)

        reported = [channel for channel in suspects if channel not in self._doubtful]
        self._lone_rejections += len(self._doubtful) - self._lone_rejections / _LONE_MEMORY
        self._was_reported[:] = np.isin(self._channel_of, reported) if reported else False
        self._doubtful.clear()
        self._is_averaged = False
        self._frame += 1
        return reported
