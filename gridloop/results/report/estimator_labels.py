"""How pages, figures and the terminal name the estimators: in which order, colour and words."""

from collections.abc import Collection, Iterable, Mapping
from pathlib import Path
from typing import TypedDict

from gridloop.core.descriptions import describe_kind
from gridloop.results.report.estimator_colours import colours_of
from gridloop.results.scoring.labels import descriptions_of, is_own_kind, own_estimators
from gridloop.results.scoring.summary_types import EstimatorScores, Summary
from gridloop.results.storage.manifest import Manifest


class EstimatorLabel(TypedDict):
    """One entry of a page's `data.estimators`."""

    name: str
    colour: str
    """As `#RRGGBB`."""
    description: str
    """One line, which may be empty."""


def labels_of_manifest(manifest: Manifest, folder: Path | None = None) -> list[EstimatorLabel]:
    """Return the labels of a run's estimators, with the user's own first.

    With the run's folder, a user's estimator also has a description in an earlier version's run.
    """
    return _labels(descriptions_of(manifest, folder), own_estimators(manifest))


def labels_of_summaries(summaries: Iterable[Summary]) -> list[EstimatorLabel]:
    """Return the labels of the estimators of all these runs, with the user's own first.

    A name that the runs describe differently, as in a sweep of `kind`, gets no description.
    """
    found: dict[str, set[str]] = {}
    own: set[str] = set()
    for summary in summaries:
        stated = summary.get("descriptions", {})
        kinds = {name: scores["kind"] for name, scores in summary["estimators"].items()}
        for name, kind in kinds.items():
            found.setdefault(name, set()).add(stated.get(name, describe_kind(kind)))
        own.update(summary.get("own", [name for name in kinds if is_own_kind(kinds[name])]))
    agreed = {name: texts.pop() if len(texts) == 1 else "" for name, texts in found.items()}
    return _labels(agreed, own)


def own_first(summary: Summary) -> dict[str, EstimatorScores]:
    """Return the estimators' scores in the order in which they are shown."""
    names = [label["name"] for label in labels_of_summaries([summary])]
    return {name: summary["estimators"][name] for name in names}


def _labels(descriptions: Mapping[str, str], own: Collection[str]) -> list[EstimatorLabel]:
    colours = colours_of(descriptions)
    return [
        EstimatorLabel(name=name, colour=colours[name], description=descriptions[name])
        for name in sorted(descriptions, key=lambda name: name not in own)
    ]
