"""Draws a controller's set-points and an objective's band into the panels of a run."""

from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from matplotlib.axes import Axes

from gridloop.core.control import SetPoint
from gridloop.results.scoring.commands import applied_steps
from gridloop.results.storage.aligned_tables import Records, Series


class Commands(NamedTuple):
    """The course of one set-point."""

    set_point: SetPoint
    requested: Series
    """The controller's numbers, at the times of their frames."""
    applied: Series
    """The corners of the steps that the plant took. They are NaN while it is on its schedule."""


def set_points_of(records: Records) -> dict[str, SetPoint]:
    """Return the controller's outputs by their names."""
    control = records.manifest.control
    return {set_point.name: set_point for set_point in control.set_points} if control else {}


def commands_of(records: Records, name: str) -> Commands | None:
    """Return the course of the set-point with this name, or None if the controller has none."""
    set_point = set_points_of(records).get(name)
    if set_point is None:
        return None
    batches = [
        batch.filter(pc.equal(batch["set_point"], pa.scalar(name)))
        for batch in records.tables.batches("commands")
    ]
    if not batches:
        return Commands(set_point, _series([], []), _series([], []))
    rows = pa.Table.from_batches(batches).to_pandas()
    return Commands(
        set_point=set_point,
        requested=_series(rows["time"], rows["requested"]),
        applied=_series(*applied_steps(rows, records.manifest.duration)),
    )


def _series(times: Any, values: Any) -> Series:
    return Series(np.array(times, float), np.array(values, float), errors=np.zeros(len(times)))


def mark_bands(axes: Axes, records: Records, signal: str, scale: float) -> dict[str, Any]:
    """Draw the limits of each objective that has this signal, and return the legend's entries."""
    entries = {}
    for name, objective in records.manifest.objectives.items():
        if signal in objective.signals:
            label = f"objective: {name}"
            look: dict[str, Any] = {"color": "#555555", "linewidth": 0.6, "zorder": 1.8}
            for level in objective.band or [objective.reference]:
                entries[label] = axes.axhline(scale * level, label=label, linestyle="-.", **look)
    return entries
