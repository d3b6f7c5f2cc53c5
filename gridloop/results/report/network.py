"""Plots of the events, thresholds, delay, air time and age of information over time."""

import math
from typing import TypedDict

import numpy as np
import pandas as pd

from gridloop.core.arrays import Floats
from gridloop.results.scoring.traffic import information_age, is_for_estimator
from gridloop.results.storage.aligned_tables import Records

_BINS = 200
_ROUNDING = 1e-10  # s; less than a tick
PLOTS = {
    "Events": "per second",
    "Threshold": "in the signals' units",
    "Delay": "ms",
    "Air time": "% of the time, summed over the nodes",
    "Age of information": "ms",
}
"""The title and the unit of each plot."""


class SensorLine(TypedDict):
    """One sensor's line in a plot, as `network_plots.js` reads it."""

    name: str
    style: int
    """The sensor's place in the run, which sets the look of its line."""
    x: list[float]
    y: list[float]


class NetworkPlot(TypedDict):
    """One of `PLOTS`, with a line for each sensor to which it applies."""

    title: str
    unit: str
    lines: list[SensorLine]


def network_plots(records: Records) -> list[NetworkPlot]:
    """Return the plots for the sensors that send events, or whose messages are delayed or lost."""
    lines: dict[str, list[SensorLine]] = {title: [] for title in PLOTS}
    messages = records.messages
    is_notable = (messages["kind"] == "event") | (messages["arrival"] != messages["time"])
    for index, sensor in enumerate(messages["sensor"].unique()):
        from_sensor = messages["sensor"] == sensor
        if not is_notable[from_sensor].any():
            continue
        times, series = network_series(messages[from_sensor], _bin_edges(records, sensor))
        for title, values in series.items():
            known = np.isfinite(values)
            lines[title].append(
                SensorLine(
                    name=sensor, style=index, x=times[known].tolist(), y=values[known].tolist()
                )
            )
    return [
        NetworkPlot(title=title, unit=unit, lines=lines[title])
        for title, unit in PLOTS.items()
        if lines[title]
    ]


def _bin_edges(records: Records, sensor: str) -> Floats:
    """Each bin holds a whole number of frames. Otherwise a steady stream would seem to swing."""
    estimators = records.manifest.estimators.values()
    rates = [record.timing.rate for record in estimators if sensor in record.sensors]
    rate = max(rates or [record.timing.rate for record in estimators])
    frames = max(round(records.end * rate), 1)
    frames_per_bin = math.ceil(frames / _BINS)
    return np.arange(0, frames + 1, frames_per_bin, dtype=float) / rate


def network_series(messages: pd.DataFrame, edges: Floats) -> tuple[Floats, dict[str, Floats]]:
    """Return the centres of the equal time bins, and one sensor's values in them by plot title."""
    centres = (edges[:-1] + edges[1:]) / 2
    bin_width = edges[1]
    events = messages[messages["kind"] == "event"]
    arrived = messages[is_for_estimator(messages)].dropna(subset="arrival")

    def sum_by_bin(rows: pd.DataFrame, weights: "pd.Series[float] | None" = None) -> Floats:
        sums, _ = np.histogram(rows["time"], edges - _ROUNDING, weights=weights)
        return sums.astype(float)

    # As in the scores, the age is taken at the time of a frame: the first of each bin.
    series = {"Age of information": 1e3 * information_age(messages, edges[:-1] + _ROUNDING)}
    delays = arrived["arrival"] - arrived["time"]
    with np.errstate(invalid="ignore"):  # an empty bin has no mean
        series["Delay"] = 1e3 * sum_by_bin(arrived, delays) / sum_by_bin(arrived)
    if len(events):
        series["Events"] = sum_by_bin(events) / bin_width
    if events["delta"].any():
        thresholds = [
            rows.set_index("time")["delta"].sort_index().reindex(centres, method="ffill")
            for _, rows in events.groupby("node")
        ]
        series["Threshold"] = pd.concat(thresholds, axis=1).mean(axis=1).to_numpy()
    if messages["airtime"].any():
        series["Air time"] = 100 * np.diff(_airtime_until(messages, edges)) / bin_width
    return centres, series


def _airtime_until(messages: pd.DataFrame, times: Floats) -> Floats:
    """Return the air time used up to each time: the integral of the number of messages on air.

    The times of single attempts are not recorded, so a message's whole air time is placed just
    before its end.
    """
    ends = messages["ended"].to_numpy()
    starts = ends - messages["airtime"].to_numpy()
    changes = np.concatenate([starts, ends])
    order = changes.argsort(kind="stable")
    on_air = np.repeat([1.0, -1.0], len(ends))[order].cumsum()
    integral = np.append(0.0, (on_air[:-1] * np.diff(changes[order])).cumsum())
    total: Floats = np.interp(times, changes[order], integral)
    return total
