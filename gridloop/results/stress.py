"""Writes the results of a stress test: its table of runs, its scorecard and its page."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from gridloop.core.control import CONTROL
from gridloop.results.report.control_means import control_metrics
from gridloop.results.report.means import Scores
from gridloop.results.report.notebook import stress_html
from gridloop.results.report.score_tables import ScoreTable
from gridloop.results.report.stress_page import Verdict, scorecard_table, stress_page
from gridloop.results.scoring.scorecard import breaks_of, card_of
from gridloop.results.scoring.summary_types import Concern, EstimatorScores
from gridloop.results.storage.csv_export import write_csv
from gridloop.results.storage.manifest import write_atomically
from gridloop.results.sweep import (
    Trial,
    describe_statuses,
    labels_of_trials,
    own_first_of,
    problems_of,
    run_row,
)

MARKER = "stress.json"
_BEYOND_THE_SCORECARD: tuple[Concern, ...] = ("raised", "frozen", "alarms")
_CONTROL_COLUMNS = 4


@dataclass(frozen=True)
class Stress:
    """The results of `stress`."""

    path: Path
    """The folder of the results."""
    table: pd.DataFrame
    """The content of `stress.csv`. It is a sweep's table whose varied key is `condition`."""
    scorecard: pd.DataFrame
    """The content of `scorecard.csv`, with a row for each estimator and condition."""
    breaks: dict[str, dict[str, str]]
    """By estimator, the conditions under which it breaks, and how."""
    statuses: dict[str, int]
    """The number of runs with each status, as for a `Sweep`."""
    notices: list[str]
    """The conditions that were left out, the runs' warnings, and why any run gave no scores."""
    tables: list[ScoreTable]
    """The scorecard as formatted text for the terminal, with one table for each estimator. The
    means of the control's figures follow, if there are any."""

    def _repr_html_(self) -> str:
        return stress_html(self.tables, self.breaks, self.notices, self.path)

    @property
    def report_path(self) -> Path:
        """The path of `report.html`."""
        return self.path / "report.html"


def write_stress(
    folder: Path, name: str, descriptions: Mapping[str, str], trials: Sequence[Trial]
) -> Stress:
    """Write the files. `descriptions` holds every condition, also those that have no trial."""
    rows = [
        run_row(trial, trial.point, estimator) for trial in trials for estimator in trial.estimators
    ]
    verdicts = {estimator: _verdicts(trials, estimator) for estimator in trials[0].estimators}
    card_rows = [
        _card_row(estimator, condition, verdict)
        for estimator, by_condition in verdicts.items()
        for condition, verdict in by_condition.items()
    ]
    write_csv(folder / "stress.csv", rows)
    write_csv(folder / "scorecard.csv", card_rows)
    labels = labels_of_trials(trials)
    verdicts = {name: verdicts[name] for name in own_first_of(labels, list(verdicts))}

    tried = {trial.point["condition"] for trial in trials}
    seeds = sorted({trial.seed for trial in trials})
    notices = [
        f"The condition '{condition}' is left out. {text}"
        for condition, text in descriptions.items()
        if condition not in tried
    ]
    for estimator, found in verdicts.items():
        if untested := [name for name in descriptions if name in tried and name not in found]:
            notices.append(
                f"'{estimator}' was not tested under {', '.join(untested)}, "
                "since another estimator ended those runs."
            )
    if len(seeds) == 1:
        notices.append(
            "One seed is one draw of the lasting errors. Use about ten before you quote a figure."
        )
    control = _control_tables(trials)
    result = Stress(
        path=folder,
        table=pd.DataFrame(rows),
        scorecard=pd.DataFrame(card_rows),
        breaks={
            estimator: {
                condition: verdict.text for condition, verdict in found.items() if verdict.breaks
            }
            for estimator, found in verdicts.items()
        },
        statuses=dict(Counter(trial.status for trial in trials)),
        notices=notices + _problems_by_condition(trials),
        tables=[scorecard_table(estimator, found) for estimator, found in verdicts.items()]
        + control,
    )
    counts = describe_statuses(result.statuses, sum(trial.is_unchecked for trial in trials))
    lead = f"{counts} Seeds {seeds[0]} to {seeds[-1]}."
    shown = {condition: text for condition, text in descriptions.items() if condition in tried}
    title = f"Stress test of {name}"
    page = stress_page(title, lead, result.notices, verdicts, shown, control, labels)
    write_atomically(result.report_path, page)
    return result


def _control_tables(trials: Sequence[Trial]) -> list[ScoreTable]:
    """Return a table of the control's figures under each condition, if the runs have any."""
    runs: dict[str, list[Scores | None]] = {}
    for trial in trials:
        runs.setdefault(trial.point["condition"], []).append(trial.control)
    metrics = control_metrics(trial.control for trial in trials)[:_CONTROL_COLUMNS]
    rows = [
        (condition, [metric.mean(scores).cell(metric) for metric in metrics])
        for condition, scores in runs.items()
    ]
    return [ScoreTable(CONTROL, [metric.label for metric in metrics], rows)] if metrics else []


def _problems_by_condition(trials: Sequence[Trial]) -> list[str]:
    """Return the runs' problems, each after the conditions under which it occurred."""
    conditions: dict[str, list[str]] = {}
    for condition in dict.fromkeys(trial.point["condition"] for trial in trials):
        own = [trial for trial in trials if trial.point["condition"] == condition]
        for problem in problems_of(own, _BEYOND_THE_SCORECARD):
            conditions.setdefault(problem, []).append(condition)
    return [f"Under {', '.join(names)}: {problem}" for problem, names in conditions.items()]


def _verdicts(trials: Sequence[Trial], estimator: str) -> dict[str, Verdict]:
    """Judge the conditions in which the estimator had its chance."""
    trials = [trial for trial in trials if not _ended_by_another(trial, estimator)]
    planned = Counter(trial.point["condition"] for trial in trials)
    runs: dict[str, list[EstimatorScores]] = {condition: [] for condition in planned}
    for trial in trials:
        # An aborted run is scored only up to where it broke, which would flatter.
        scores = trial.scores(estimator)
        if scores and trial.status in ("passed", "failed"):
            runs[trial.point["condition"]].append(scores)
    exact = runs.get("exact", [])
    cards = {condition: card_of(scores, exact) for condition, scores in runs.items()}
    return {
        condition: Verdict(card, breaks_of(card, planned[condition]))
        for condition, card in cards.items()
    }


def _ended_by_another(trial: Trial, estimator: str) -> bool:
    """Return whether the run broke, and its reasons name only other estimators."""
    if trial.outcome is None or trial.status not in ("error", "aborted"):
        return False
    blamed = {
        name
        for name in trial.estimators
        for reason in trial.outcome["reasons"]
        if reason.startswith((f"estimators.{name}.", f"estimators.{name}:", f"'{name}'"))
    }
    return bool(blamed) and estimator not in blamed


def _card_row(estimator: str, condition: str, verdict: Verdict) -> dict[str, Any]:
    figures = {
        name: None if isinstance(value, float) and math.isnan(value) else value
        for name, value in verdict.card._asdict().items()
    }
    return {"estimator": estimator, "condition": condition, **figures, "breaks": verdict.text}
