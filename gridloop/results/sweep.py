"""Writes the results of a sweep: its table of runs, its means over the seeds, and its report."""

import json
from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from gridloop.core.paths import flatten
from gridloop.results.paired import (
    OVER_SEEDS,
    Case,
    ScoresByCase,
    estimator_tables,
    paired_differences,
    point_tables,
    write_paired,
)
from gridloop.results.report.means import Mean, Metric, main_metrics
from gridloop.results.report.notebook import means_html
from gridloop.results.report.score_tables import ScoreTable
from gridloop.results.report.sections import Figure, Line, Section, document_page
from gridloop.results.scoring.concerns import HEADLINES, describe_concerns, other_warnings
from gridloop.results.scoring.summary_types import Concern, EstimatorScores
from gridloop.results.storage.csv_export import write_csv
from gridloop.results.storage.manifest import write_atomically

if TYPE_CHECKING:
    import matplotlib.figure

MARKER = "sweep.json"
_REASONS_SHOWN = 10
_WARNINGS_SHOWN = 5
_MOST_POINTS_AS_COLUMNS = 7


Means = dict[Metric, dict[Case, Mean]]


@dataclass
class Trial:
    """One run of a sweep: a point and a seed."""

    point: dict[str, Any]
    """The value of each varied key, by its dotted path."""
    seed: int
    estimators: list[str]
    key: str
    """The hash under which its outcome is stored."""
    outcome: Mapping[str, Any] | None = None
    """Its summary, or only `status` and `reasons` if it could not start. None until it has run."""

    @property
    def status(self) -> str:
        """The outcome's status, or `invalid` or `not run`."""
        if self.outcome is None:
            return "not run"
        return str(self.outcome["status"]) if kept_pace(self.outcome) else "invalid"

    @property
    def reason(self) -> str:
        """Why it did not pass. It is empty if it did."""
        if self.outcome is None:
            return "The sweep was interrupted. Repeat the command to continue it."
        if self.status == "invalid":
            return (
                "The testbed could not keep pace with the wall clock, "
                "so the timing and the late steps are not valid."
            )
        return " ".join(self.outcome["reasons"])

    @property
    def is_unchecked(self) -> bool:
        """Whether it has the status `passed` without having had any expectation."""
        return self.status == "passed" and not (self.outcome or {}).get("expectations")

    def scores(self, estimator: str) -> EstimatorScores | None:
        """Return an estimator's scores, or None if the run has none."""
        scored: dict[str, EstimatorScores] = (self.outcome or {}).get("estimators", {})
        return scored.get(estimator)


@dataclass(frozen=True)
class Sweep:
    """The results of a sweep, as returned by `sweep`.

    A point is one combination of the varied values. Each point is run with every seed.
    """

    path: Path
    """The sweep's folder."""
    table: pd.DataFrame
    """The content of `sweep.csv`, with a row for each run and estimator.

    - A column for each varied key. Arrays, tables and booleans are written as JSON.
    - `seed`, `estimator`: the run's seed and the estimator's name.
    - `status`, `reason`: how the run ended (see `statuses`), and why it did not pass.
    - A column for each figure of the summary by its dotted path, such as `rmse.p`. The `host`
      figures are left out for the targets `local` and `inline`.
    """
    means: pd.DataFrame
    """The content of `means.csv`, with a row for each main metric, point and estimator.

    - A column for each varied key, and `estimator`.
    - `metric`: the figure's dotted path.
    - `mean`: its mean over the seeds, in the summary's unit.
    - `margin_95`: half the width of the mean's 95 % confidence interval (Student's t). It needs at
      least two runs.
    - `runs`: the number of runs in the mean. Invalid runs and undefined figures are left out.
    """
    statuses: dict[str, int]
    """The number of runs with each status that occurred.

    Besides a `Run`'s `passed`, `failed` and `aborted`, the status can be `error` (the run could not
    start, or its process crashed), `invalid` (the testbed could not keep pace) or `not run`.
    """
    problems: list[str]
    """The most frequent reasons for not passing, and the most frequent warnings, with counts."""
    digests: list[ScoreTable]
    """The means as formatted text for the terminal, with one table for each estimator."""
    paired: pd.DataFrame = field(default_factory=pd.DataFrame)
    """The content of `paired.csv`, with a row for each main metric and pair of cases.

    Each point is paired with the first point, and each estimator with the others at its point.

    - A column for each varied key, and `estimator`: the case.
    - The same columns after `reference.`: the case that is subtracted.
    - `metric`: the figure's dotted path.
    - `difference`, `margin_95`: the mean of the differences between runs with the same seed, and
      half the width of its 95 % confidence interval (Student's t).
    - `over`, `pairs`: the word `seeds`, and the number of seeds with the figure in both cases.
    """
    paired_digests: list[ScoreTable] = field(default_factory=list)
    """The paired differences as formatted text: between the points, or else the estimators."""
    unchecked: int = 0
    """How many of the runs with the status `passed` had no expectation, and so only finished."""

    def _repr_html_(self) -> str:
        counts = describe_statuses(self.statuses, self.unchecked)
        return means_html(self.digests, self.paired_digests, self.problems, counts, self.path)

    @property
    def passed(self) -> bool:
        """Whether every run passed."""
        return set(self.statuses) == {"passed"}

    @property
    def report_path(self) -> Path:
        """The path of `report.html`, which has the means and plots them against each varied key."""
        return self.path / "report.html"

    def plot(
        self,
        *figures: str | Sequence[str],
        x: str | None = None,
        estimators: str | Sequence[str] | None = None,
        log_x: bool | None = None,
        log_y: bool | None = None,
        degrees: bool = False,
        legend: bool = True,
        width: str | float = "column",
        height: float | None = None,
        ax: Any = None,
        out: str | Path | None = None,
    ) -> "matplotlib.figure.Figure":
        """Draw means over the seeds, with their 95 % intervals, and return the matplotlib figure.

        - `figures`: the dotted paths of figures, or patterns, such as `"groups.vm.rmse"`. Each gets
          a panel. By default they are the first four RMSEs of groups, or else of signals.
        - `x`: the varied key on the x axis. By default it is the first. Each setting of the other
          keys gets a curve of its own.
        - `log_x`, `log_y`: whether that axis is logarithmic. By default its values decide.
        - `estimators`, `degrees`, `legend`, `width`, `height`, `ax`, `out`: as for `Run.plot`.

        Raises `InputError` for a wrong name or option, and if matplotlib is not installed.
        """
        from gridloop.results.figures.sheet import Layout
        from gridloop.results.figures.sweep_figure import Choice, plot_sweep

        choice = Choice(x=x, estimators=estimators, log_x=log_x, log_y=log_y, degrees=degrees)
        layout = Layout(width=width, height=height, legend=legend, ax=ax, out=out)
        return plot_sweep(self.path, self.table, figures, choice, layout)


def kept_pace(outcome: Mapping[str, Any]) -> bool:
    """Return whether the timing of every estimator in a run's outcome is valid."""
    estimators: dict[str, EstimatorScores] = outcome.get("estimators", {})
    return all(scores["timing"]["valid"] for scores in estimators.values())


def write_sweep(folder: Path, name: str, keys: Sequence[str], trials: Sequence[Trial]) -> Sweep:
    """Write the three tables and the report, given the scenario's name and varied keys."""
    rows = []
    cases: dict[Case, dict[int, EstimatorScores | None]] = {}
    for trial in trials:
        point = {key: _as_cell(value) for key, value in trial.point.items()}
        for estimator in trial.estimators:
            rows.append(run_row(trial, point, estimator))
            scores = None if trial.status == "invalid" else trial.scores(estimator)
            cases.setdefault(Case(tuple(point.values()), estimator), {})[trial.seed] = scores
    means = _means_over_seeds(cases, Metric.of)
    mean_rows = _mean_rows(keys, _means_over_seeds(cases, Metric.stored))
    write_csv(folder / "sweep.csv", rows)
    write_csv(folder / "means.csv", mean_rows)
    differences = paired_differences(cases)
    seeds = [trial.seed for trial in trials]
    shown = differences if len(set(seeds)) > 1 else []  # one seed gives no interval
    between_points = point_tables(shown)
    between_estimators = estimator_tables(shown)

    estimators = dict.fromkeys(case.estimator for case in cases)
    sweep = Sweep(
        path=folder,
        table=pd.DataFrame(rows),
        means=pd.DataFrame(mean_rows),
        statuses=dict(Counter(trial.status for trial in trials)),
        problems=problems_of(trials),
        digests=[_means_table(estimator, keys, means) for estimator in estimators],
        paired=write_paired(folder, keys, differences),
        paired_digests=between_points if keys else between_estimators,
        unchecked=sum(trial.is_unchecked for trial in trials),
    )
    counts = describe_statuses(sweep.statuses, sweep.unchecked)
    lead = f"{counts} Seeds {min(seeds)} to {max(seeds)}."
    sections = _sections(sweep.digests, [*between_points, *between_estimators], keys, means)
    page = document_page(f"Sweep of {name}", lead, sweep.problems, sections)
    write_atomically(sweep.report_path, page)
    return sweep


def describe_statuses(statuses: Mapping[str, int], unchecked: int) -> str:
    """Return a line such as `Runs: 18 passed, 2 failed.` The `unchecked` runs did not pass."""
    shown = {"finished with no expectation checked": unchecked, **statuses}
    shown["passed"] = statuses.get("passed", 0) - unchecked
    counts = ", ".join(f"{count} {status}" for status, count in shown.items() if count)
    return f"Runs: {counts}."


def _as_cell(value: Any) -> Any:
    return json.dumps(value) if isinstance(value, list | dict | bool) else value


def run_row(trial: Trial, point: Mapping[str, Any], estimator: str) -> dict[str, Any]:
    """Return the row of one run and estimator, with each figure by its dotted path."""
    row = {
        **point,
        "seed": trial.seed,
        "estimator": estimator,
        "status": trial.status,
        "reason": trial.reason,
    }
    scores = trial.scores(estimator)
    if not scores:
        return row
    figures = flatten({key: value for key, value in scores.items() if key != "host"})
    if scores["target"] not in ("local", "inline"):
        figures |= flatten(scores["host"], "host.")
    return row | {path: value for path, value in figures.items() if path not in row}


def _means_over_seeds(
    cases: ScoresByCase, figure: Callable[[Metric, EstimatorScores | None], float | None]
) -> Means:
    means: Means = {}
    for metric in main_metrics(scores for runs in cases.values() for scores in runs.values()):
        means[metric] = {
            case: Mean.of([figure(metric, scores) for scores in runs.values()])
            for case, runs in cases.items()
        }
    return means


def _mean_rows(keys: Sequence[str], means: Means) -> list[dict[str, Any]]:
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


def problems_of(trials: Sequence[Trial], concerns: Collection[Concern] = HEADLINES) -> list[str]:
    """Return the most frequent reasons for not passing and warnings, and then the `concerns`.

    Each comes with its count.
    """
    reasons = Counter(
        f"{trial.status}: {trial.reason}" for trial in trials if trial.status != "passed"
    )
    outcomes = [trial.outcome for trial in trials if trial.outcome]
    warnings = Counter(text for outcome in outcomes for text in other_warnings(outcome))
    problems = [f"{count} {reason}" for reason, count in reasons.most_common(_REASONS_SHOWN)]
    for text, count in warnings.most_common(_WARNINGS_SHOWN):
        problems.append(f"In {count} of {len(trials)} runs: {text}")
    return problems + _counted_concerns(trials, concerns)


def _counted_concerns(trials: Sequence[Trial], concerns: Collection[Concern]) -> list[str]:
    """Return a sentence for each estimator. The runs' own differ in their figures."""
    sentences = []
    for name in dict.fromkeys(name for trial in trials for name in trial.estimators):
        runs = [scores for trial in trials if (scores := trial.scores(name))]
        counts = Counter(concern for scores in runs for concern in scores.get("concerns", {}))
        evidence = {
            concern: f"in {counts[concern]} of {len(runs)} runs"
            for concern in concerns
            if counts[concern]
        }
        if evidence:
            sentences.append(describe_concerns(name, evidence))
    return sentences


def _means_table(estimator: str, keys: Sequence[str], means: Means) -> ScoreTable:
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


def _sections(
    tables: Sequence[ScoreTable], paired: Sequence[ScoreTable], keys: Sequence[str], means: Means
) -> list[Section]:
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
