"""Paired differences between the cases of a study, with their confidence intervals.

Runs with the same seed share their random draws. The difference is taken for each seed before it is
averaged, so the scatter that both runs share cancels, and a small effect shows with few seeds.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from pathlib import Path
from typing import Any, Literal, NamedTuple, TypeVar

import pandas as pd

from gridloop.results.report.formatting import NOTHING
from gridloop.results.report.means import Mean, Metric, Scores
from gridloop.results.report.score_tables import Cell, ScoreTable
from gridloop.results.storage.csv_export import write_csv

Kept = TypeVar("Kept")

OVER_SEEDS = (
    "Each difference is taken between runs with the same seed. Its mean is given with a 95 % "
    "confidence interval (Student's t), and is marked as unclear if that interval includes zero. "
    "Of 20 differences that are really zero, one looks clear by chance."
)


class Case(NamedTuple):
    """One estimator, or the control, at one point of a study. Its runs differ only in seed."""

    values: tuple[Any, ...]
    """The value of each varied key."""
    estimator: str

    @property
    def point(self) -> str:
        """The values, as a label."""
        return ", ".join(map(str, self.values)) or "all"


ScoresByCase = Mapping[Case, Mapping[int, Scores | None]]
"""Each case's scores by seed, with None for a run that has no valid ones."""


@dataclass(frozen=True)
class Difference:
    """A metric of one case, minus that of a reference case."""

    case: Case
    reference: Case
    metric: Metric
    mean: Mean
    over: Literal["seeds", "steps"] = "seeds"
    """What is paired, and so which scatter the interval covers."""

    def cell(self) -> Cell:
        """Return the difference with its interval, and with what limits its meaning."""
        mean = self.mean
        if mean.spoilt:
            aside = f"in {mean.spoilt} of {mean.total} {self.over}"
            return Cell(self.metric.undefined, aside, badness=math.inf)
        if mean.value is None:
            return Cell(NOTHING)
        if mean.value == 0 and not mean.margin:
            text = "same"
        else:
            text = ("+" if mean.value > 0 else "\u2212") + self._size(abs(mean.value))
        remarks = []
        if mean.margin:
            text += f" \u00b1 {self._size(mean.margin)}"
            if abs(mean.value) <= mean.margin:
                remarks.append("unclear")
        elif mean.margin is None and mean.value:
            remarks.append("no interval")
        if mean.count < mean.total:
            remarks.append(f"{mean.count} of {mean.total} {self.over}")
        return Cell(text, ", ".join(remarks), badness=mean.value)

    def _size(self, size: float) -> str:
        return f"{100 * size:.3g} points" if self.metric.is_share else self.metric.show(size)


def all_runs(cases: Mapping[Case, Mapping[int, Kept]]) -> list[Kept]:
    """Return the scores of every case and seed."""
    return [scores for by_seed in cases.values() for scores in by_seed.values()]


def paired_differences(cases: ScoresByCase, metrics: Sequence[Metric]) -> list[Difference]:
    """Return each point against the estimator's first, and at each point all pairs of estimators.

    A case without any scores is left out. So is a metric that no seed has in both cases.
    """
    differences = []
    for case, reference in _pairs([case for case in cases if any(cases[case].values())]):
        seeds = [seed for seed in cases[case] if seed in cases[reference]]
        pairs = [(cases[case][seed], cases[reference][seed]) for seed in seeds]
        for metric in metrics:
            figures = [(metric.of(first), metric.of(second)) for first, second in pairs]
            mean = Mean.of([None if a is None or b is None else a - b for a, b in figures])
            mean = mean.spoilt_by(sum(any(map(metric.spoils_mean, pair)) for pair in pairs))
            if mean.count:
                differences.append(Difference(case, reference, metric, mean))
    return differences


def _pairs(cases: Sequence[Case]) -> Iterator[tuple[Case, Case]]:
    first_of: dict[str, Case] = {}
    by_point: dict[tuple[Any, ...], list[Case]] = {}
    for case in cases:
        by_point.setdefault(case.values, []).append(case)
        if first_of.setdefault(case.estimator, case) is not case:
            yield case, first_of[case.estimator]
    for at_point in by_point.values():
        for reference, case in combinations(at_point, 2):
            yield case, reference


def write_paired(
    folder: Path, keys: Sequence[str], differences: Sequence[Difference]
) -> pd.DataFrame:
    """Write `paired.csv` and return its content, given the varied keys."""
    case_columns = [*keys, "estimator"]
    columns = [
        *case_columns,
        *(f"reference.{column}" for column in case_columns),
        *("metric", "difference", "margin_95", "over", "pairs"),
    ]
    rows = [dict(zip(columns, _cells(each), strict=True)) for each in differences]
    write_csv(folder / "paired.csv", rows, columns)
    return pd.DataFrame(rows, columns=columns)


def _cells(difference: Difference) -> list[Any]:
    return [
        *difference.case.values,
        difference.case.estimator,
        *difference.reference.values,
        difference.reference.estimator,
        difference.metric.path,
        difference.mean.value,
        difference.mean.margin,
        difference.over,
        difference.mean.count,
    ]


def point_tables(differences: Sequence[Difference]) -> list[ScoreTable]:
    """Return a table for each estimator, with a row for each point but its first."""
    tables: dict[str, dict[str, list[Difference]]] = {}
    for each in differences:
        if each.case.estimator == each.reference.estimator:
            title = f"{each.case.estimator}: change from {each.reference.point}"
            tables.setdefault(title, {}).setdefault(each.case.point, []).append(each)
    return _tables(tables)


def estimator_tables(differences: Sequence[Difference]) -> list[ScoreTable]:
    """Return a table for each pair of estimators, with a row for each point."""
    tables: dict[str, dict[str, list[Difference]]] = {}
    for each in differences:
        if each.case.estimator != each.reference.estimator:
            title = f"{each.case.estimator} minus {each.reference.estimator}"
            tables.setdefault(title, {}).setdefault(each.case.point, []).append(each)
    return _tables(tables)


def _tables(by_title: Mapping[str, Mapping[str, Sequence[Difference]]]) -> list[ScoreTable]:
    """Return tables with a column for each metric that differs anywhere in the table."""
    tables = []
    for title, by_point in by_title.items():
        changed = [
            each
            for row in by_point.values()
            for each in row
            if each.mean.value or each.mean.margin or each.mean.spoilt
        ]
        labels = list(dict.fromkeys(each.metric.label for each in changed))
        rows = []
        for point, row in by_point.items():
            cells = {each.metric.label: each.cell() for each in row}
            rows.append((point, [cells.get(label, Cell(NOTHING)) for label in labels]))
        if labels:
            tables.append(ScoreTable(title, labels, rows))
    return tables
