"""Decides when each of one estimator's frames is complete, and publishes its samples.

A frame *opens* at its own time. It *closes* when the samples of its period have arrived, or when
`timing.wait` is over. Several frames can be open at once, and they close in order.
"""

from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import cast

import simpy

from gridloop.core.arrays import Floats
from gridloop.core.ticks import instants, to_ticks
from gridloop.hil.agent.aligner import Aligner
from gridloop.hil.loop.clock import Priority
from gridloop.hil.loop.event_batcher import EventBatcher
from gridloop.hil.loop.frame_log import FrameLog
from gridloop.hil.loop.plant_driver import PlantDriver
from gridloop.hil.loop.sensor_station import SensorStation
from gridloop.hil.targets.base import Target
from gridloop.sensors.base import Process, Reading


@dataclass(slots=True)
class DueFrame:
    """The testbed's record of a frame. The agent builds the `Frame` itself, from what it reads."""

    sequence: int
    tick: int
    truth: Floats
    awaited: set[tuple[int, int]]
    """The sensor and sequence number of each sample of this period that has yet to arrive."""
    closed: int = 0
    """The tick at which it closed."""
    samples: Sequence[Reading | None] = ()
    """What it holds from each sensor."""


class FrameScheduler:
    """Opens and closes one estimator's frames. A sensor is known by its index in `stations`."""

    def __init__(
        self,
        plant_driver: PlantDriver,
        target: Target,
        stations: list[SensorStation],
        frame_log: FrameLog,
    ) -> None:
        timing = target.entry.timing
        self._plant_driver = plant_driver
        self._clock = plant_driver.clock
        self._target = target
        self._frame_log = frame_log
        rows = target.scenario.rows
        end = plant_driver.end
        self._ticks = (
            rows.instants(end) if rows and target.entry.follows_rows else instants(timing.rate, end)
        )
        self._wait = to_ticks(timing.wait)
        # The agent's own rule, applied here too, tells which samples each frame holds.
        self._aligner = Aligner(widths=[0] * len(stations), hold=to_ticks(timing.hold))
        self._open_frames: deque[DueFrame] = deque()
        self._all_opened = False
        self._in_transit: dict[int, int] = {}
        """Each sensor's newest sample since the last frame opened, unless that has arrived."""
        self._held_back: list[tuple[int, Reading]] = []
        self._changed: simpy.Event = self._clock.event()
        """Happens when a frame opens or a sample arrives."""
        self._batchers = {
            sensor: EventBatcher(self._clock, protocol, timing.hold)
            for sensor, protocol in enumerate(target.protocols)
            if protocol.carries_events
        }
        # A receiver cannot know that an event is in transit, so it always waits the whole time.
        self._always_waits = timing.wait > 0 and any(
            target.scenario.sensors[stations[sensor].name].options.link for sensor in self._batchers
        )
        for sensor, batcher in self._batchers.items():
            stations[sensor].on_event.append(batcher.add)
        for sensor, station in enumerate(stations):
            station.on_read.append(partial(self._sample_sent, sensor))
            station.on_delivery.append(partial(self._sample_arrived, sensor))

    def open_frames(self) -> Process:
        """Open a frame in each period, or at each row of a recording. This is a simpy process."""
        for sequence, tick in enumerate(self._ticks, start=1):
            yield self._clock.until(tick, Priority.FRAMES)
            truth = self._plant_driver.truth()
            awaited = set(self._in_transit.items())
            self._open_frames.append(DueFrame(sequence, tick, truth, awaited))
            self._in_transit.clear()
            self._signal_change()
        self._all_opened = True

    def close_frames(self, dispatch: Callable[[DueFrame], None]) -> Process:
        """Close each frame in turn, and pass it to `dispatch`. This is a simpy process."""
        while self._open_frames or not self._all_opened:
            if not self._open_frames:
                yield self._changed
                continue
            frame = self._open_frames[0]
            if self._always_waits:
                yield self._clock.until(frame.tick + self._wait, Priority.FRAMES)
            elif frame.awaited:
                yield from self._await_samples(frame)
            self._publish_samples()
            self._open_frames.popleft()
            samples = cast("list[Reading | None]", self._aligner.choose(frame.tick))
            for sensor, batcher in self._batchers.items():
                batch = batcher.take(frame.tick)
                samples[sensor] = batch
                if batch is not None and batch.payload:
                    self._publish(sensor, batch)
            frame.samples = samples
            frame.closed = self._clock.tick
            self._clock.pace()
            dispatch(frame)

    def _await_samples(self, frame: DueFrame) -> Process:
        end_of_wait = self._clock.until(frame.tick + self._wait, Priority.FRAMES)
        while frame.awaited and not end_of_wait.processed:
            yield self._changed | end_of_wait
        # Whatever else arrives at this very instant belongs to the frame too.
        yield self._clock.until(self._clock.tick, Priority.FRAMES)

    def _sample_sent(self, sensor: int, sample: Reading) -> None:
        self._in_transit[sensor] = sample.sequence

    def _sample_arrived(self, sensor: int, sample: Reading) -> None:
        if self._in_transit.get(sensor) == sample.sequence:
            del self._in_transit[sensor]
        for frame in self._open_frames:
            frame.awaited.discard((sensor, sample.sequence))
        self._held_back.append((sensor, sample))
        self._publish_samples()
        if self._open_frames:
            self._signal_change()

    def _publish_samples(self) -> None:
        """Publish the samples that have arrived, except those taken after the oldest open frame.

        Such a sample would overwrite the Modbus registers that this frame still needs.
        """
        if not self._held_back:
            return
        arrived = self._held_back
        self._held_back = []
        for sensor, sample in arrived:
            if self._open_frames and sample.tick > self._open_frames[0].tick:
                self._held_back.append((sensor, sample))
            else:
                self._publish(sensor, sample)
                self._aligner.add(sensor, [sample])

    def _publish(self, sensor: int, reading: Reading) -> None:
        self._frame_log.published(sensor, reading)
        self._clock.pace()
        self._target.publish(sensor, reading.payload)

    def _signal_change(self) -> None:
        self._changed.succeed()
        self._changed = self._clock.event()
