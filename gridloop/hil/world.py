"""The plant on the clock. It records the truth at every instant that someone looks at."""

import numpy as np

from gridloop.core.arrays import Floats, Indices
from gridloop.core.errors import RunError, listing
from gridloop.core.ticks import to_seconds, to_ticks
from gridloop.hil.clock import Clock, Turn
from gridloop.results.recorder import Recorder
from gridloop.scenarios.scenario import Scenario, build_plant
from gridloop.sensors.base import Process


class World:
    def __init__(self, scenario: Scenario, clock: Clock, recorder: Recorder) -> None:
        self.clock = clock
        self.recorder = recorder
        self.end = to_ticks(scenario.duration)
        self._scenario = scenario
        self._plant = build_plant(
            scenario.plant, scenario.duration, scenario.seed, note=lambda time, text: recorder.note(time, "plant", text)
        )
        recorded = {signal.name for signal in scenario.signals}
        self._recorded = np.flatnonzero([signal.name in recorded for signal in scenario.plant_signals])
        self._truth: Floats | None = None
        self._measurements: Floats | None = None

    def events(self) -> Process:
        for event in sorted(self._scenario.events, key=lambda event: event.at):
            if to_ticks(event.at) < self.end:
                yield self.clock.until(to_ticks(event.at), Turn.PLANT)
                details = event.model_dump(exclude={"at", "action"}, exclude_none=True)
                text = " ".join([event.action, *(f"{key}={value}" for key, value in details.items())])
                self.recorder.note(event.at, "event", text)
                self._plant.apply(event)

    def truth(self) -> Floats:
        if self._truth is None:
            truth = self._plant.observe()[self._recorded]
            if not (finite := np.isfinite(truth)).all():
                names = [signal.name for signal, ok in zip(self._scenario.signals, finite, strict=True) if not ok]
                raise RunError(f"the plant's simulation diverged in {listing(names, 3)}")
            self._truth = truth
            self.recorder.truth(to_seconds(self.clock.tick), truth)
        return self._truth

    def measured(self, columns: Indices, values: Floats) -> None:
        """Sensors that sample at the same instant share a row."""
        if self._measurements is None:
            self._measurements = np.full(len(self._scenario.channels), np.nan)
        self._measurements[columns] = values

    def move_to(self, tick: int) -> None:
        """Close the present instant, and bring the plant to the next."""
        if self._measurements is not None:
            self.recorder.measurements(to_seconds(self.clock.tick), self._measurements)
        self._truth = self._measurements = None
        if tick < self.end:
            self._plant.advance(tick)
