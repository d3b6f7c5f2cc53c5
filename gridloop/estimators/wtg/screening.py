"""Two checks of the readings themselves: for stuck channels, and for understated noise."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gridloop.core.arrays import Floats, Mask
from gridloop.core.signals import Channel

_STUCK_LEVEL = 1e-4  # a sound channel repeats itself as often with less than this probability
_UNKNOWN_REPEAT_CHANCE = 0.5  # for a channel that has not changed yet
_STEP_MEMORY = 30  # readings from which a channel's resolution and typical step are judged

_NOISE_MEMORY = 200  # frames
_LARGEST_RESIDUAL = 3.0  # sigmas; a larger one counts as this
_SIGNIFICANCE = 3.0  # standard errors by which a variance must exceed the stated one


class Fit(NamedTuple):
    """How a filter's channels fit its estimate after an update. Each array has the shape (m,)."""

    residual: Floats
    """z - h(x), in units of the sigma that was used. It is NaN for an absent channel."""
    leverage: Floats
    """The variance of h(x), in units of that sigma squared."""
    chance_of_bad: Floats
    """The probability that the reading is bad."""


class StuckChannels:
    """Finds channels that repeat a reading more often than their noise allows.

    With the resolution q, and steps of the typical size s between readings, a sound channel repeats
    its reading k times with a probability of at most (q / s)^k. Estimators are not told q, so the
    smallest difference between two readings stands for it. s is at most the noise's sigma.

    Three kinds of repeat are no evidence: those of a channel without noise, those of exactly zero,
    which meters give at a standstill, and those in a frame in which no channel changes.
    """

    def __init__(self, sigma: Floats) -> None:
        self._sigma = sigma
        self._recent = np.full((_STEP_MEMORY, len(sigma)), np.nan)  # the newest comes first
        self._last_times = np.full(len(sigma), -np.inf)
        self._resolution = np.full(len(sigma), np.inf)
        self._typical_step = sigma.copy()
        self._chance = np.ones(len(sigma))  # of the present repeats, if the channel is sound

    def update(self, values: Floats, times: Floats) -> Mask:
        """Take a frame's readings, with NaN for absent ones, and return the stuck channels."""
        is_new = np.isfinite(values) & (times > self._last_times) & (self._sigma > 0)
        differences = np.abs(values - self._recent)
        step = differences[0]
        changed = is_new & (step > 0)
        repeated = is_new & (step == 0) & (values != 0)
        self._recent = np.where(is_new, np.vstack([values, self._recent[:-1]]), self._recent)
        self._last_times[is_new] = times[is_new]

        limited = np.minimum(step, self._sigma)
        smallest = differences.min(axis=0, where=differences > 0, initial=np.inf)
        self._resolution = np.minimum(self._resolution, smallest)
        self._typical_step[changed] += (limited - self._typical_step)[changed] / _STEP_MEMORY
        self._chance[changed] = 1.0
        if repeated.any() and changed.any():
            resolution = self._resolution[repeated]
            repeat_chance = np.minimum(resolution / self._typical_step[repeated], 1.0)
            self._chance[repeated] *= np.where(
                np.isinf(resolution), _UNKNOWN_REPEAT_CHANCE, repeat_chance
            )
        return self._chance < _STUCK_LEVEL


class NoiseScale:
    """Estimates by what factor each sensor's noise is larger than stated.

    This is variance component estimation. With a channel's residuals r after the update, and its
    leverages h, both over the last few hundred frames:

        factor^2 = sum((r / sigma)^2) / sum(1 - h)

    A sensor takes the median over its channels, so that one faulty channel does not count. The
    factor stays 1 unless it is significantly larger.
    """

    def __init__(self, channels: Sequence[Channel]) -> None:
        sensors = np.array([channel.sensor for channel in channels])
        self._sensors = [sensors == sensor for sensor in dict.fromkeys(sensors)]
        self._squares = np.zeros(len(channels))
        self._redundancy = np.zeros(len(channels))
        self.factor: Floats = np.ones(len(channels))
        """The factor on each channel's stated sigma."""

    def update(self, fit: Fit) -> None:
        """Take the fit of all channels in one frame, and renew `factor`."""
        present = np.isfinite(fit.residual)
        redundancy = (1 - fit.leverage).clip(0.0, 1.0)
        squares = np.minimum(fit.residual**2, _LARGEST_RESIDUAL**2) * self.factor**2
        kept = 1 - present / _NOISE_MEMORY
        self._squares = kept * self._squares + np.where(present, squares, 0.0)
        self._redundancy = kept * self._redundancy + np.where(present, redundancy, 0.0)
        for members in self._sensors:
            known = members & (self._redundancy > 1)
            if not known.any():
                continue
            ratios = np.sort(self._squares[known] / self._redundancy[known])
            variance = ratios[(len(ratios) - 1) // 2]
            standard_error = np.sqrt(2 / self._redundancy[known].sum())
            is_larger = variance > 1 + _SIGNIFICANCE * standard_error
            self.factor[members] = np.sqrt(variance) if is_larger else 1.0
