"""The contract of a plant."""

from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import closing
from typing import Any

import numpy as np

from gridloop.core.arrays import Floats
from gridloop.core.signals import Channel
from gridloop.core.ticks import instants, to_seconds, to_ticks
from gridloop.plants.base import Plant
from gridloop.scenarios.loader import Source, load
from gridloop.scenarios.scenario import Scenario, build_plant
from gridloop.testing.common import (
    ContractError,
    first_difference,
    frame_rate,
    require,
    require_shape,
)


def check_plant(
    scenario: Source, overrides: Mapping[str, Any] | None = None, *, frames: int = 20
) -> None:
    """Check the scenario's plant over the time of its first `frames` frames.

    - The signals have distinct names, and `observe` gives a finite value for each, in a new array.
    - The same seed gives the same course.
    - The course does not depend on the instants at which the plant is advanced and observed.
    - `total` is the sum of what `observe` gives.
    - The values are also finite just after each event, however late in the run it comes.

    `scenario` and `overrides` are as for `gridloop.load`. Raises `ContractError`.
    """
    loaded = load(scenario, overrides)
    rate = frame_rate(loaded)
    end = to_ticks(min(frames / rate, loaded.duration))
    ticks = list(instants(rate, end))
    with _new_plant(loaded) as plant:
        _check_observations(plant)

    expected = _finite_course(loaded, ticks)
    names = [signal.name for signal in loaded.plant_signals]

    def compare(found: Floats, rows: list[int], cause: str) -> None:
        if place := first_difference(found, expected[rows]):
            row = rows[place[0]]
            column = place[1]
            raise ContractError(
                f"At {to_seconds(ticks[row]):g} s, {names[column]} was "
                f"{expected[row, column]:.12g} in one run, "
                f"and {found[place]:.12g} in another {cause}"
            )

    every_row = list(range(len(ticks)))
    compare(
        course(loaded, ticks),
        every_row,
        "with the same seed. Take random numbers only from `surroundings.streams`.",
    )
    remedy = "Integrate, and draw random numbers, with a fixed step of the plant's own."
    between = np.random.default_rng(0).integers(0, end, 2 * len(ticks)).tolist()
    denser = sorted({*ticks, *between})
    found = course(loaded, denser)[[denser.index(tick) for tick in ticks]]
    compare(found, every_row, f"that was observed more often. {remedy}")
    compare(course(loaded, ticks[-1:]), every_row[-1:], f"that was observed only then. {remedy}")
    _check_total(loaded, ticks)
    after_events = {to_ticks(event.at) + 1 for event in loaded.events if event.at < loaded.duration}
    _finite_course(loaded, sorted(after_events))


def _finite_course(scenario: Scenario, ticks: Sequence[int]) -> Floats:
    truth = course(scenario, ticks)
    for tick, values in zip(ticks, truth, strict=True):
        for signal, value in zip(scenario.plant_signals, values, strict=True):
            if not (signal.recorded or np.isfinite(value)):
                raise ContractError(f"{signal.name} is not finite at {to_seconds(tick):g} s.")
    return truth


def course(scenario: Scenario, ticks: Sequence[int]) -> Floats:
    """Return a new plant's truth, with the shape (ticks, signals). Its events are applied."""
    events = sorted(scenario.events, key=lambda event: event.at)
    rows = []
    with _new_plant(scenario) as plant:
        for tick in ticks:
            # As in a run, a sample at the instant of an event shows the state before it.
            while events and to_ticks(events[0].at) < tick:
                plant.advance(to_ticks(events[0].at))
                plant.apply(events.pop(0))
            plant.advance(tick)
            rows.append(plant.observe())
    return np.array(rows)


def exact_readings(scenario: Scenario, channels: Sequence[Channel], tick: int) -> Floats:
    """Return the true value of each channel's signal at that tick."""
    (truth,) = course(scenario, [tick])
    column = {signal.name: index for index, signal in enumerate(scenario.plant_signals)}
    values: Floats = truth[[column[channel.signal] for channel in channels]]
    return values


def _new_plant(scenario: Scenario) -> closing[Plant]:
    return closing(build_plant(scenario.plant, scenario.duration, scenario.seed, scenario.events))


def _check_observations(plant: Plant) -> None:
    for name, count in Counter(signal.name for signal in plant.signals).items():
        require(count == 1, f"The plant has {count} signals called '{name}'.")
    first = plant.observe()
    require_shape("observe()", first, (len(plant.signals),), "one value for each signal")
    require(
        not np.shares_memory(first, plant.observe()),
        "observe() returns the same array each time. Return a copy, since its callers keep it.",
    )


def _check_total(scenario: Scenario, ticks: Sequence[int]) -> None:
    with _new_plant(scenario) as plant:
        total = plant.total(ticks)
    with _new_plant(scenario) as plant:
        expected = Plant.total(plant, ticks)
    require_shape("total()", total, expected.shape, "one value for each signal")
    if place := first_difference(total, expected, 1e-9):
        name = scenario.plant_signals[place[0]].name
        raise ContractError(
            f"total() gives {total[place]:.12g} for {name}, but what observe() gives at the same "
            f"ticks adds up to {expected[place]:.12g}.",
        )
