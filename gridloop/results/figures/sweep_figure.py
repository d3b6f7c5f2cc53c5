"""Draws figures of the summary against a varied key, as means over the seeds."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from gridloop.core.arrays import Floats
from gridloop.core.control import CONTROL
from gridloop.core.errors import InputError, listing, suggest
from gridloop.core.signals import matching
from gridloop.results.figures import style
from gridloop.results.figures.sheet import Layout, Sheet, chosen, drawing, require_few
from gridloop.results.figures.sweep_tables import (
    Point,
    control_rows,
    figure_paths,
    is_of_control,
    point_of,
    signal_units,
    varied_keys,
)
from gridloop.results.figures.sweep_units import quantity_of
from gridloop.results.figures.thinning import drawable
from gridloop.results.report.estimator_colours import colours_of

_MOST_CURVES = 21
_DEFAULT_PANELS = 4
_LOG_RATIO_X = 20  # the largest value over the smallest, from which an axis is logarithmic
_LOG_RATIO_Y = 50
_CATEGORY_WIDTH = 0.6  # of the distance between two categories


@dataclass(frozen=True)
class Choice:
    """What to show of each figure; see `Sweep.plot`."""

    x: str | None = None
    estimators: str | Sequence[str] | None = None
    log_x: bool | None = None
    log_y: bool | None = None
    degrees: bool = False


@dataclass(frozen=True)
class _Curve:
    """One estimator, at one setting of the keys that are not on the x axis."""

    estimator: str
    label: str
    colour: str
    variant: int
    """The index of its dash and its marker."""
    x: Floats
    runs: list[pd.DataFrame]
    """The rows of the table at each x."""


def plot_sweep(
    folder: Path, table: pd.DataFrame, patterns: Sequence[Any], choice: Choice, layout: Layout
) -> Figure:
    """Draw a panel for each figure that matches, and return the matplotlib figure."""
    paths = _paths(table, patterns)
    known = list(dict.fromkeys(table["estimator"]))
    wanted = "*" if choice.estimators is None else choice.estimators
    estimators = chosen(wanted, known, "estimator of this sweep")
    if not estimators:
        raise InputError(f"choose at least one estimator of {listing(known)}")
    of_control = list(filter(is_of_control, paths))
    if of_control == paths:
        table, estimators = control_rows(table), [CONTROL]
    elif of_control:
        table = pd.concat([table, control_rows(table)], ignore_index=True)
        estimators = [*estimators, CONTROL]
    key = _x_key(table, choice.x)
    values: list[Any] = estimators if key == "estimator" else list(dict.fromkeys(table[key]))
    is_numeric = all(isinstance(value, Real) and math.isfinite(value) for value in values)
    if choice.log_x and not (is_numeric and min(values) > 0):
        raise InputError(f"a logarithmic x axis needs positive numbers, and {key} has others")
    all_curves = _curves(table, key, estimators, None if is_numeric else values)
    units = signal_units(folder)

    with drawing(len(paths), layout) as sheet:
        notes: dict[str, Any] = {}
        if is_numeric:
            _scale_x(sheet, sorted(values), choice.log_x)
        for axes, path in zip(sheet.axes, paths, strict=True):
            curves = [
                curve
                for curve in all_curves
                if not of_control or (curve.estimator == CONTROL) == (path in of_control)
            ]
            quantity = quantity_of(path, units)
            if choice.degrees:
                quantity = quantity.in_degrees()
            points = [[point_of(runs, path) for runs in curve.runs] for curve in curves]
            _scale_y(axes, path, points, choice.log_y)
            for curve, own in zip(curves, points, strict=True):
                line = _draw_curve(axes, curve, own, quantity.scale, joined=is_numeric)
                sheet.entries[curve.label] = line
                notes |= _mark_runs(axes, curve, own, quantity.scale, each=key == "estimator")
            notes |= _mark_gaps(sheet, axes, curves, points)
            sheet.label_y(axes, quantity.name, quantity.unit)
        if key == "estimator":
            sheet.entries.clear()  # the axis names them
        else:
            sheet.label_x(key)
        sheet.entries |= _describe_intervals(table) | notes
        if not is_numeric:
            sheet.name_categories([str(value) for value in values])
    return sheet.figure


def _paths(table: pd.DataFrame, patterns: Sequence[Any]) -> list[str]:
    known = figure_paths(table)
    if not known:
        raise InputError(f"no run of this sweep has scores. {table['reason'].iloc[0]}")
    paths = chosen(patterns, known, "figure of this sweep")
    if not paths:
        main = matching("groups.*.rmse", known) or matching("rmse.*", known) or ["coverage"]
        paths = (_main_of_objectives(table, known) or main)[:_DEFAULT_PANELS]
    require_few(len(paths), paths)
    return paths


def _main_of_objectives(table: pd.DataFrame, known: Sequence[str]) -> list[str]:
    return [
        path
        for figure in ("share_outside", "rms")
        for path in matching(f"{CONTROL}.objectives.*.{figure}", known)
        if path.count(".") == 3 and table[path].notna().any()
    ]


def _x_key(table: pd.DataFrame, wanted: str | None) -> str:
    """Return the key of the x axis. A sweep over the seeds alone has the estimators there."""
    keys = varied_keys(table)
    if wanted is None:
        return next((key for key in keys if table[key].nunique() > 1), [*keys, "estimator"][0])
    if wanted not in keys:
        raise InputError(f"x: this sweep did not vary '{wanted}'. {suggest(str(wanted), keys)}")
    return wanted


def _curves(
    table: pd.DataFrame, key: str, estimators: Sequence[str], categories: list[Any] | None
) -> list[_Curve]:
    """Return a curve for each estimator and setting. A mean over other keys would hide them."""
    others = [other for other in varied_keys(table) if other != key and table[other].nunique() > 1]
    settings = pd.Series("", index=table.index)
    for other, name in zip(others, _short_names(others), strict=True):
        settings += f", {name} = " + table[other].astype(str)
    variants = list(dict.fromkeys(settings))
    known = list(dict.fromkeys(table["estimator"]))
    cases = [(estimator, setting) for estimator in estimators for setting in variants]
    if len(cases) > _MOST_CURVES:
        raise InputError(
            f"a panel has at most {_MOST_CURVES} curves, but this one would have {len(cases)}. "
            "Choose fewer estimators, or another key for x."
        )
    colours = colours_of(known)
    curves = []
    for position, (estimator, setting) in enumerate(cases):
        rows = table[(table["estimator"] == estimator) & (settings == setting)]
        values = list(dict.fromkeys(rows[key]))
        if categories is None:
            values.sort()
            x = np.array(values, dtype=float)
        else:
            beside = 0 if key == "estimator" else (position + 0.5) / len(cases) - 0.5
            x = np.array([categories.index(value) for value in values]) + _CATEGORY_WIDTH * beside
        index = known.index(estimator)
        variant = variants.index(setting) if others else index
        curve = _Curve(
            estimator=estimator,
            label=estimator + setting,
            colour=style.colour(variant) if len(known) == 1 and others else colours[estimator],
            variant=variant,
            x=x,
            runs=[rows[rows[key] == value] for value in values],
        )
        if values:  # a varied key may switch an estimator off
            curves.append(curve)
    return curves


def _short_names(keys: Sequence[str]) -> list[str]:
    """Return the last two parts of each key, if these tell the keys apart."""
    short = [".".join(key.split(".")[-2:]) for key in keys]
    return short if len(set(short)) == len(keys) else list(keys)


def _scale_x(sheet: Sheet, values: Sequence[float], logarithmic: bool | None) -> None:
    if logarithmic is None:
        logarithmic = False
        if len(values) > 2 and 0 < _LOG_RATIO_X * values[0] <= values[-1]:
            logarithmic = _unevenness(np.log(values)) < _unevenness(np.array(values))
    if logarithmic:
        for axes in sheet.axes:
            axes.set_xscale("log")
    elif all(float(value).is_integer() for value in values):
        sheet.count_along_x()


def _unevenness(values: Floats) -> float:
    """Return the largest gap between ascending values, as a share of their range."""
    return float(np.diff(values).max() / (values[-1] - values[0]))


def _scale_y(axes: Axes, path: str, points: list[list[Point]], logarithmic: bool | None) -> None:
    means = [point.mean.value for own in points for point in own if point.mean.value is not None]
    is_positive = bool(means) and min(means) > 0
    if logarithmic and not is_positive:
        raise InputError(f"a logarithmic y axis needs positive means, and {path} has others")
    if logarithmic is None:
        logarithmic = is_positive and max(means) >= _LOG_RATIO_Y * min(means)
    if logarithmic:
        axes.set_yscale("log")


def _means(points: Sequence[Point], scale: float) -> Floats:
    return scale * drawable(np.array([point.mean.value for point in points], dtype=float))


def _draw_curve(
    axes: Axes, curve: _Curve, points: Sequence[Point], scale: float, joined: bool
) -> Line2D:
    means = _means(points, scale)
    margins = scale * drawable(np.array([point.mean.margin for point in points], dtype=float))
    if np.isfinite(margins).any():
        axes.errorbar(curve.x, means, margins, ecolor=curve.colour, **style.ERROR_BARS)
    (line,) = axes.plot(
        curve.x,
        means,
        label=curve.label,
        color=curve.colour,
        linestyle=style.dash(curve.variant) if joined else "none",
        linewidth=1.0,
        marker=style.marker(curve.variant),
        markersize=3.2,
        zorder=2.5,
    )
    axes.update_datalim([(x, 1) for x in curve.x], updatey=False)  # also where it has no value
    return line


def _mark_runs(
    axes: Axes, curve: _Curve, points: Sequence[Point], scale: float, each: bool
) -> dict[str, Any]:
    """Ring the means with runs that did not pass, and count the runs where some are left out."""
    entries: dict[str, Any] = {}
    for x, y, point in zip(curve.x, _means(points, scale), points, strict=True):
        if point.mean.value is None:
            continue
        if each and point.mean.total > 1:
            values = scale * drawable(point.values)
            beside = np.full(len(values), x - 0.15)
            (entries["one seed"],) = axes.plot(beside, values, ".", color=style.GREY, markersize=3)
        if point.not_passed:
            ring: dict[str, Any] = {"fillstyle": "none", "markersize": 7, "markeredgewidth": 0.6}
            (entries["not all runs passed"],) = axes.plot(x, y, "o", color=style.BLACK, **ring)
        if point.mean.count < point.mean.total:
            count = f"{point.mean.count}/{point.mean.total}"
            axes.annotate(count, (x, y), (4, 4), textcoords="offset points", fontsize=6)
            entries["k/n: runs in the mean"] = Line2D([], [], linestyle="none")
    return entries


def _mark_gaps(
    sheet: Sheet, axes: Axes, curves: Sequence[_Curve], points: list[list[Point]]
) -> dict[str, Any]:
    """Put a cross above the panel wherever no run of a curve has the figure."""
    entries = {}
    for curve, own in zip(curves, points, strict=True):
        gaps = [x for x, point in zip(curve.x, own, strict=True) if point.mean.value is None]
        if gaps:
            label = f"{curve.label}: no value"
            sheet.mark_above(axes, gaps, marker="x", color=curve.colour, label=label)
            cross = Line2D([], [], color=style.BLACK, marker="x", markersize=4, linestyle="none")
            is_partly = any(point.mean.spoilt and point.mean.count for point in own)
            entries["a run has no value" if is_partly else "no run has a value"] = cross
    return entries


def _describe_intervals(table: pd.DataFrame) -> dict[str, Any]:
    seeds = table["seed"].nunique()
    if seeds == 1:
        return {"one seed, so no interval": Line2D([], [], linestyle="none")}
    bar = Line2D([], [], color=style.BLACK, marker="|", markersize=7, linestyle="none")
    return {f"95 % interval, {seeds} seeds": bar}
