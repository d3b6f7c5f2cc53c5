"""The imperfections that every built-in sensor can have, and what estimators are told of them."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Annotated, Literal

import numpy as np
from pydantic import AfterValidator, Field

from gridloop.core.accuracy import Accuracy
from gridloop.core.arrays import Floats
from gridloop.core.errors import OptionError
from gridloop.core.options import Positive, Seconds, within
from gridloop.core.patterns import Sigma, expand
from gridloop.core.phasors import PhasorMap
from gridloop.core.randomness import Streams
from gridloop.core.signals import Channel, Signal, select
from gridloop.sensors.accuracy_classes import known_class, transformer_accuracy
from gridloop.sensors.base import SensorOptions
from gridloop.sensors.noise import correlated, heavy_tailed, white_noise

_WITHOUT_RATIO = ("frequency", "rocof")  # these are timed, not scaled by a transformer


class InstrumentOptions(SensorOptions):
    """The keys that make a sensor's errors like those of real instruments."""

    ratio_sigma: Sigma = {}
    """The standard deviation of a lasting relative error, drawn once in a run for each channel or
    phasor: one number, or a table by name or pattern."""
    phase_sigma: Sigma = {}
    """The same for a lasting error in the angle of a phasor, in radians."""
    offset_sigma: Sigma = {}
    """The same for a lasting offset of each channel, in the signal's unit."""
    transformer_class: Annotated[float, AfterValidator(known_class)] | Literal[False] = False
    """Draws the lasting ratio and phase errors of voltages and currents from this accuracy class:
    0.1, 0.5 or 1. A third of the class limit is the standard deviation."""
    tail_dof: Annotated[float, Field(gt=2)] | Literal[False] = False
    """Gives the noise the heavy tails of Student's t distribution with this many degrees of
    freedom. Its standard deviation stays the same."""
    noise_time: Seconds = 0.0
    """The correlation time of the noise, in seconds. With 0 the noise is white."""
    resolution: Sigma = {}
    """The step to which readings are rounded, in each signal's unit: one number, or a table by name
    or pattern."""
    stated_scale: Positive = 1.0
    """The factor on the standard deviations of the noise that estimators are told. Below 1, the
    noise is understated."""

    def noise_keys(self) -> list[str]:
        """Return the keys that are set to shape the noise, or what is said of it."""
        fields = InstrumentOptions.model_fields
        keys = ("tail_dof", "noise_time", "stated_scale")
        return [key for key in keys if getattr(self, key) != fields[key].default]


class Instruments:
    """Applies `InstrumentOptions` to the signals of one sensor.

    The lasting errors are only stated here, in the channels. The testbed draws them, and applies
    them to the values that the sensor gets from its station.
    """

    def __init__(
        self, options: InstrumentOptions, signals: Sequence[Signal], streams: Streams
    ) -> None:
        self._options = options
        self._signals = signals
        self._streams = streams
        phasors = PhasorMap(signals)
        self._whole_phasors = set(phasors.phasors)
        self._steps = self._by_signal("resolution", _is_analog)
        self._rounded = np.flatnonzero(self._steps)

    def noise(self) -> Iterator[Floats]:
        """Return noise of unit variance without end, with one entry for each signal."""
        options = self._options
        names = [signal.name for signal in self._signals]
        noise = white_noise(self._streams, names)
        if options.noise_time:
            noise = correlated(noise, math.exp(-1 / (options.rate * options.noise_time)))
        if options.tail_dof:
            noise = heavy_tailed(noise, options.tail_dof, self._streams.under("tails"), names)
        return noise

    def rounded(self, values: Floats) -> Floats:
        """Round the values to the resolution, in place, and return them."""
        if len(self._rounded):
            steps = self._steps[self._rounded]
            values[self._rounded] = steps * np.round(values[self._rounded] / steps)
        return values

    def stated(self, channels: Sequence[Channel]) -> list[Channel]:
        """Add to the channels what an operator knows of these errors.

        Rounding to a step q adds the variance q^2 / 12 to that of the noise.
        """
        ratios = self._by_signal("ratio_sigma", self._has_ratio, by_phasor=True)
        phases = self._by_signal("phase_sigma", self._has_phase, by_phasor=True)
        offsets = self._by_signal("offset_sigma", _is_analog)
        transformers = self._transformers()
        stated = []
        for index, (signal, channel) in enumerate(zip(self._signals, channels, strict=True)):
            if transformer := transformers[index]:
                if ratios[index] or phases[index]:
                    raise OptionError(
                        ("ratio_sigma" if ratios[index] else "phase_sigma",),
                        f"`transformer_class` already gives {signal.name} its lasting errors. "
                        "Select only other signals here, or set transformer_class = false.",
                    )
                ratios[index] = transformer.ratio[-1] * self._has_ratio(signal)
                phases[index] = transformer.phase[-1] * self._has_phase(signal)
            with_errors = replace(
                channel,
                sigma=math.hypot(channel.sigma, self._steps[index] / math.sqrt(12)),
                ratio_sigma=float(ratios[index]),
                phase_sigma=float(phases[index]),
                offset_sigma=float(offsets[index]),
                transformer=transformer,
            )
            stated.append(_scaled(with_errors, self._options.stated_scale))
        return stated

    def _transformers(self) -> list[Accuracy | None]:
        accuracy_class = self._options.transformer_class
        if not accuracy_class:
            return [None] * len(self._signals)
        transformers = [transformer_accuracy(signal, accuracy_class) for signal in self._signals]
        if not any(transformers):
            raise OptionError(
                ("transformer_class",),
                "this sensor reads no phasor and no DC voltage or current. Use `ratio_sigma`.",
            )
        return transformers

    def _has_ratio(self, signal: Signal) -> bool:
        if signal.phasor in self._whole_phasors:
            return True
        return _is_analog(signal) and not signal.angle and signal.role not in _WITHOUT_RATIO

    def _has_phase(self, signal: Signal) -> bool:
        return signal.phasor in self._whole_phasors or signal.angle

    def _by_signal(
        self, option: str, applies: Callable[[Signal], bool], by_phasor: bool = False
    ) -> Floats:
        """Expand an option into a number for each signal, with 0 where it says nothing.

        With `by_phasor`, a key may also name a phasor, and one part of a phasor stands for both.
        """
        figures = getattr(self._options, option)
        if not figures:
            return np.zeros(len(self._signals))
        members: dict[str, list[Signal]] = {signal.name: [signal] for signal in self._signals}
        for signal in self._signals if by_phasor else ():
            if signal.phasor:
                members.setdefault(signal.phasor.name, []).append(signal)
                members[signal.name] = members[signal.phasor.name]

        def selected_by(key: str) -> list[str]:
            names = [key] if key in members else select([key], list(members), "signal")
            selected = [
                signal.name
                for name in names
                for signal in members[name]
                if applies(signal) and not (signal.exact and key == "*")
            ]
            if not selected:
                raise OptionError((), f"'{key}' selects no signal that can have such an error")
            return selected

        with within(option):
            expanded = expand(figures, members, selected_by)
        return np.array([expanded.get(signal.name, 0.0) for signal in self._signals])


def _is_analog(signal: Signal) -> bool:
    return signal.role != "breaker"


def _scaled(channel: Channel, factor: float) -> Channel:
    """Return the channel with every standard deviation of its noise multiplied by the factor."""
    if factor == 1:
        return channel
    accuracy = channel.accuracy
    if accuracy:
        ratio = tuple(factor * sigma for sigma in accuracy.ratio)
        phase = tuple(factor * sigma for sigma in accuracy.phase)
        accuracy = replace(accuracy, ratio=ratio, phase=phase)
    return replace(
        channel, sigma=factor * channel.sigma, relative=factor * channel.relative, accuracy=accuracy
    )
