"""Turns the samples of several sensors, at any rates and delays, into frames."""

from collections.abc import Iterable, Sequence
from itertools import accumulate, pairwise

import numpy as np

from gridloop.core.frames import Frame, Sample
from gridloop.core.ticks import to_seconds


class Aligner:
    def __init__(self, widths: Sequence[int], hold: int) -> None:
        """`widths` are the sensors' numbers of channels. A sample is repeated until it is `hold` ticks old."""
        self._places = [slice(*ends) for ends in pairwise(accumulate(widths, initial=0))]
        self._width = sum(widths)
        self._hold = hold
        self._waiting: list[list[Sample]] = [[] for _ in widths]
        self._newest: list[Sample | None] = [None for _ in widths]

    def add(self, sensor: int, samples: Iterable[Sample]) -> None:
        self._waiting[sensor] += samples

    def frame(self, sequence: int, tick: int) -> Frame:
        values, times = np.full(self._width, np.nan), np.full(self._width, np.nan)
        for sensor, sample in enumerate(self.choose(tick)):
            if sample is not None:
                values[self._places[sensor]] = sample.values
                times[self._places[sensor]] = to_seconds(sample.tick)
        times[np.isnan(values)] = np.nan
        return Frame(sequence, to_seconds(tick), values, times)

    def choose(self, tick: int) -> list[Sample | None]:
        """Each sensor's newest sample from `tick` or before, if it is new or may still be held."""
        chosen: list[Sample | None] = []
        for sensor, waiting in enumerate(self._waiting):
            before = newest = self._newest[sensor]
            for sample in waiting:
                if sample.tick <= tick and (newest is None or sample.sequence > newest.sequence):
                    newest = sample
            self._waiting[sensor] = [sample for sample in waiting if sample.tick > tick]
            self._newest[sensor] = newest
            usable = newest is not None and (newest is not before or tick - newest.tick <= self._hold)
            chosen.append(newest if usable else None)
        return chosen
