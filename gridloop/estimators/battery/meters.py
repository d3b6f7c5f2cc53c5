"""Reads a battery's own meters, for the estimators that use them without the grid."""

import math
from typing import NamedTuple

import numpy as np

from gridloop.core.errors import OptionError
from gridloop.core.frames import Frame
from gridloop.core.signals import SMALLEST_SIGMA
from gridloop.models.base import Model
from gridloop.models.battery.cell import Battery


class MeterReading(NamedTuple):
    """A measured value and the variance of its error. Both are NaN if there is no reading."""

    value: float
    variance: float


_NO_READING = MeterReading(value=math.nan, variance=math.nan)


def batteries_of(model: Model) -> dict[str, Battery]:
    """Return the model's batteries by name. Raises `OptionError` if it has none."""
    batteries: dict[str, Battery] = getattr(model, "batteries", {})
    if not batteries:
        raise OptionError(("kind",), "this estimator needs a plant with a battery")
    return batteries


class Meter:
    """Combines all channels that read one signal, by inverse-variance weighting.

        value = sum(w z) / sum(w) and variance = 1 / sum(w), with w = 1 / sigma^2

    A sample that `timing.hold` repeats in later frames is used only once, because a filter would
    take each repetition as new information. A current is exempt: it is an input of the prediction,
    and the held value is the best guess.
    """

    def __init__(self, model: Model, signal: str, required: bool = False) -> None:
        self.channels = [
            index for index, channel in enumerate(model.channels) if channel.signal == signal
        ]
        if required and not self.channels:
            raise OptionError(
                ("sensors",), f"this estimator needs {signal}, which none of its sensors reads"
            )
        self._weights = np.maximum(model.sigma[self.channels], SMALLEST_SIGMA) ** -2.0
        shares = self._weights / self._weights.sum()
        own = [model.channels[index] for index in self.channels]
        self.ratio_sigma = math.hypot(*(shares * [channel.ratio_sigma for channel in own]))
        """The stated sigma of the combined reading's lasting relative error."""
        self.offset_sigma = math.hypot(*(shares * [channel.offset_sigma for channel in own]))
        """The same for its lasting offset."""
        self._uses_samples_once = not signal.endswith(".i")
        self._last_sample_times = np.full(len(model.channels), -np.inf)

    def read(self, frame: Frame) -> MeterReading:
        """Return the combined reading of this frame, and mark its samples as used."""
        weighted_sum = 0.0
        total_weight = 0.0
        for index, weight in zip(self.channels, self._weights.tolist(), strict=True):
            value = frame.values.item(index)
            if math.isfinite(value) and frame.times[index] > self._last_sample_times[index]:
                if self._uses_samples_once:
                    self._last_sample_times[index] = frame.times[index]
                weighted_sum += weight * value
                total_weight += weight
        if not total_weight:
            return _NO_READING
        return MeterReading(weighted_sum / total_weight, 1 / total_weight)
