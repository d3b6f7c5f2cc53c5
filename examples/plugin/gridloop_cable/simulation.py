"""The plants, a sensor and a link. They run on the testbed, and only they know the truth."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import simpy

from gridloop.core import Floats, Options, Positive, Signal, Streams, instants, to_seconds, to_ticks
from gridloop.network import Link, Packet, Passage
from gridloop.plants import Actuators, ActuatorTable, Plant, SetPoint, Surroundings
from gridloop.sensors import Process, Sensor, SensorOptions, Station, channel_of
from gridloop_cable.estimation import CableParameters


class CableOptions(CableParameters):
    """The keys of `[plant]`: the parameters, and two that the operator does not know."""

    rise: float = 40.0
    """How far above 20 C the temperature settles, in K."""
    time_constant: Positive = 30.0
    """The thermal time constant, in seconds."""


class Cable(Plant):
    """A cable that warms up under a constant current.

    T(t) = 20 + rise (1 - exp(-t / time_constant))
    """

    Options = CableOptions
    model_kind = "cable"
    signals = (Signal("temperature", "C"), Signal("drop", "mV", "The voltage along the cable"))

    def __init__(self, options: CableOptions, surroundings: Surroundings) -> None:
        self._options = options
        self._time = 0.0

    def model_parameters(self) -> dict[str, Any]:
        return {"cold_drop": self._options.cold_drop, "alpha": self._options.alpha}

    def advance(self, tick: int) -> None:
        self._time = to_seconds(tick)

    def observe(self) -> Floats:
        options = self._options
        warming = options.rise * (1 - math.exp(-self._time / options.time_constant))
        return np.array([20 + warming, options.cold_drop * (1 + options.alpha * warming)])


class LimitedCableOptions(CableOptions):
    """The keys of `[plant]` for a cable whose current can be limited."""

    actuators: ActuatorTable = {}
    """Narrower limits, and a ramp, for the set-point."""


class LimitedCable(Cable):
    """A cable whose current i, in pu, is a set-point. On the schedule it is 1.

    time_constant dT/dt = 20 + rise i^2 - T
    """

    Options = LimitedCableOptions
    STEP = to_ticks(0.1)

    def __init__(self, options: LimitedCableOptions, surroundings: Surroundings) -> None:
        super().__init__(options, surroundings)
        current = SetPoint("current", "pu", low=0.0, high=1.0, initial=1.0)
        self._actuators = Actuators([current], options.actuators)
        self.set_points = self._actuators.set_points
        self._warming = 0.0
        self._stepped_to = 0

    def advance(self, tick: int) -> None:
        options = self._options
        share = 1 - math.exp(-to_seconds(self.STEP) / options.time_constant)
        while self._stepped_to + self.STEP <= tick:
            self._stepped_to += self.STEP
            current = self._actuators.value("current", to_seconds(self._stepped_to), scheduled=1.0)
            self._warming += share * (options.rise * current**2 - self._warming)
        self._time = to_seconds(tick)

    def observe(self) -> Floats:
        drop = self._options.cold_drop * (1 + self._options.alpha * self._warming)
        return np.array([20 + self._warming, drop])

    def command(self, values: Mapping[str, float]) -> None:
        for name, value in values.items():
            self._actuators.command(name, self._time, value, scheduled=1.0)

    def release(self, names: Sequence[str]) -> None:
        for name in names:
            self._actuators.release(name, self._time, scheduled=1.0)


class AdcOptions(SensorOptions):
    """The keys of the sensor's table, besides `rate`, `link` and `port`."""

    resolution: Positive = 0.5
    """The step between two readings, in each signal's unit."""


class Adc(Sensor):
    """An analogue-to-digital converter, which rounds every signal to its resolution."""

    Options = AdcOptions
    protocol = "modbus"

    def __init__(self, options: AdcOptions, available: Sequence[Signal], streams: Streams) -> None:
        self._options = options
        sigma = options.resolution / math.sqrt(12)  # of a uniform rounding error
        self.channels = [channel_of(signal, sigma) for signal in available]

    def run(self, station: Station, end: int) -> Process:
        step = self._options.resolution
        for tick in instants(self._options.rate, end):
            yield station.until(tick)
            reading = station.read(step * np.round(station.truth() / step))
            station.dispatch(reading, self._options.link)


class SerialOptions(Options):
    """The keys of the link's table."""

    baud: Positive = 9600.0
    """Bits per second."""


class SerialLine(Link):
    """A serial line, which sends one message at a time, with ten bits for each byte."""

    Options = SerialOptions

    def __init__(
        self, options: SerialOptions, environment: simpy.Environment, streams: Streams
    ) -> None:
        self._baud = options.baud
        self._environment = environment
        self._line = simpy.Resource(environment)

    def carry(self, packet: Packet) -> Passage:
        with self._line.request() as turn:
            yield turn
            yield self._environment.timeout(to_ticks(10 * packet.size / self._baud))
        return None  # or the reason for a loss
