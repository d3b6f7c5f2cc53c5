"""Turns the samples of several sensors, at any rates and delays, into frames.

A frame holds each sensor's newest sample from the frame's time or before. A sample that an earlier
frame has held is repeated only until it is `hold` old; after that, its channels are NaN.
"""

from collections.abc import Iterable, Sequence
from itertools import accumulate, pairwise

import numpy as np

from gridloop.core.arrays import Floats, Indices
from gridloop.core.frames import NO_EVENTS, Batch, Events, Frame, Sample
from gridloop.core.ticks import to_seconds

ROUNDING = 1e-10  # s; less than a tick, for comparing times that have become floats

# Columns of `Events.rows()`.
_CHANNEL = 0
_SAMPLED = 2
_RECEIVED = 3


class Aligner:
    """Builds one estimator's frames, which must be asked for in the order of their times.

    - `widths`: each sensor's number of channels.
    - `hold`: the age, in ticks, up to which a value is repeated.
    - `wait`: how many ticks after a frame's time an event may arrive and still be in that frame.
    """

    def __init__(self, widths: Sequence[int], hold: int, wait: int = 0) -> None:
        self._columns = [slice(*ends) for ends in pairwise(accumulate(widths, initial=0))]
        self._hold = hold
        self._wait = wait
        self.taken: list[list[Sample]] = []
        """For each sensor, the samples and batches that were new in the last frame. An aligner that
        is given only these builds the same frames."""
        channel_count = sum(widths)
        self._all_nan = np.full(channel_count, np.nan)
        # For each sensor that sends whole samples:
        self._unused: list[list[Sample]] = [[] for _ in widths]
        self._newest: list[Sample | None] = [None for _ in widths]
        # For the sensors that send events:
        self._has_events = False
        self._new_batches: list[list[Sample]] = [[] for _ in widths]
        self._unused_events: list[Floats] = []
        self._event_values = np.full(channel_count, np.nan)
        self._event_times = np.full(channel_count, -np.inf)
        self._is_send_on_delta = np.zeros(channel_count, dtype=bool)

    def add(self, sensor: int, samples: Iterable[Sample]) -> None:
        """Accept samples, or batches of events, from the sensor with this index."""
        for sample in samples:
            if isinstance(sample, Batch):
                rows = sample.events.rows()
                rows[:, _CHANNEL] += self._columns[sensor].start
                self._unused_events.append(rows)
                self._new_batches[sensor].append(sample)
                self._has_events = True
            else:
                self._unused[sensor].append(sample)

    def frame(self, sequence: int, tick: int) -> Frame:
        """Return the frame for this tick, in arrays of its own."""
        time = to_seconds(tick)
        values = self._all_nan.copy()
        times = self._all_nan.copy()
        previous = self._newest.copy()
        self.taken = self._new_batches
        self._new_batches = [[] for _ in previous]
        for sensor, sample in enumerate(self.choose(tick)):
            if sample is not None:
                if sample is not previous[sensor]:
                    self.taken[sensor].append(sample)
                values[self._columns[sensor]] = sample.values
                times[self._columns[sensor]] = to_seconds(sample.tick)
        events = self._take_events(time, values, times) if self._has_events else NO_EVENTS
        times[np.isnan(values)] = np.nan
        return Frame(sequence, time, values, times, events)

    def choose(self, tick: int) -> list[Sample | None]:
        """Return the sample that the frame for this tick holds from each sensor, if any."""
        chosen: list[Sample | None] = []
        for sensor, unused in enumerate(self._unused):
            previous = self._newest[sensor]
            newest = previous
            for sample in unused:
                if sample.tick <= tick and (newest is None or sample.sequence > newest.sequence):
                    newest = sample
            self._unused[sensor] = [sample for sample in unused if sample.tick > tick]
            self._newest[sensor] = newest
            if newest is previous and newest is not None and tick - newest.tick > self._hold:
                chosen.append(None)
            else:
                chosen.append(newest)
        return chosen

    def _take_events(self, time: float, values: Floats, times: Floats) -> Events:
        """Return the frame's new events, and write each channel's newest value into the arrays.

        A send-on-delta node's value never expires, since its silence says that it still holds.
        """
        oldest_held = time - to_seconds(self._hold) - ROUNDING
        in_frame = self._is_send_on_delta | (self._event_times >= oldest_held)
        events = NO_EVENTS
        if self._unused_events:
            events = self._take_due_events(time)
            in_frame[self._keep_newest(events)] = True
        values[in_frame] = self._event_values[in_frame]
        times[in_frame] = self._event_times[in_frame]
        return events

    def _take_due_events(self, time: float) -> Events:
        """Return the events sampled up to `time` and received within the wait, as they arrived."""
        rows = np.vstack(self._unused_events)
        end_of_wait = time + to_seconds(self._wait) + ROUNDING
        is_due = (rows[:, _SAMPLED] <= time) & (rows[:, _RECEIVED] <= end_of_wait)
        self._unused_events = [] if is_due.all() else [rows[~is_due]]
        due = rows[is_due]
        return Events.of(due[due[:, _RECEIVED].argsort(kind="stable")])

    def _keep_newest(self, events: Events) -> Indices:
        """Keep each channel's most recently sampled event. Return the channels that got one."""
        np.maximum.at(self._event_times, events.channels, events.times)
        is_newest = events.times == self._event_times[events.channels]
        channels: Indices = events.channels[is_newest]
        self._event_values[channels] = events.values[is_newest]
        self._is_send_on_delta[channels] = events.deltas[is_newest] > 0
        return channels
