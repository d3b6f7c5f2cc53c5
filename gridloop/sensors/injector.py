"""Applies a scenario's faults to one sensor's readings, each at its own times."""

import math
from collections import Counter, deque
from collections.abc import Sequence

from gridloop.core.arrays import Floats
from gridloop.core.errors import OptionError, suggest
from gridloop.core.randomness import Streams
from gridloop.core.signals import Channel, matching
from gridloop.core.ticks import to_seconds, to_ticks
from gridloop.sensors.faults import Episode, Fault


def affected_channels(fault: Fault, channels: Sequence[Channel]) -> list[Channel]:
    aliases = {channel: (channel.signal, f"{channel.sensor}:{channel.signal}") for channel in channels}
    chosen: dict[Channel, None] = {}
    for pattern in fault.channels:
        found = [channel for channel in channels if matching(pattern, aliases[channel])]
        if not found:
            hint = suggest(pattern, [channel.name for channel in channels])
            raise OptionError(("channels",), f"'{pattern}' matches no channel. {hint}")
        if fault.needs_sigma:
            found = [channel for channel in found if channel.sigma > 0]
            if not found:
                raise OptionError(("sigmas",), f"'{pattern}' has a sigma of zero. Give `size` instead.")
        chosen |= dict.fromkeys(found)
    return list(chosen)


class _Schedule:
    """One fault on one channel."""

    def __init__(self, fault: Fault, channel: Channel, streams: Streams) -> None:
        self._fault = fault
        self._sigma = channel.sigma
        self._timing, self._shape = streams.generator("timing"), streams.generator("shape")
        self._start = to_ticks(fault.start)
        self._end = math.inf if fault.end is None else to_ticks(fault.end)
        self._length = 1 if fault.length is None else to_ticks(fault.length)
        self._appointments = deque(sorted(map(to_ticks, fault.at or ())))
        self._episode: Episode | None = None
        self._began = 0
        self._last = math.nan

    def apply(self, tick: int, value: float) -> float | None:
        """The faulty value, or None while the channel is sound."""
        if not self._lasts(tick):
            self._episode = None
        if (began := self._begins(tick)) is not None:
            before = value if math.isnan(self._last) else self._last
            self._episode = Episode(self._sigma, before, self._fault.draw_sign(self._shape), self._shape)
            self._began = began
        if self._episode is None:
            self._last = value
            return None
        self._episode.elapsed = to_seconds(tick - self._began)
        return self._fault.corrupt(value, self._episode)

    def _lasts(self, tick: int) -> bool:
        windowed = self._fault.at is None and self._fault.probability is None
        return tick < self._end and (windowed or tick < self._began + self._length)

    def _begins(self, tick: int) -> int | None:
        if self._fault.at is not None:
            began = None
            while self._appointments and self._appointments[0] <= tick:
                began = self._appointments.popleft()
            return began
        if self._episode is not None or not self._start <= tick < self._end:
            return None
        if self._fault.probability is None:
            return self._start
        return tick if self._timing.random() < self._fault.probability else None


class Injector:
    def __init__(
        self, faults: Sequence[tuple[str, Fault, Sequence[Channel]]], channels: Sequence[Channel], streams: Streams
    ) -> None:
        """`faults` holds each fault's kind, options and affected channels; `channels` are this sensor's."""
        positions = {channel: position for position, channel in enumerate(channels)}
        seen: Counter[tuple[str, Channel]] = Counter()
        self._schedules = []
        self.acted: set[int] = set()
        """The faults that have changed a value, by their places in the list."""
        for index, (kind, fault, affected) in enumerate(faults):
            for channel in affected:
                if channel in positions:
                    # Not keyed by the fault's place in the list, which changes as others are added.
                    seen[kind, channel] += 1
                    own = streams.under(channel.sensor, channel.signal, kind, str(seen[kind, channel]))
                    self._schedules.append((index, positions[channel], kind, _Schedule(fault, channel, own)))

    def apply(self, tick: int, values: Floats) -> list[tuple[int, str, float]]:
        """Corrupt the values in place. Return the position, kind and added error of each fault that acted."""
        acted = []
        for index, position, kind, schedule in self._schedules:
            sound = float(values[position])
            faulty = schedule.apply(tick, sound)
            if faulty is not None and not math.isnan(sound):
                values[position] = faulty
                if faulty != sound:
                    self.acted.add(index)
                acted.append((position, kind, faulty - sound))
        return acted
