"""Advances the plant with the clock, and records the truth whenever it is needed."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from gridloop.core.arrays import Floats, Indices, Mask
from gridloop.core.errors import RunError, listing
from gridloop.core.ticks import instants, intervals, to_seconds, to_ticks
from gridloop.hil.loop.clock import Clock, Priority
from gridloop.plants.optional import close_plant
from gridloop.results.storage.recorder import Recorder
from gridloop.scenarios.scenario import Scenario, build_plant
from gridloop.sensors.base import Process


class Averager:
    """Averages some of the plant's signals, sampled `rate` times a second until the tick `end`.

    Its samples are no events on the clock and are not recorded, so a high rate costs little.
    """

    def __init__(self, rate: float, end: int, signals: Indices) -> None:
        self._instants = instants(rate, end)
        self._next_tick: float = next(self._instants)
        self._signals = signals
        self._sum = np.zeros(len(signals))
        self._count = 0

    def take_due(self, tick: int) -> tuple[int, ...]:
        """Return the sampling instants up to and including `tick` that have not been taken yet."""
        ticks = []
        while self._next_tick <= tick:
            ticks.append(int(self._next_tick))
            self._next_tick = next(self._instants, math.inf)
        return tuple(ticks)

    def add(self, total: Floats, count: int) -> None:
        """Add `count` samples, given as their sum over all of the plant's signals."""
        self._sum = self._sum + total[self._signals]
        self._count += count

    def mean(self) -> Floats:
        """Return the mean of the samples since the last call."""
        mean = self._sum / self._count
        self._sum = 0 * self._sum
        self._count = 0
        return mean


class PlantDriver:
    """Owns the plant of a run, and the rows of truth and measurements for the present tick."""

    def __init__(self, scenario: Scenario, clock: Clock, recorder: Recorder) -> None:
        self.clock = clock
        self.recorder = recorder
        self.end = to_ticks(scenario.duration)
        self._scenario = scenario
        self._is_closed = False
        self._plant = build_plant(
            scenario.plant,
            scenario.duration,
            scenario.seed,
            scenario.events,
            note=self._note,
        )
        names = {signal.name for signal in scenario.signals}
        self._recorded = np.flatnonzero([signal.name in names for signal in scenario.plant_signals])
        """The positions of the scenario's signals among all of the plant's."""
        self._may_be_nan = np.array([signal.recorded for signal in scenario.signals])
        """Measured data that is replayed may have gaps."""
        self._averagers: list[Averager] = []
        self._truth: Floats | None = None
        self._measurements: Floats | None = None
        self._no_measurements = np.full(len(scenario.channels), np.nan)

    def apply_events(self) -> Process:
        """Apply each of the scenario's events at its time. This is a simpy process."""
        for event in sorted(self._scenario.events, key=lambda event: event.at):
            tick = to_ticks(event.at)
            if tick >= self.end:
                break
            yield self.clock.until(tick, Priority.PLANT)
            details = event.model_dump(exclude={"at", "action"}, exclude_none=True)
            words = [event.action, *(f"{key}={value}" for key, value in details.items())]
            self.recorder.note(event.at, "event", " ".join(words))
            self._plant.apply(event)

    def record_truth(self, rate: float) -> Process:
        """Record the truth at the instants of an objective. This is a simpy process."""
        for middle, _ in intervals(rate, to_ticks(self._scenario.warmup), self.end):
            yield self.clock.until(middle, Priority.SENSORS)
            self.truth()

    def command(self, values: Mapping[str, float]) -> dict[str, float]:
        """Give the plant set-points. Return those that it has limited further, as it took them."""
        taken = self._plant.command(dict(values)) or {}
        return {name: float(taken[name]) for name in values if name in taken}

    def release(self, names: Sequence[str]) -> None:
        """Return these set-points to the plant's schedule."""
        self._plant.release(names)

    def truth(self) -> Floats:
        """Return the true values of the scenario's signals now. A tick's first call records them.

        Raises `RunError` if a simulated value is not finite.
        """
        if self._truth is None:
            truth = self._plant.observe().take(self._recorded)
            valid = np.isfinite(truth) | self._may_be_nan
            if np.count_nonzero(valid) < len(truth):
                raise self._divergence_error(valid)
            self._truth = truth
            self.recorder.truth(to_seconds(self.clock.tick), truth)
        return self._truth

    def averager(self, rate: float, signals: Indices) -> Averager:
        """Start averaging these of the scenario's signals, from their values at tick 0."""
        averager = Averager(rate, self.end, self._recorded[signals])
        averager.add(self._plant.observe(), len(averager.take_due(0)))
        self._averagers.append(averager)
        return averager

    def measured(self, columns: slice | int, values: Floats | float) -> None:
        """Enter readings in this tick's row of measurements, which all sensors share."""
        if self._measurements is None:
            self._measurements = self._no_measurements.copy()
        self._measurements[columns] = values

    def move_to(self, tick: int) -> None:
        """Record the present tick's measurements, and advance the plant to the next tick."""
        if self._measurements is not None:
            self.recorder.measurements(to_seconds(self.clock.tick), self._measurements)
        self._truth = None
        self._measurements = None
        if tick < self.end:
            if self._averagers:
                self._feed_averagers(tick)
            self._plant.advance(tick)

    def close(self) -> None:
        """Free the plant."""
        self._is_closed = True
        close_plant(self._plant)

    def _note(self, time: float, text: str) -> None:
        if not self._is_closed:  # what it does then is no part of the run
            self.recorder.note(time, "plant", text)

    def _feed_averagers(self, until: int) -> None:
        due = {}
        for averager in self._averagers:
            ticks = averager.take_due(until)
            if ticks:
                due[averager] = ticks
        # Averagers with the same instants share one sum, which the plant can compute quickly.
        # Otherwise the plant is sampled one instant at a time, since it cannot go back.
        groups = set(due.values())
        if len(groups) > 1:
            groups = {(tick,) for ticks in groups for tick in ticks}
        for group in sorted(groups):
            total = self._plant.total(group)
            for averager, ticks in due.items():
                if group[0] in ticks:
                    averager.add(total, len(group))

    def _divergence_error(self, valid: Mask) -> RunError:
        signals = self._scenario.signals
        names = [signal.name for signal, ok in zip(signals, valid, strict=True) if not ok]
        return RunError(f"the plant's simulation diverged in {listing(names, 3)}")
