"""Shows results in a notebook: the terminal's tables as HTML, without scripts."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

from gridloop.core.text import printable
from gridloop.results.report import score_tables, status
from gridloop.results.report.control_tables import control_tables
from gridloop.results.report.estimator_labels import EstimatorLabel, labels_of_summaries, own_first
from gridloop.results.report.overview import overview
from gridloop.results.report.pages import render_fragment
from gridloop.results.report.score_tables import Cell, ScoreTable
from gridloop.results.scoring.summary_types import Summary

if TYPE_CHECKING:
    from gridloop.results.changes.digest import Changes

_SIGNALS_SHOWN = 10
_ROWS_SHOWN = 20


class Remark(NamedTuple):
    """A sentence below the tables."""

    tone: Literal["good", "warning", "bad", "plain"]
    text: str


def run_html(summary: Summary, path: Path) -> str:
    """Return a run's main scores, its warnings and its verdict."""
    estimators = own_first(summary)
    units = summary["units"]
    bases = summary.get("bases")
    tables = [
        score_tables.errors(estimators, units, "rmse", bases).shortened(_SIGNALS_SHOWN),
        score_tables.residuals(estimators, units, bases).shortened(_SIGNALS_SHOWN),
        overview(estimators),
        score_tables.timing(estimators, realtime=summary["clock"] == "realtime"),
        *(table.shortened(_ROWS_SHOWN) for table in control_tables(summary)),
    ]
    notices = status.notices_of(summary)
    remarks = [Remark("good", text) for text in notices.met]
    if not score_tables.has_truth(estimators):
        del tables[0]
        remarks.append(Remark("plain", score_tables.NO_TRUTH))
    remarks += [Remark("warning", text) for text in (*notices.notes, *notices.concerns)]
    remarks += [Remark("bad", reason) for reason in summary["reasons"]]
    verdict = Remark(
        "good" if summary["status"] == "passed" else "bad", status.status_sentence(summary)
    )
    if status.shown_status(summary) == status.FINISHED:
        verdict = Remark("plain", verdict.text)
    lead = score_tables.headline(summary)
    labels = labels_of_summaries([summary])
    return results_html(summary["name"], lead, tables, [*remarks, verdict], path, labels)


def changes_html(
    title: str,
    lead: str,
    changes: "Changes",
    warnings: Sequence[str],
    path: Path,
    settings: Sequence[ScoreTable] = (),
) -> str:
    """Return what changed in a sweep, or between runs whose `settings` differ."""
    tables = [*(table.shortened(_ROWS_SHOWN) for table in settings), *changes.short_tables()]
    remarks = [Remark("plain", text) for text in (changes.caption, *changes.folded)]
    remarks += [Remark("warning", text) for text in warnings]
    findings = [line.text for line in changes.lines]
    return results_html(title, lead, tables, remarks, path, changes.estimators, findings)


def stress_html(
    tables: Sequence[ScoreTable],
    breaks: Mapping[str, Mapping[str, str]],
    notices: Sequence[str],
    path: Path,
) -> str:
    """Return the scorecards of a stress test."""
    remarks = [
        Remark("bad" if conditions else "plain", status.breaks_sentence(estimator, conditions))
        for estimator, conditions in breaks.items()
    ]
    remarks += [Remark("warning", notice) for notice in notices]
    return results_html("Stress test", "", tables, remarks, path)


def results_html(
    title: str,
    lead: str,
    tables: Sequence[ScoreTable],
    remarks: Sequence[Remark],
    path: Path,
    estimators: Sequence[EstimatorLabel] = (),
    findings: Sequence[str] = (),
) -> str:
    """Return a heading, findings, tables side by side, remarks, and where the results are."""
    return render_fragment(
        "notebook.html",
        title=title,
        lead=lead,
        estimators=estimators,
        findings=list(map(printable, findings)),
        tables=[table for table in tables if table.rows],
        remarks=[Remark(tone, printable(text)) for tone, text in remarks if text],
        path=printable(str(path)),
    )


def claims_table(claims: Sequence[Mapping[str, Any]]) -> ScoreTable:
    """Return the verdict on each of the papers' claims."""
    rows = []
    for claim in claims:
        verdict = Cell(claim["verdict"], bad=claim["verdict"] != claim["recorded"])
        rows.append((claim["id"], [verdict, Cell(claim["published"]), Cell(claim["measured"])]))
    return ScoreTable("Claim", ["verdict", "as printed in the paper", "our run"], rows)
