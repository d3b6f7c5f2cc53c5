"""The contract of a plant."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from gridloop.core.arrays import Floats
from gridloop.core.signals import Channel, select
from gridloop.core.ticks import instants, to_seconds, to_ticks
from gridloop.plants.base import Plant
from gridloop.plants.optional import set_points_of
from gridloop.scenarios.loader import Source, load
from gridloop.scenarios.scenario import Scenario
from gridloop.testing.common import (
    ContractError,
    first_difference,
    frame_rate,
    require,
    require_shape,
)
from gridloop.testing.courses import course, new_plant, require_same_course
from gridloop.testing.set_points import check_declarations, check_set_points


def check_plant(
    scenario: Source,
    overrides: Mapping[str, Any] | None = None,
    *,
    frames: int = 20,
    set_points: str | Sequence[str] | None = None,
) -> None:
    """Check the scenario's plant over the time of its first `frames` frames.

    - The signals have distinct names, and `observe` gives a finite value for each, in a new array.
    - The same seed gives the same course.
    - The course does not depend on the instants at which the plant is advanced and observed.
    - `total` is the sum of what `observe` gives.
    - The values are also finite just after each event, however late in the run it comes.
    - Each set-point changes some signal, and `release` returns it to the schedule.
    - Under set-points too, the course does not depend on when the plant is observed.

    `set_points` holds the names or patterns of those to try, each in a simulation of its own. By
    default all are tried.
    `scenario` and `overrides` are as for `gridloop.load`. Raises `ContractError`.
    """
    loaded = load(scenario, overrides)
    rate = frame_rate(loaded)
    end = to_ticks(min(frames / rate, loaded.duration))
    ticks = list(instants(rate, end))
    with new_plant(loaded) as plant:
        _check_observations(plant)
        check_declarations(set_points_of(plant))

    scheduled = _finite_course(loaded, ticks)
    require_same_course(loaded, ticks)
    _check_total(loaded, ticks)
    after_events = {to_ticks(event.at) + 1 for event in loaded.events if event.at < loaded.duration}
    _finite_course(loaded, sorted(after_events))
    names = list(loaded.set_points)
    if set_points is not None:
        patterns = [set_points] if isinstance(set_points, str) else set_points
        names = select(patterns, names, "set-point")
    check_set_points(loaded, names, ticks, scheduled)


def _finite_course(scenario: Scenario, ticks: Sequence[int]) -> Floats:
    truth = course(scenario, ticks)
    for tick, values in zip(ticks, truth, strict=True):
        for signal, value in zip(scenario.plant_signals, values, strict=True):
            if not (signal.recorded or np.isfinite(value)):
                raise ContractError(f"{signal.name} is not finite at {to_seconds(tick):g} s.")
    return truth


def exact_readings(scenario: Scenario, channels: Sequence[Channel], tick: int) -> Floats:
    """Return the true value of each channel's signal at that tick."""
    (truth,) = course(scenario, [tick])
    column = {signal.name: index for index, signal in enumerate(scenario.plant_signals)}
    values: Floats = truth[[column[channel.signal] for channel in channels]]
    return values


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
    with new_plant(scenario) as plant:
        total = plant.total(ticks)
    with new_plant(scenario) as plant:
        expected = Plant.total(plant, ticks)
    require_shape("total()", total, expected.shape, "one value for each signal")
    if place := first_difference(total, expected, 1e-9):
        name = scenario.plant_signals[place[0]].name
        raise ContractError(
            f"total() gives {total[place]:.12g} for {name}, but what observe() gives at the same "
            f"ticks adds up to {expected[place]:.12g}.",
        )
