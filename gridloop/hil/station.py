"""A sensor's place in a run: from the truth, through the faults and the link, to whoever listens."""

import math
from collections.abc import Callable
from dataclasses import dataclass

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
from gridloop.sensors.base import Process
from gridloop.sensors.injector import Injector, affected_channels


@dataclass(frozen=True, slots=True)
class Transmission(Sample):
    """A sample on its way. Only `payload` leaves the testbed."""

    payload: bytes
    faulty: list[str]
    """The channels whose values a fault has changed."""


class SensorStation:
    def __init__(self, name: str, scenario: Scenario, world: World, link: Link | None) -> None:
        self.name = name
        self.listeners: list[Callable[[Transmission], None]] = []
        """Called as each message comes off the link."""
        self.on_send: list[Callable[[Transmission], None]] = []
        self._world = world
        self._link = link
        self._sensor = build_sensor(name, scenario.sensors[name], scenario.signals, scenario.seed)
        self._protocol = scenario.protocol_of(name)
        self._channels = scenario.channels_of(name)
        signal_index = {signal.name: index for index, signal in enumerate(scenario.signals)}
        self._signals: Indices = np.array([signal_index[channel.signal] for channel in self._channels])
        self._columns = np.flatnonzero([channel.sensor == name for channel in scenario.channels])
        faults = [(f.kind, f.options, affected_channels(f.options, scenario.channels)) for f in scenario.faults]
        self.injector = Injector(faults, self._channels, Streams(scenario.seed, ("faults",)))
        self._sequence = 0

    def run(self) -> Process:
        return self._sensor.run(self, self._world.end)

    def until(self, tick: int) -> simpy.Event:
        return self._world.clock.until(tick, Turn.SENSORS)

    def truth(self) -> Floats:
        return self._world.truth()[self._signals]

    def send(self, values: Floats) -> None:
        world, tick = self._world, self._world.clock.tick
        faulty: dict[str, None] = {}
        for position, kind, error in self.injector.apply(tick, values):
            world.recorder.fault(to_seconds(tick), self._channels[position].name, kind, error)
            if error != 0 and not math.isnan(values[position]):
                faulty[self._channels[position].name] = None
        self._sequence += 1
        payload = self._protocol.encode(Sample(self._sequence, tick, values))
        # Recorded as the wire rounds them, which is what every estimator gets.
        sent = Transmission(self._sequence, tick, self._protocol.decode(payload).values, payload, list(faulty))
        world.measured(self._columns, sent.values)
        for listener in self.on_send:
            listener(sent)
        if self._link is None:
            self._end_of_way(sent, None)
        else:
            world.clock.process(self._carry(sent, self._link))

    def _carry(self, sent: Transmission, link: Link) -> Process:
        self._end_of_way(sent, (yield from link.carry(self.name, len(sent.payload))))

    def _end_of_way(self, sent: Transmission, loss: str | None) -> None:
        arrival = None if loss else to_seconds(self._world.clock.tick)
        self._world.recorder.message(to_seconds(sent.tick), self.name, sent.sequence, len(sent.payload), arrival, loss)
        if loss is None:
            for listener in self.listeners:
                listener(sent)
