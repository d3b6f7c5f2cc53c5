"""A SCADA outstation."""

from collections.abc import Sequence
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator, Field

from gridloop.core.options import Names, NonNegative, within
from gridloop.core.paths import flatten
from gridloop.core.randomness import Streams
from gridloop.core.signals import Signal, select
from gridloop.core.ticks import instants
from gridloop.sensors.base import Process, Reading, Sensor, SensorOptions, Station, channel_of
from gridloop.sensors.noise import white_noise

DEFAULT_SIGMA = 0.01


def _with_dotted_names(value: Any) -> Any:
    """TOML nests `bus.1.vm = 0.1`, but a signal's name keeps its dots."""
    return flatten(value) if isinstance(value, dict) else value


Sigma = Annotated[NonNegative | dict[str, NonNegative], BeforeValidator(_with_dotted_names)]


class Scada(Sensor):
    """Samples signals at a fixed rate with Gaussian noise, and serves them over Modbus TCP."""

    class Options(SensorOptions):
        signals: Annotated[Names, Field(min_length=1)] = ["*"]
        """Names or patterns."""
        sigma: Sigma | None = None
        """The noise in each signal's unit: one number, or a table by name or pattern. By default 0.01, or none
        where `rated_sigma` gives some."""
        rated_sigma: Sigma = {}
        """Further noise, as a share of each signal's rated value, as an accuracy class states it."""
        stated_sigma: Sigma | None = None
        """What estimators are told, where that is not `sigma`."""

    protocol = "modbus"

    def __init__(self, options: Options, available: Sequence[Signal], streams: Streams) -> None:
        by_name = {signal.name: signal for signal in available}
        with within("signals"):
            self._signals = [by_name[name] for name in select(options.signals, list(by_name), "signal")]
        with within("rated_sigma"):
            shares = np.array(self._spread(options.rated_sigma, [np.nan] * len(self._signals)))
        defaults = np.where(np.isnan(shares) & [not signal.exact for signal in self._signals], DEFAULT_SIGMA, 0.0)
        with within("sigma"):
            fixed = self._spread({} if options.sigma is None else options.sigma, defaults.tolist())
        sigma = np.hypot(fixed, np.nan_to_num(shares) * [s.rating or s.base for s in self._signals]).tolist()
        with within("stated_sigma"):
            stated = options.stated_sigma
            told = sigma if stated is None else self._spread(stated, sigma)
        self.channels = [channel_of(signal, own) for signal, own in zip(self._signals, told, strict=True)]
        self._sigma = np.array(sigma)
        self._rate, self._link = options.rate, options.link
        self._noise = white_noise(streams, [signal.name for signal in self._signals])

    def run(self, station: Station, end: int) -> Process:
        for tick in instants(self._rate, end):
            yield station.until(tick)
            station.clock.process(self._send(station, station.read(station.truth() + self._sigma * next(self._noise))))

    def _send(self, station: Station, reading: Reading) -> Process:
        if self._link is None or (yield station.carry(reading, self._link, len(reading.payload))):
            station.deliver(reading)

    def _spread(self, sigma: Sigma, defaults: Sequence[float]) -> list[float]:
        """One figure for each signal. An exact input gets noise only where a key other than `*` names it."""
        table = sigma if isinstance(sigma, dict) else {"*": sigma}
        spread = {signal.name: default for signal, default in zip(self._signals, defaults, strict=True)}
        exact = {signal.name for signal in self._signals if signal.exact}
        # Plain names come last, so that they win over patterns.
        for pattern, value in sorted(table.items(), key=lambda item: (item[0] in spread, item[0] != "*")):
            for name in select([pattern], list(spread), "signal"):
                if pattern != "*" or name not in exact:
                    spread[name] = value
        return list(spread.values())
