"""Checks the `[[events]]` tables against the plant."""

from collections.abc import Sequence

from gridloop.core.errors import OptionError, suggest
from gridloop.core.options import validate, within
from gridloop.plants.base import Event, Plant
from gridloop.scenarios.document import Table
from gridloop.scenarios.tables import enabled_tables


def events_of(tables: Sequence[Table], plant: Plant) -> list[Event]:
    """Return the enabled events, or raise `OptionError` for one that the plant refuses."""
    events = []
    for index, table in enabled_tables("events", dict(enumerate(tables))):
        with within("events", index):
            action = str(table.get("action", ""))
            if action not in plant.actions:
                problem = f"this plant has no action '{action}'. {suggest(action, plant.actions)}"
                raise OptionError(("action",), problem)
            event = validate(plant.actions[action], table)
            plant.check(event)
            events.append(event)
    return events


def late_event_warnings(events: Sequence[Event], duration: float) -> list[str]:
    """Return a sentence for each event that the run does not reach."""
    return [
        f"The event '{event.action}' at {event.at:g} s comes after the end of the run, "
        f"at {duration:g} s."
        for event in events
        if event.at >= duration
    ]
