"""Words for how a run ended. It is said to have passed only if an expectation was checked."""

from collections.abc import Collection
from typing import NamedTuple

from gridloop.core.errors import listing
from gridloop.results.scoring.concerns import concern_warnings, other_warnings
from gridloop.results.scoring.expectations import describe_expectation
from gridloop.results.scoring.summary_types import Summary

FINISHED = "finished"
"""What is shown for the status `passed` if the run had no expectation."""
NOTHING_CHECKED = "Nothing was checked, since the run has no expectations."


class Notices(NamedTuple):
    """The sentences about a run, besides its reasons for not passing."""

    met: list[str]
    """The expectations that were met."""
    notes: list[str]
    """The warnings of failed steps and doubtful settings."""
    concerns: list[str]
    """The warnings that an estimator did badly. In a strict run they are reasons instead."""
    checked: str
    """The estimators that the expectations are about, and the control if any is about that."""


def shown_status(summary: Summary) -> str:
    """Return the run's status, or `FINISHED`."""
    is_unchecked = summary["status"] == "passed" and not summary["expectations"]
    return FINISHED if is_unchecked else summary["status"]


def status_label(summary: Summary) -> str:
    """Return the few words of a badge."""
    status = shown_status(summary)
    return f"{status}, nothing checked" if status == FINISHED else status


def status_sentence(summary: Summary) -> str:
    """Return the line that closes a run's output in the terminal."""
    status = shown_status(summary)
    names = listing(f"'{name}'" for name in concern_warnings(summary["estimators"]))
    parts = [f"{status.capitalize()}."]
    if status == FINISHED and summary.get("strict"):
        parts.append("No estimator earned a warning. Nothing else was checked.")
    elif status == FINISHED:
        parts.append(NOTHING_CHECKED)
    if names and summary.get("strict") and status == "failed":
        parts.append(f"The run is strict, and there are warnings about {names}.")
    elif names and summary["status"] == "passed":
        parts.append(f"See the warnings about {names}.")
    return " ".join(parts)


def breaks_sentence(estimator: str, conditions: Collection[str]) -> str:
    """Return under which conditions of a stress test an estimator breaks."""
    if conditions:
        return f"{estimator} breaks under: {', '.join(conditions)}"
    return f"{estimator} stays within the limits under these conditions"


def notices_of(summary: Summary) -> Notices:
    """Sort the summary's expectations and warnings for showing."""
    concerns = concern_warnings(summary["estimators"]).values()
    subjects = (verdict["path"].partition(".")[0] for verdict in summary["expectations"])
    return Notices(
        checked=listing(f"'{subject}'" for subject in dict.fromkeys(subjects)),
        met=[describe_expectation(met) for met in summary["expectations"] if met["passed"]],
        notes=[text for text in other_warnings(summary) if text not in summary["reasons"]],
        concerns=[f"Warning: {text}" for text in concerns if text not in summary["reasons"]],
    )
