"""Simulates a scenario's plant by itself, and compares its courses."""

from collections.abc import Callable, Generator, Sequence
from contextlib import AbstractContextManager
from operator import itemgetter, methodcaller

import numpy as np

from gridloop.core.arrays import Floats
from gridloop.core.ticks import to_seconds, to_ticks
from gridloop.plants.base import Plant
from gridloop.plants.optional import closing_plant
from gridloop.scenarios.scenario import Scenario, build_plant
from gridloop.testing.common import ContractError, first_difference

Act = Callable[[Plant], None]
Intervention = tuple[int, Act]
"""A tick, and what is then done to the plant."""


def new_plant(scenario: Scenario) -> AbstractContextManager[Plant]:
    """Return the scenario's plant at tick 0, for a `with` statement."""
    return closing_plant(
        build_plant(scenario.plant, scenario.duration, scenario.seed, scenario.events)
    )


def course(
    scenario: Scenario, ticks: Sequence[int], interventions: Sequence[Intervention] = ()
) -> Floats:
    """Return a new plant's truth, with the shape (ticks, signals). Its events are applied."""
    return np.array(list(observations(scenario, ticks, interventions)))


def observations(
    scenario: Scenario, ticks: Sequence[int], interventions: Sequence[Intervention] = ()
) -> Generator[Floats, None, None]:
    """Yield the rows of `course`, and simulate only as far as they are taken."""
    waiting: list[Intervention] = [
        (to_ticks(event.at), methodcaller("apply", event)) for event in scenario.events
    ]
    waiting = sorted([*waiting, *interventions], key=itemgetter(0))
    with new_plant(scenario) as plant:
        for tick in ticks:
            # As in a run, a sample at the instant of an event shows the state before it.
            while waiting and waiting[0][0] < tick:
                due, act = waiting.pop(0)
                plant.advance(due)
                act(plant)
            plant.advance(tick)
            yield plant.observe()


def require_same_course(
    scenario: Scenario,
    ticks: Sequence[int],
    interventions: Sequence[Intervention] = (),
    lead: str = "At",
) -> None:
    """Require the same course in a second run, and however often the plant is observed.

    `lead` begins the error's message, before the time.
    """
    expected = course(scenario, ticks, interventions)
    row_of = {tick: row for row, tick in enumerate(ticks)}

    def compare(observed: Sequence[int], cause: str) -> None:
        shared = [tick for tick in observed if tick in row_of]
        found = course(scenario, observed, interventions)[np.isin(observed, shared)]
        wanted = expected[[row_of[tick] for tick in shared]]
        if place := first_difference(found, wanted):
            row, column = place
            raise ContractError(
                f"{lead} {to_seconds(shared[row]):g} s, {scenario.plant_signals[column].name} was "
                f"{wanted[place]:.12g} in one run, and {found[place]:.12g} in another {cause}"
            )

    compare(ticks, "with the same seed. Take random numbers only from `surroundings.streams`.")
    remedy = "Integrate, and draw random numbers, with a fixed step of the plant's own."
    between = np.random.default_rng(0).integers(0, ticks[-1] + 1, 2 * len(ticks)).tolist()
    compare(sorted({*ticks, *between}), f"that was observed more often. {remedy}")
    compare(ticks[-1:], f"that was observed only then. {remedy}")
