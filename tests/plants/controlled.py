"""Plants that are driven by a script of set-points, without a run."""

import numpy as np
import pandas as pd

from gridloop.core.options import validate
from gridloop.core.randomness import Streams
from gridloop.core.ticks import to_ticks
from gridloop.plants.base import Surroundings


def build(cls, notes=None, **options):
    """Return a plant. It appends the times and texts of its journal to `notes`."""
    notes = [] if notes is None else notes
    surroundings = Surroundings(600.0, Streams(0), lambda time, text: notes.append((time, text)))
    return cls(validate(cls.Options, options), surroundings)


def set_points_of(plant):
    return {point.name: point for point in plant.set_points}


def follow(plant, script, times):
    """Return the signals at these times, and what `command` has returned at each of its times.

    The script has pairs of a time and an action. A dict with the key `action` is an event, another
    dict holds set-points, and a list names those to release. A sample comes before an action.
    """
    agenda = [(time, None) for time in times] + list(script)
    rows, limited = [], {}
    for time, action in sorted(agenda, key=lambda entry: to_ticks(entry[0])):
        plant.advance(to_ticks(time))
        if action is None:
            rows.append(plant.observe())
        elif isinstance(action, list):
            plant.release(action)
        elif "action" in action:
            plant.apply(validate(plant.actions[action["action"]], action | {"at": time}))
        else:
            limited[time] = plant.command(action) or {}
    names = [signal.name for signal in plant.signals]
    return pd.DataFrame(np.array(rows), index=list(times), columns=names), limited
