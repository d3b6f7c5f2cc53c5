"""Renders the report of one run."""

import pandas as pd

from gridloop.results.report import score_tables, status
from gridloop.results.report.control_tables import control_tables, objective_table, signal_tables
from gridloop.results.report.diagram import diagram_data
from gridloop.results.report.estimator_labels import labels_of_manifest, own_first
from gridloop.results.report.main_scores import main_scores
from gridloop.results.report.overview import overview
from gridloop.results.report.pages import render
from gridloop.results.report.run_plots import plot_data
from gridloop.results.report.table import Cell, ScoreTable
from gridloop.results.report.timeline import timeline_of
from gridloop.results.scoring.statistics import METRICS
from gridloop.results.scoring.summary_types import Summary
from gridloop.results.storage.aligned_tables import Records

_JOURNAL_LINES = 20_000


def run_page(records: Records, summary: Summary) -> str:
    """Return the content of a run's `report.html`."""
    estimators = own_first(summary)
    journal = records.table("journal").sort_values("time", kind="stable")
    scenario_file = records.folder / "scenario.toml"
    scenario = ""
    if scenario_file.exists():
        scenario = scenario_file.read_text(encoding="utf-8", errors="replace")
    all_scores = overview(estimators)
    lost = {name for name, record in records.manifest.estimators.items() if record.lost}
    plots = plot_data(records)
    return render(
        "run.html",
        summary=summary,
        headline=score_tables.headline(summary),
        status=status.shown_status(summary),
        status_label=status.status_label(summary),
        messages=status.notices_of(summary),
        main_scores=main_scores(all_scores, estimators, lost),
        objectives=objective_table(summary),
        overview=all_scores,
        timing=score_tables.timing(estimators, realtime=summary["clock"] == "realtime"),
        hosts=score_tables.hosts({name: scores["host"] for name, scores in estimators.items()}),
        accuracy=_accuracy_tables(summary),
        accuracy_notice="" if score_tables.has_truth(estimators) else score_tables.NO_TRUTH,
        control=[*control_tables(summary), *signal_tables(summary)],
        detection=score_tables.detection(estimators),
        journal=_journal_table(journal.head(_JOURNAL_LINES)),
        journal_length=len(journal),
        scenario=scenario,
        data={
            **plots,
            "estimators": labels_of_manifest(records.manifest, records.folder),
            "timeline": timeline_of(records),
            "diagram": diagram_data(records, plots["happenings"]),
        },
    )


def _journal_table(journal: pd.DataFrame) -> ScoreTable:
    lines = zip(journal["time"], journal["source"], journal["text"], strict=True)
    rows = [
        (f"{round(time, 6):.12g} s", [Cell(source), Cell(text)]) for time, source, text in lines
    ]
    return ScoreTable("Time", ["Source", "What happened"], rows)


def _accuracy_tables(summary: Summary) -> list[score_tables.ScoreTable]:
    estimators = own_first(summary)
    units = summary["units"]
    bases = summary.get("bases")
    tables = []
    if score_tables.has_truth(estimators):
        tables += [score_tables.errors(estimators, units, metric, bases) for metric in METRICS]
        tables.append(score_tables.crps(estimators, units, bases))
        tables.append(score_tables.consistency(estimators))
    tables.append(score_tables.residuals(estimators, units, bases))
    return [table for table in tables if table.rows]
