"""A sensor's place in a run: from the truth, through the faults and the links, to whoever listens."""

import math
from collections.abc import Callable, Generator, Mapping, Sequence
from typing import Any

import numpy as np
import simpy

from gridloop.core.arrays import Floats, Indices
from gridloop.core.frames import Sample
from gridloop.core.randomness import Streams
from gridloop.core.ticks import to_seconds
from gridloop.hil.clock import Turn
from gridloop.hil.world import World
from gridloop.network.link import Link
from gridloop.scenarios.scenario import Scenario, build_sensor
from gridloop.sensors.base import Process, Reading
from gridloop.sensors.injector import Injector, affected_channels


class SensorStation:
    def __init__(self, name: str, scenario: Scenario, world: World, links: Mapping[str, Link]) -> None:
        self.name = name
        self.clock = world.clock
        self.on_read: list[Callable[[Reading], None]] = []
        self.on_delivery: list[Callable[[Reading], None]] = []
        self._world = world
        self._links = links
        self._sensor = build_sensor(name, scenario.sensors[name], scenario.plant_signals, scenario.seed)
        self._protocol = scenario.protocol_of(name)
        self._channels = scenario.channels_of(name)
        signal_index = {signal.name: index for index, signal in enumerate(scenario.signals)}
        self._signals: Indices = np.array([signal_index[channel.signal] for channel in self._channels])
        self._columns = np.flatnonzero([channel.sensor == name for channel in scenario.channels])
        faults = [(f.kind, f.options, affected_channels(f.options, scenario.channels)) for f in scenario.faults]
        self.injector = Injector(faults, self._channels, Streams(scenario.seed, ("faults",)))
        self._sequence = 0
        self._logged: set[int] = set()

    def run(self) -> Process:
        return self._sensor.run(self, self._world.end)

    def until(self, tick: int) -> simpy.Event:
        return self.clock.until(tick, Turn.SENSORS)

    def truth(self) -> Floats:
        return self._world.truth()[self._signals]

    def read(self, values: Floats) -> Reading:
        tick, faulty = self.clock.tick, dict[int, None]()
        for position, kind, error in self.injector.apply(tick, values):
            self._world.recorder.fault(to_seconds(tick), self._channels[position].name, kind, error)
            if error != 0:
                faulty[position] = None
        self._sequence += 1
        reading = self._encoded(Sample(self._sequence, tick, values), list(faulty))
        self._world.measured(self._columns, reading.values)
        for listener in self.on_read:
            listener(reading)
        return reading

    def carry(
        self, reading: Reading, link: str, size: int, node: str | None = None, due: int | None = None
    ) -> simpy.Process:
        def passage() -> Generator[simpy.Event, Any, bool]:
            loss = yield from self._links[link].carry(self.name if node is None else f"{self.name}/{node}", size)
            if loss is None and due is not None and self.clock.tick > due:
                loss = "late"
            self._log(reading, node, size, loss)
            if node is None and loss is None:
                self._logged.add(reading.sequence)
            return loss is None

        return self.clock.process(passage())

    def deliver(self, reading: Reading, absent: Sequence[int] = ()) -> None:
        if len(absent):
            values = reading.values.copy()
            values[list(absent)] = np.nan
            reading = self._encoded(Sample(reading.sequence, reading.tick, values), reading.faulty)
        if reading.sequence in self._logged:  # it came whole over a link
            self._logged.remove(reading.sequence)
        else:
            self._log(reading, None, len(reading.payload), None)
        for listener in self.on_delivery:
            listener(reading)

    def _encoded(self, sample: Sample, faulty: list[int]) -> Reading:
        """With its values as the wire rounds them, which is what every estimator gets."""
        payload = self._protocol.encode(sample)
        values = self._protocol.decode(payload).values
        return Reading(sample.sequence, sample.tick, values, payload, [p for p in faulty if not math.isnan(values[p])])

    def _log(self, reading: Reading, node: str | None, size: int, loss: str | None) -> None:
        arrival = None if loss else to_seconds(self.clock.tick)
        self._world.recorder.message(to_seconds(reading.tick), self.name, node, reading.sequence, size, arrival, loss)
