"""Renders the page of one paper's reproduction."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from gridloop.results.report.estimator_labels import EstimatorLabel, labels_of_summaries
from gridloop.results.report.score_tables import Cell, ScoreTable
from gridloop.results.report.sections import Figure, Section, document_page
from gridloop.results.run import Run
from gridloop.results.scoring.summary_types import Summary

_KINDS = {"result": "Results", "setup": "Checks of our set-up"}
_OUR_RUN = " (our run)"
_NUMBERED = ("Fig", "Eq.")


def paper_page(
    title: str,
    notices: Sequence[str],
    claims: Sequence[Mapping[str, Any]],
    exhibits: Sequence[Section],
    assumptions: Sequence[str],
    experiments: Mapping[str, tuple[str, Sequence[Run]]],
) -> str:
    """Return the HTML with a paper's claims, our assumptions, its figures, and the runs made.

    `claims` are entries of `claims.json`, and `exhibits` are the paper's tables and figures,
    redrawn. `experiments` has the purpose and the runs of each experiment, by its name.
    """
    rows = [
        (name, _experiment_cells(purpose, runs)) for name, (purpose, runs) in experiments.items()
    ]
    table = ScoreTable("Experiment", ["purpose", "scenario", "duration", "seeds", "target"], rows)
    all_runs = [run for _, runs in experiments.values() for run in runs]
    labels = shown_estimators(exhibits, all_runs)
    names = [label["name"] for label in labels]
    differing = [claim for claim in claims if _differs(claim)]
    groups = {
        "What differs from the paper": differing,
        "The other claims" if differing else "The claims": [c for c in claims if not _differs(c)],
    }
    sections = [
        *(_marked_as_ours(section, names) for section in exhibits),
        Section("Runs", "The folder of each run is beside this page.", [table], wide=True),
    ]
    return document_page(
        title,
        verdict_counts(claims),
        notices,
        sections,
        labels,
        template="paper.html",
        groups={heading: group for heading, group in groups.items() if group},
        claims=claims,
        assumptions=assumptions,
    )


def shown_estimators(exhibits: Sequence[Section], runs: Sequence[Run]) -> list[EstimatorLabel]:
    """Return the labels of the estimators that have a line or a column in the exhibits."""
    shown = set()
    for section in exhibits:
        shown |= {line.estimator for figure in section.figures for line in figure.lines}
        shown |= {name.removesuffix(_OUR_RUN) for each in section.tables for name in each.columns}
    # Experiments vary an estimator's options, so it is described by the first that has it.
    first: dict[str, Summary] = {}
    for run in runs:
        for name, scores in run.summary["estimators"].items():
            if name in shown:
                first.setdefault(name, {**run.summary, "estimators": {name: scores}})
    labels = labels_of_summaries(first.values())
    for label in labels:
        if label["name"] == "paper":
            label["description"] = f"Our run of the paper's method. {label['description']}".strip()
    return labels


def _differs(claim: Mapping[str, Any]) -> bool:
    return bool(claim["verdict"] == "differs")


def _marked_as_ours(section: Section, estimators: Sequence[str]) -> Section:
    """Say in every heading that it is our run, since a plot or a table may be copied alone."""
    tables = [
        replace(table, columns=[name + _OUR_RUN * (name in estimators) for name in table.columns])
        for table in section.tables
    ]
    title = section.title
    if title.startswith(_NUMBERED):
        title += ", redrawn from our runs"
    return replace(section, title=title, tables=tables, figures=list(map(_ours, section.figures)))


def _ours(figure: Figure) -> Figure:
    redrawn = ", redrawn from our runs" if figure.title.startswith(_NUMBERED) else _OUR_RUN
    return replace(figure, title=figure.title + redrawn)


def verdict_counts(claims: Sequence[Mapping[str, Any]]) -> str:
    """Return the count of each verdict, with the checks of our own set-up counted apart."""
    sentences = []
    for kind, title in _KINDS.items():
        verdicts = Counter(claim["verdict"] for claim in claims if claim["kind"] == kind)
        if verdicts:
            counts = ", ".join(f"{verdict} ({count})" for verdict, count in verdicts.most_common())
            sentences.append(f"{title}: {counts}.")
    return " ".join(sentences)


def _experiment_cells(purpose: str, runs: Sequence[Run]) -> list[Cell]:
    first = runs[0].summary
    seeds = str(first["seed"])
    if len(runs) > 1:
        seeds += f" to {runs[-1].summary['seed']}"
    targets = ", ".join(dict.fromkeys(first["targets"].values()))
    texts = (purpose, first["name"], f"{first['duration']:g} s", seeds, targets)
    return [Cell(text) for text in texts]
