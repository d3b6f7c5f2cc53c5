"""A sweep's means over the seeds, as rows, tables and plots."""

from collections.abc import Callable, Collection, Sequence
from typing import Any

import pandas as pd

from gridloop.results.paired import OVER_SEEDS, Case, ScoresByCase
from gridloop.results.report.means import Mean, Metric, Scores
from gridloop.results.report.score_tables import ScoreTable
from gridloop.results.report.sections import Figure, Line, Section

_MOST_POINTS_AS_COLUMNS = 7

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
        table.turned() if len(table.rows) <= _MOST_POINTS_AS_COLUMNS else table for table in tables
    ]


def sections_of(
    tables: Sequence[ScoreTable], paired: Sequence[ScoreTable], keys: Sequence[str], means: Means
) -> list[Section]:
    """Return the parts of a sweep's page: its tables, and its plots against each key."""
    caption = "Means over the seeds, with 95 % confidence intervals. sweep.csv has every run."
    sections = [Section("Means", caption, _upright(tables), wide=True)]
    if paired:
        sections.append(Section("Paired differences", OVER_SEEDS, _upright(paired)))
    for key in keys:
        figures = [_figure(metric, by_case, keys, key) for metric, by_case in means.items()]
        sections.append(Section(f"Against {key}", figures=figures))
    return sections


def _figure(metric: Metric, by_case: dict[Case, Mean], keys: Sequence[str], x_key: str) -> Figure:
    """Plot a metric against one key, with a line for each estimator and setting of the others.

    Averaging over the other keys would hide their effect.
    """
    series: dict[str, list[tuple[Any, Mean]]] = {}
    for case, mean in by_case.items():
        settings = dict(zip(keys, case.values, strict=True))
        x = settings.pop(x_key)
        others = [f"{key} = {value}" for key, value in settings.items()]
        series.setdefault(", ".join([case.estimator, *others]), []).append((x, mean))
    lines = []
    for colour, (label, points) in enumerate(series.items()):
        if not any(isinstance(x, str | None) for x, _ in points):
            points.sort(key=lambda point: point[0])
        values = pd.Series([mean.value for _, mean in points], dtype=float) * metric.scale
        margins = pd.Series([mean.margin for _, mean in points], dtype=float) * metric.scale
        lines.append(
            Line(
                name=label,
                x=[x for x, _ in points],
                y=values,
                style="marked",
                low=values - margins,
                high=values + margins,
                colour=colour,
            )
        )
    return Figure(metric.label, subtitle="", x_label=x_key, y_label=metric.unit, lines=lines)
