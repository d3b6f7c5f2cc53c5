"""Collects the plots of a controller's set-points, for `assets/set_point_plots.js`."""

import math
from typing import TypedDict

import numpy as np
import pandas as pd
import pyarrow as pa

from gridloop.core.control import CommandStatus, SetPoint
from gridloop.core.shown_units import shown_unit
from gridloop.results.report.series import PackedLine, Packer
from gridloop.results.scoring.commands import applied_steps
from gridloop.results.storage.aligned_tables import Records

_MOST_PLOTS = 500
_POINTS_ON_PAGE = 100_000
_FEWEST_POINTS_IN_LINE = 100
_COLUMNS = ["time", "set_point", "status", "requested", "applied", "arrival"]
_NEVER_ACTED = (CommandStatus.LOST, CommandStatus.OVERTAKEN, CommandStatus.LATE)


class SetPointPlot(TypedDict):
    """The course of one set-point, in its unit."""

    name: str
    unit: str
    description: str
    limits: list[float]
    """Those of the lower and the upper limit that it has."""
    requested: PackedLine
    """The controller's numbers, at the times of their frames."""
    applied: PackedLine
    """The corners of the steps that the plant took. They are NaN while it is on its schedule."""
    dropped: dict[str, PackedLine]
    """The requested numbers that never acted, by their status."""
    thinned: bool


def set_point_plots(records: Records, packer: Packer) -> list[SetPointPlot]:
    """Return a plot for each set-point. Those that moved furthest, in per unit, come first."""
    control = records.manifest.control
    if control is None:
        return []
    batches = [batch.select(_COLUMNS) for batch in records.tables.batches("commands")]
    if not batches:
        return []
    table = pa.Table.from_batches(batches).to_pandas(use_threads=False, strings_to_categorical=True)
    by_name = dict(iter(table.groupby("set_point", observed=True)))

    def reach(set_point: SetPoint) -> float:
        distances = (by_name[set_point.name]["applied"] - set_point.initial).abs().fillna(0)
        return float(distances.mean()) / set_point.base

    commanded = [set_point for set_point in control.set_points if set_point.name in by_name]
    shown = sorted(commanded, key=reach, reverse=True)[:_MOST_PLOTS]
    share = max(_POINTS_ON_PAGE // (2 * len(shown) or 1), _FEWEST_POINTS_IN_LINE)
    most = min(share, packer.most_points)
    return [_plot(one, by_name[one.name], records.end, packer, most) for one in shown]


def _plot(
    set_point: SetPoint, rows: pd.DataFrame, end: float, packer: Packer, most: int
) -> SetPointPlot:
    def requests(chosen: pd.DataFrame) -> PackedLine:
        ordered = chosen.sort_values("time", kind="stable")
        values = ordered["requested"].to_numpy()
        finite = np.where(np.isfinite(values), values, np.nan)
        return packer.line(ordered["time"].to_numpy(), finite, most)

    dropped = {status.value: rows[rows["status"] == status.value] for status in _NEVER_ACTED}
    return SetPointPlot(
        name=set_point.name,
        unit=shown_unit(set_point.unit),
        description=set_point.description,
        limits=[limit for limit in (set_point.low, set_point.high) if math.isfinite(limit)],
        requested=requests(rows[rows["status"] != CommandStatus.FALLBACK.value]),
        applied=packer.line(*applied_steps(rows, end), 2 * most),
        dropped={
            status: requests(lost) for status, lost in dropped.items() if lost["requested"].count()
        },
        thinned=len(rows) > most,
    )
