"""Writes the results of a sweep: its table of runs, its means over the seeds, and its report."""

import json
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import pandas as pd

from gridloop.core.control import CONTROL
from gridloop.core.paths import flatten
from gridloop.results.changes.digest import Changes, changes_of
from gridloop.results.changes.sentences import merged
from gridloop.results.changes.trends import Study
from gridloop.results.paired import (
    Case,
    ScoresByCase,
    all_runs,
    estimator_tables,
    paired_differences,
    point_tables,
    write_paired,
)
from gridloop.results.report.control_means import control_metrics, control_of
from gridloop.results.report.estimator_labels import EstimatorLabel, labels_of_summaries
from gridloop.results.report.means import Metric, Scores, main_metrics, signal_units
from gridloop.results.report.notebook import changes_html
from gridloop.results.report.score_tables import ScoreTable
from gridloop.results.report.sections import Sentence, document_page
from gridloop.results.scoring.concerns import HEADLINES, describe_concerns, other_warnings
from gridloop.results.scoring.summary_types import Concern, EstimatorScores, Summary
from gridloop.results.storage.csv_export import write_csv
from gridloop.results.storage.manifest import write_atomically
from gridloop.results.sweep_means import (
    means_over_seeds,
    rows_of_means,
    sections_of,
    stored_mean,
    table_of_means,
)

if TYPE_CHECKING:
    import matplotlib.figure

MARKER = "sweep.json"
_REASONS_SHOWN = 10
_WARNINGS_SHOWN = 5
_POINTS_NAMED = 6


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

    @property
    def control(self) -> Scores | None:
        """The figures of its objectives and its controller, or None if it has no valid ones."""
        return None if self.status == "invalid" else control_of(self.outcome)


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
    - A column for each figure of the control, such as `control.objectives.voltage.rms`. Like the
      status, it belongs to the run, and is the same in the row of each estimator.
    """
    means: pd.DataFrame
    """The content of `means.csv`, with a row for each main metric, point and estimator.

    - A column for each varied key, and `estimator`, which is `control` for the control's figures.
    - `metric`: the figure's dotted path.
    - `mean`: its mean over the seeds, in the summary's unit.
    - `margin_95`: half the width of the mean's 95 % confidence interval (Student's t). It needs at
      least two runs.
    - `runs`: the number of runs in the mean. Invalid runs and undefined figures are left out. But
      an objective's figure or an effort has no mean if it is undefined in any run.
    """
    statuses: dict[str, int]
    """The number of runs with each status that occurred.

    Besides a `Run`'s `passed`, `failed` and `aborted`, the status can be `error` (the run could not
    start, or its process crashed), `invalid` (the testbed could not keep pace) or `not run`.
    """
    problems: list[str]
    """The most frequent reasons for not passing, and the most frequent warnings, with counts."""
    digests: list[ScoreTable]
    """The means as formatted text for the terminal, in a table for the control and for each
    estimator."""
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
    changes: Changes = field(default_factory=Changes)
    """What the terminal and the page open with: `lines` that say what changed, `tables` of the
    figures that moved, and `folded` lines that name the rest."""

    def _repr_html_(self) -> str:
        counts = describe_statuses(self.statuses, self.unchecked)
        return changes_html("Sweep", counts, self.changes, merged(self.problems), self.path)

    @property
    def passed(self) -> bool:
        """Whether every run passed."""
        return set(self.statuses) == {"passed"}

    @property
    def report_path(self) -> Path:
        """The path of `report.html`, which plots what changed, and has all the means."""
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
          a panel. By default they are the objectives' main figures, or else the first four RMSEs
          of groups or of signals.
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
    controls: dict[Case, dict[int, Scores | None]] = {}
    for trial in trials:
        point = {key: _as_cell(value) for key, value in trial.point.items()}
        controls.setdefault(Case(tuple(point.values()), CONTROL), {})[trial.seed] = trial.control
        for estimator in trial.estimators:
            rows.append(run_row(trial, point, estimator))
            scores = None if trial.status == "invalid" else trial.scores(estimator)
            cases.setdefault(Case(tuple(point.values()), estimator), {})[trial.seed] = scores
    units = signal_units(trial.outcome for trial in trials)
    metrics = main_metrics(all_runs(cases), units=units)
    of_estimators = means_over_seeds(cases, metrics, Metric.mean)
    of_control = means_over_seeds(controls, control_metrics(all_runs(controls)), Metric.mean)
    means = of_control | of_estimators
    mean_rows = rows_of_means(keys, of_control | means_over_seeds(cases, metrics, stored_mean))
    write_csv(folder / "sweep.csv", rows)
    write_csv(folder / "means.csv", mean_rows)
    differences = paired_differences(controls, list(of_control))
    differences += paired_differences(cases, metrics)
    seeds = [trial.seed for trial in trials]
    shown = differences if len(set(seeds)) > 1 else []  # one seed gives no interval
    between_points = point_tables(shown)
    between_estimators = estimator_tables(shown)

    labels = labels_of_trials(trials)
    estimators = own_first_of(labels, [case.estimator for case in cases])
    in_order = {
        case: cases[case] for name in estimators for case in cases if case.estimator == name
    }
    studied: ScoresByCase = {**controls, **in_order} if of_control else in_order
    study = Study(keys, studied, list(means), units=units)
    changes = changes_of(study)
    lines = [*changes.lines, *_where_runs_failed(keys, trials)]
    changes = replace(changes, lines=lines, estimators=labels)
    digests = [table_of_means(CONTROL, keys, of_control)] if of_control else []
    digests += [table_of_means(estimator, keys, of_estimators) for estimator in estimators]
    sweep = Sweep(
        path=folder,
        table=pd.DataFrame(rows),
        means=pd.DataFrame(mean_rows),
        statuses=dict(Counter(trial.status for trial in trials)),
        problems=problems_of(trials),
        digests=digests,
        paired=write_paired(folder, keys, differences),
        paired_digests=between_points if keys else between_estimators,
        unchecked=sum(trial.is_unchecked for trial in trials),
        changes=changes,
    )
    counts = describe_statuses(sweep.statuses, sweep.unchecked)
    lead = f"{counts} Seeds {min(seeds)} to {max(seeds)}."
    sections = sections_of(study, changes, sweep.digests, [*between_points, *between_estimators])
    page = document_page(f"Sweep of {name}", lead, merged(sweep.problems), sections, labels)
    write_atomically(sweep.report_path, page)
    return sweep


def labels_of_trials(trials: Sequence[Trial]) -> list[EstimatorLabel]:
    """Return the labels of the estimators that have scores in any run."""
    outcomes = [trial.outcome for trial in trials if trial.outcome]
    return labels_of_summaries(cast(Summary, each) for each in outcomes if "estimators" in each)


def own_first_of(labels: Sequence[EstimatorLabel], names: Sequence[str]) -> list[str]:
    """Return each of the names once, in the order of the labels, and then those without one."""
    labelled = [label["name"] for label in labels if label["name"] in names]
    return list(dict.fromkeys([*labelled, *names]))


def _where_runs_failed(keys: Sequence[str], trials: Sequence[Trial]) -> list[Sentence]:
    """Return a line that names the points at which runs did not pass, if there are any."""
    by_point: dict[str, list[str]] = {}
    for trial in trials:
        point = ", ".join(str(_as_cell(value)) for value in trial.point.values())
        by_point.setdefault(point, []).append(trial.status)
    places = [
        f"{point} ({len(statuses) - statuses.count('passed')} of {len(statuses)})"
        for point, statuses in by_point.items()
        if set(statuses) != {"passed"}
    ]
    if not keys or not places:
        return []
    more = f"; and {len(places) - _POINTS_NAMED} more" if len(places) > _POINTS_NAMED else ""
    shown = "; ".join(places[:_POINTS_NAMED])
    return [Sentence(f"Runs did not pass at {', '.join(keys)} = {shown}{more}.")]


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
    apart = ("host", "group_units")
    figures = flatten({key: value for key, value in scores.items() if key not in apart})
    if scores["target"] not in ("local", "inline"):
        figures |= flatten(scores["host"], "host.")
    figures |= flatten(control_of(trial.outcome) or {})
    return row | {path: value for path, value in figures.items() if path not in row}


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
