"""Draws signals and their errors over the time of a run."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from pathlib import Path
from typing import Any, Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gridloop.core.arrays import Floats, Indices, Mask
from gridloop.core.errors import InputError, listing
from gridloop.results.figures import style
from gridloop.results.figures.run_panels import (
    Estimates,
    Panel,
    against,
    beside_truth,
    panel_of,
    plottable,
    reference_panel,
)
from gridloop.results.figures.sheet import Layout, Sheet, chosen, drawing, require_few
from gridloop.results.figures.thinning import MOST_POINTS, drawable, thinned_dots, thinned_line
from gridloop.results.report.series import extremes
from gridloop.results.storage.aligned_tables import Records, Series
from gridloop.results.storage.manifest import Manifest

_MOST_MARKS = 300
_FEW_DOTS = 150
_WIDEST_BAND_IN_VIEW = 3  # times its median width; a filter's first sigmas would set the scale
_SENSOR_MARKERS = ("o", "+", "^", "s", "v")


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


def plot_run(folder: Path, patterns: Sequence[Any], view: View, layout: Layout) -> Figure:
    """Draw a panel for each signal that matches, and return the figure."""
    _check(view)
    records = Records(folder, Manifest.read(folder))
    span = _time_span(records, view)
    panels = _panels(records, patterns, view)
    with drawing(len(panels), layout) as sheet:
        marks: dict[str, Any] = {}
        for axes, (panel, as_errors) in zip(sheet.axes, panels, strict=True):
            artist = _PanelArtist(sheet, axes, panel, view, span, as_errors)
            artist.draw()
            if view.marks:
                marks |= artist.mark_failed_steps()
                marks |= _mark_run(axes, records, span)
            axes.set_xlim(span)
        sheet.entries |= marks
        sheet.label_x("time (s)")
    return sheet.figure


def _check(view: View) -> None:
    if view.errors not in (False, True, "below"):
        raise InputError(f"errors: give True, False or 'below', not {view.errors!r}")
    if not (isinstance(view.band, Real) and 0 <= view.band < math.inf):
        raise InputError(f"band: give a number of sigmas, or 0 for no band, not {view.band!r}")
    for name, time in (("start", view.start), ("end", view.end)):
        if time is not None and not (isinstance(time, Real) and math.isfinite(time)):
            raise InputError(f"{name}: give a time in seconds, not {time!r}")


def _time_span(records: Records, view: View) -> tuple[float, float]:
    if records.end < 0:
        raise InputError(f"the run in {records.folder} stopped before it recorded anything")
    last = records.end or records.manifest.duration
    start = 0.0 if view.start is None else view.start
    end = last if view.end is None else view.end
    if max(start, 0) >= min(end, last):
        raise InputError(
            f"there is nothing to draw from {start:g} to {end:g} s: "
            f"the run was recorded from 0 to {last:g} s"
        )
    return max(start, 0), min(end, last)


def _panels(records: Records, patterns: Sequence[Any], view: View) -> list[tuple[Panel, bool]]:
    """Return the content of each panel, and whether it shows the errors."""
    known = plottable(records)
    names = chosen(patterns, known, "signal of this run")
    if not names:
        raise InputError(f"name at least one signal to draw. This run has {listing(known)}.")
    require_few(len(names) * (2 if view.errors == "below" else 1), names)
    wanted = "*" if view.estimators is None and records.estimators else view.estimators or []
    estimators = chosen(wanted, list(records.estimators), "estimator of this run")
    panels = [panel_of(records, name, estimators) for name in names]
    if view.reference is not None:
        reference = reference_panel(records, view.reference, estimators)
        if not any(panel.is_angle for panel in panels):
            raise InputError(
                f"a reference applies to angles, and there is none in {listing(names)}"
            )
        panels = [against(panel, reference) if panel.is_angle else panel for panel in panels]

    shown = []
    for panel in panels:
        has_sources = bool(panel.estimates or (view.measurements and panel.readings))
        has_errors = has_sources and panel.truth is not None
        if not has_sources and (view.errors is True or not (view.truth and panel.truth)):
            raise InputError(
                f"there is nothing to draw for '{panel.name}': "
                "none of the chosen estimators and sensors gives it"
            )
        if view.errors is True and not has_errors:
            raise InputError(f"'{panel.name}' has no errors, since the plant has no such signal")
        if view.errors is not True:
            shown.append((panel, False))
        if view.errors and has_errors:
            shown.append((panel, True))
    return shown


class _PanelArtist:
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
        self._scale = 180 / math.pi if self._in_degrees else 1.0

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
                look = {"label": label, "marker": "|", "color": style.colour(estimates.index)}
                entries[label] = self._sheet.mark_above(self._axes, times[first_in_bin], **look)
        return entries

    def _draw_readings(self) -> None:
        several = len(self._panel.readings) > 1
        for position, readings in enumerate(self._panel.readings):
            times = readings.series.times
            values = self._shown(readings.series)
            visible = self._within(times) & np.isfinite(values)
            is_few = np.count_nonzero(visible) <= _FEW_DOTS
            faulty = readings.faulty & self._view.marks
            marker = _SENSOR_MARKERS[position % len(_SENSOR_MARKERS)]
            size = (2.0 if is_few else 1.2) * (1 if marker == "o" else 1.6)
            label = f"measured ({readings.sensor})" if several else "measured"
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
        colour = style.colour(estimates.index)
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
        half = self._view.band * self._scale * drawable(series.sigma[rows])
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
        return self._scale * drawable(values)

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


def _mark_run(axes: Axes, records: Records, span: tuple[float, float]) -> dict[str, Any]:
    """Mark the warm-up and the scenario's events, and return their entries for the legend."""
    start, end = span
    entries: dict[str, Any] = {}
    warmup = records.manifest.warmup
    if warmup > start:
        shade: dict[str, Any] = {"color": "#000000", "alpha": 0.07, "linewidth": 0, "zorder": 0}
        entries["warm-up"] = axes.axvspan(start, min(warmup, end), label="warm-up", **shade)
    journal = records.table("journal")
    events = journal[(journal["source"] == "event") & journal["time"].between(start, end)]
    actions = dict.fromkeys(text.partition(" ")[0] for text in events["text"])
    for time in dict.fromkeys(events["time"]):
        line = axes.axvline(time, color="#555555", linestyle=":", linewidth=0.7, zorder=1.8)
        entries[f"event: {', '.join(actions)}"] = line
    return entries
