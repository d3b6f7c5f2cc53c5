"""Draws signals and their errors over the time of a run."""

import math
from collections.abc import Sequence
from numbers import Real
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gridloop.core.errors import InputError, listing
from gridloop.results.figures.run_artist import PanelArtist, View
from gridloop.results.figures.run_control import mark_bands
from gridloop.results.figures.run_panels import (
    Panel,
    against,
    panel_of,
    plottable,
    reference_panel,
)
from gridloop.results.figures.sheet import Layout, chosen, drawing, require_few
from gridloop.results.storage.aligned_tables import Records
from gridloop.results.storage.manifest import Manifest


def plot_run(folder: Path, patterns: Sequence[Any], view: View, layout: Layout) -> Figure:
    """Draw a panel for each signal that matches, and return the figure."""
    _check(view)
    records = Records(folder, Manifest.read(folder))
    span = _time_span(records, view)
    panels = _panels(records, patterns, view)
    with drawing(len(panels), layout) as sheet:
        marks: dict[str, Any] = {}
        for axes, (panel, as_errors) in zip(sheet.axes, panels, strict=True):
            artist = PanelArtist(sheet, axes, panel, view, span, as_errors)
            artist.draw()
            if view.marks:
                marks |= artist.mark_failed_steps()
                marks |= _mark_run(axes, records, span)
                if not as_errors:
                    marks |= mark_bands(axes, records, panel.name, artist.scale)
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
        has_values = bool(panel.commands or (view.truth and panel.truth))
        if not has_sources and (view.errors is True or not has_values):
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
