"""Draws the values or the errors of one signal into a panel."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from matplotlib.axes import Axes

from gridloop.core.arrays import Floats, Indices, Mask
from gridloop.results.figures import style
from gridloop.results.figures.run_control import Commands
from gridloop.results.figures.run_panels import (
    Estimates,
    Panel,
    beside_truth,
)
from gridloop.results.figures.sheet import Sheet
from gridloop.results.figures.thinning import MOST_POINTS, drawable, thinned_dots, thinned_line
from gridloop.results.report.series import extremes
from gridloop.results.storage.aligned_tables import Series

_MOST_MARKS = 300
_FEW_DOTS = 150
_WIDEST_BAND_IN_VIEW = 3  # times its median width; a filter's first sigmas would set the scale
_SENSOR_MARKERS = ("o", "+", "^")  # more sensors than these are not told apart


@dataclass(frozen=True)
class View:
    """What to show of each signal; see `Run.plot`."""

    estimators: str | Sequence[str] | None
    errors: bool | Literal["below"]
    truth: bool
    measurements: bool
    band: float
    start: float | None
    end: float | None
    degrees: bool
    reference: str | None
    marks: bool


class PanelArtist:
    """Draws the values or the errors of one signal."""

    def __init__(
        self,
        sheet: Sheet,
        axes: Axes,
        panel: Panel,
        view: View,
        span: tuple[float, float],
        as_errors: bool,
    ) -> None:
        self._sheet = sheet
        self._axes = axes
        self._panel = panel
        self._view = view
        self._span = span
        self._as_errors = as_errors
        self._in_degrees = view.degrees and panel.is_angle
        self.scale = 180 / math.pi if self._in_degrees else 1.0

    def draw(self) -> None:
        """Draw every source, and label the y axis."""
        panel = self._panel
        is_recorded = panel.signal is not None and panel.signal.recorded
        name = panel.name
        if self._as_errors:
            name = f"{'residual' if is_recorded else 'error'} of {name}"
            self._axes.axhline(0, color=style.BLACK, linewidth=0.4, zorder=1.8)
        elif self._view.truth and panel.truth is not None:
            label = "recorded" if is_recorded else "truth"
            # The truth lies on top. A recording is noisy, and would hide the estimates there.
            order = 1.9 if is_recorded else 3
            line = self._line(panel.truth, label, color=style.BLACK, linewidth=0.6, zorder=order)
            self._sheet.entries[label] = line
        if self._view.measurements:
            self._draw_readings()
        for estimates in panel.estimates:
            self._draw_estimates(estimates)
        unit = panel.signal.unit if panel.signal else ""
        if panel.commands and not self._as_errors:
            self._draw_commands(panel.commands)
            unit = unit or panel.commands.set_point.unit
        self._sheet.label_y(self._axes, name, "degrees" if self._in_degrees else unit)
        self._axes.autoscale_view()

    def mark_failed_steps(self) -> dict[str, Any]:
        """Add each estimator's row of marks above the panel, and return the legend's entries."""
        start, end = self._span
        entries = {}
        for estimates in self._panel.estimates:
            times = estimates.series.times
            times = times[estimates.failed & self._within(times)]
            bins = np.floor((times - start) / (end - start) * _MOST_MARKS)
            _, first_in_bin = np.unique(bins, return_index=True)
            if len(times):
                label = f"{estimates.label}: failed step"
                look = {"label": label, "marker": "|", "color": estimates.colour}
                entries[label] = self._sheet.mark_above(self._axes, times[first_in_bin], **look)
        return entries

    def _draw_commands(self, commands: Commands) -> None:
        """Draw the set-points as the plant took them, over what the controller had asked for."""
        applied = commands.applied
        # Corners at the ends of the time span keep the steps that are only partly within it.
        times = applied.times.clip(*self._span)
        touching = (applied.times[1::2] > self._span[0]) & (applied.times[::2] < self._span[1])
        rows = touching.repeat(2)
        points = thinned_line(times[rows], self.scale * drawable(applied.values[rows]))
        look: dict[str, Any] = {"color": style.RED, "linewidth": 0.9, "zorder": 2.8}
        (self._sheet.entries["set-point"],) = self._axes.plot(*points, label="set-point", **look)
        times = commands.requested.times
        values = self.scale * drawable(commands.requested.values)
        look = {"marker": "+", "markersize": 2.5, "color": style.GREY}
        self._dots(times, values, self._within(times) & np.isfinite(values), "requested", look)

    def _draw_readings(self) -> None:
        by_sensor = 1 < len(self._panel.readings) <= len(_SENSOR_MARKERS)
        for position, readings in enumerate(self._panel.readings):
            times = readings.series.times
            values = self._shown(readings.series)
            visible = self._within(times) & np.isfinite(values)
            is_few = np.count_nonzero(visible) <= _FEW_DOTS
            faulty = readings.faulty & self._view.marks
            marker = _SENSOR_MARKERS[position if by_sensor else 0]
            size = (2.0 if is_few else 1.2) * (1 if marker == "o" else 1.6)
            label = f"measured ({readings.sensor})" if by_sensor else "measured"
            sound = {"marker": marker, "markersize": size, "color": style.GREY}
            self._dots(times, values, visible & ~faulty, label, sound)
            size = 4 if np.count_nonzero(visible & faulty) <= _FEW_DOTS / 5 else 2.2
            bad = {"marker": "x", "markersize": size, "color": style.RED}
            self._dots(times, values, visible & faulty, "bad data", bad)

    def _dots(
        self, times: Floats, values: Floats, which: Mask, label: str, look: dict[str, Any]
    ) -> None:
        if which.any():
            edge = 0.6 if look["marker"] in "+x" else 0
            (dots,) = self._axes.plot(
                *thinned_dots(times[which], values[which]),
                linestyle="none",
                markeredgewidth=edge,
                label=label,
                zorder=1.95,
                **look,
            )
            self._sheet.entries.setdefault(label, dots)

    def _draw_estimates(self, estimates: Estimates) -> None:
        colour = estimates.colour
        # One estimator may give a signal once for each of its channels.
        own = [other.label for other in self._panel.estimates if other.index == estimates.index]
        dash = style.dash(estimates.index + own.index(estimates.label))
        label = estimates.label
        line = self._line(estimates.series, label, color=colour, linestyle=dash, linewidth=1.0)
        band = self._band(estimates.series, colour)
        entries = self._sheet.entries
        with_band = f"{label} \N{PLUS-MINUS SIGN}{self._view.band:g}\N{GREEK SMALL LETTER SIGMA}"
        if band is not None:
            entries.pop(label, None)
            entries[with_band] = (band, line)
        elif with_band not in entries:
            entries[label] = line

    def _line(self, series: Series, label: str, **look: Any) -> Any:
        rows = self._rows(series.times)
        points = thinned_line(series.times[rows], self._shown(series)[rows])
        (line,) = self._axes.plot(
            *points, label=label, marker="o" if len(rows) == 1 else "", **look
        )
        return line

    def _band(self, series: Series, colour: str) -> Any:
        """Draw the sigmas around the estimate, or around an error of zero."""
        if series.sigma is None or not self._view.band:
            return None
        rows = self._rows(series.times)
        times = series.times[rows]
        shown = self._shown(series)[rows]
        centre = 0 * shown if self._as_errors else shown
        half = self._view.band * self.scale * drawable(series.sigma[rows])
        known = np.isfinite(centre + half) & (half > 0)
        if not known.any():
            return None
        low = centre - half
        high = centre + half
        kept = np.union1d(extremes(low, MOST_POINTS // 2), extremes(high, MOST_POINTS // 2))
        limits = self._axes.dataLim.frozen()
        band = self._axes.fill_between(
            times[kept], low[kept], high[kept], color=colour, alpha=0.2, linewidth=0, zorder=1.7
        )
        self._axes.dataLim.set(limits)
        usual = known & (half <= _WIDEST_BAND_IN_VIEW * np.median(half[known]))
        self._axes.update_datalim([(times[0], low[usual].min()), (times[0], high[usual].max())])
        return band

    def _shown(self, series: Series) -> Floats:
        panel = self._panel
        values = series.errors if self._as_errors else series.values
        if not self._as_errors and panel.truth and panel.signal and panel.signal.angle:
            values = beside_truth(series, panel.truth)
        return self.scale * drawable(values)

    def _within(self, times: Floats) -> Mask:
        start, end = self._span
        return (times >= start) & (times <= end)

    def _rows(self, times: Floats) -> Indices:
        """Return the rows in the time span. If it has under two, their neighbours make a line."""
        rows = np.flatnonzero(self._within(times))
        if len(rows) >= 2:
            return rows
        first, last = np.searchsorted(times, self._span)
        return np.arange(max(first - 1, 0), min(last + 1, len(times)))
