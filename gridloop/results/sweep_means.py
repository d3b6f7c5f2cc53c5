"""A sweep's means over the seeds, as rows, tables and plots."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from gridloop.core.control import CONTROL
from gridloop.results.changes.digest import Changes, unchanged_section
from gridloop.results.changes.trends import Study, Trend
from gridloop.results.paired import OVER_SEEDS, Case, ScoresByCase
from gridloop.results.report.means import Mean, Metric, Scores
from gridloop.results.report.score_tables import ScoreTable
from gridloop.results.report.sections import Figure, Line, Section

_MOST_POINTS_AS_COLUMNS = 7
_LEADING_PLOTS = 3

Means = dict[Metric, dict[Case, Mean]]


def means_over_seeds(
    cases: ScoresByCase,
    metrics: Sequence[Metric],
    mean: Callable[[Metric, Collection[Scores | None]], Mean],
) -> Means:
    """Return each metric's mean in each case."""
    return {
        metric: {case: mean(metric, runs.values()) for case, runs in cases.items()}
        for metric in metrics
    }


def stored_mean(metric: Metric, runs: Collection[Scores | None]) -> Mean:
    """Return the mean of a figure as it is stored, also where the tables hide it."""
    return Mean.of([metric.stored(scores) for scores in runs])


def rows_of_means(keys: Sequence[str], means: Means) -> list[dict[str, Any]]:
    """Return the rows of `means.csv`, given the varied keys."""
    return [
        {
            **dict(zip(keys, case.values, strict=True)),
            "estimator": case.estimator,
            "metric": metric.path,
            "mean": mean.value,
            "margin_95": mean.margin,
            "runs": mean.count,
        }
        for metric, by_case in means.items()
        for case, mean in by_case.items()
    ]


def table_of_means(estimator: str, keys: Sequence[str], means: Means) -> ScoreTable:
    """Return one estimator's means, with a row for each point and a column for each metric."""
    cases = next(iter(means.values()), {})  # every metric has the same cases
    rows = []
    for case in cases:
        if case.estimator == estimator:
            cells = [by_case[case].cell(metric) for metric, by_case in means.items()]
            rows.append((case.point, cells))
    title = f"{estimator}, by {', '.join(keys)}" if keys else estimator
    return ScoreTable(title, [metric.label for metric in means], rows)


def _upright(tables: Sequence[ScoreTable]) -> list[ScoreTable]:
    return [
        replace(table.turned(), is_sortable=False)
        if len(table.rows) <= _MOST_POINTS_AS_COLUMNS
        else table
        for table in tables
    ]


def sections_of(
    study: Study, changes: Changes, tables: Sequence[ScoreTable], paired: Sequence[ScoreTable]
) -> list[Section]:
    """Return the parts of a sweep's page: what changed, and then all the rest, folded."""
    plots = _plots(study) if study.is_varied else {}
    leading = list(plots)[:_LEADING_PLOTS]
    sections = [
        Section(
            "What changed" if study.is_varied else "Results",
            changes.caption,
            changes.upright_tables(_MOST_POINTS_AS_COLUMNS),
            [plots.pop(each) for each in leading],
            lines=changes.lines,
        )
    ]
    for index, key in enumerate(study.keys):
        if figures := [figure for (_, at), figure in plots.items() if at == index]:
            sections.append(Section(f"Against {key}", figures=figures))
    sections += unchanged_section(study, changes)
    caption = "Means over the seeds, with 95 % confidence intervals. sweep.csv has every run."
    remark = "Every main figure, with the measured times."
    sections.append(Section("Means", caption, _upright(tables), folded=True, remark=remark))
    if paired:
        sections.append(Section("Paired differences", OVER_SEEDS, _upright(paired), folded=True))
    return sections


def _plots(study: Study) -> dict[tuple[Metric, int], Figure]:
    """Return a plot of each metric against each key that moves it, with the most telling first."""
    plots: dict[tuple[Metric, int], None] = {}
    for trend in study.moved():
        for index in range(len(study.keys)):
            found = trend.strongest(index)
            if found and found.verdict not in ("same", "jitter"):
                plots[trend.metric, index] = None
    return {
        (metric, index): _figure([t for t in study.trends if t.metric == metric], study.keys, index)
        for metric, index in plots
    }


def _figure(trends: Sequence[Trend], keys: Sequence[str], x_index: int) -> Figure:
    """Plot a metric against one key, with a line for each estimator and setting of the others.

    Averaging over the other keys would hide their effect. An estimator in which nothing changes
    is one dashed line, to compare with. It leaves out the values at which nothing was scored.
    """
    lines = []
    for trend in trends:
        series: dict[str, list[tuple[Any, Mean]]] = {}
        for case, mean in trend.means.items():
            settings = dict(zip(keys, case.values, strict=True))
            x = settings.pop(keys[x_index])
            others = [f"{key} = {value}" for key, value in settings.items()]
            series.setdefault(", ".join([case.estimator, *others]), []).append((x, mean))
        if trend.verdict == "same":
            points = [point for points in series.values() for point in points]
            level = list((dict(points) | {x: mean for x, mean in points if mean.count}).items())
            line = _line(f"{trend.estimator} (unchanged)", level, trend, variant=0)
            lines.append(replace(line, style="dashed", low=None, high=None))
        else:
            for variant, (label, points) in enumerate(series.items()):
                lines.append(_line(label, points, trend, variant))
    metric = trends[0].metric
    spoilt = [case.point for trend in trends for case, mean in trend.means.items() if mean.spoilt]
    gaps = f"{metric.undefined} at {'; '.join(spoilt)}" if spoilt else ""
    return Figure(metric.label, gaps, x_label=keys[x_index], y_label=metric.unit, lines=lines)


def _line(label: str, points: list[tuple[Any, Mean]], trend: Trend, variant: int) -> Line:
    if not any(isinstance(x, str | None) for x, _ in points):
        points = sorted(points, key=lambda point: point[0])
    scale = trend.metric.scale
    values = pd.Series([mean.value for _, mean in points], dtype=float) * scale
    margins = pd.Series([mean.margin for _, mean in points], dtype=float) * scale
    return Line(
        name=label,
        x=[x for x, _ in points],
        y=values,
        style="marked",
        low=values - margins,
        high=values + margins,
        colour=variant,
        estimator="" if trend.metric.keys[0] == CONTROL else trend.estimator,
    )
