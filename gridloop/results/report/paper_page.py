"""Renders the page of one paper's reproduction."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from gridloop.results.report.score_tables import Cell, ScoreTable
from gridloop.results.report.sections import Section, document_page
from gridloop.results.run import Run

_KINDS = {"result": "Results", "setup": "Checks of our set-up"}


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
    sections = [
        *exhibits,
        Section("Runs", "The folder of each run is beside this page.", [table], wide=True),
    ]
    return document_page(
        title,
        verdict_counts(claims),
        notices,
        sections,
        template="paper.html",
        claims=claims,
        assumptions=assumptions,
    )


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
