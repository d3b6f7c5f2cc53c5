"""Collects the lanes of a run's timeline below its happenings, for `assets/timeline.js`."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Literal, TypedDict

import numpy as np
import pandas as pd

from gridloop.core.arrays import Floats, Mask, wrap_angle
from gridloop.core.control import CommandStatus
from gridloop.core.errors import listing
from gridloop.core.estimates import Status
from gridloop.results.report.happenings import joined_spans, merged_spans, usual_period
from gridloop.results.report.series import spans
from gridloop.results.storage.aligned_tables import EstimatorRecords, Records
from gridloop.results.storage.manifest import ObjectiveRecord

MarkKind = Literal[
    "alarm", "topology", "model", "failed", "applied", "clipped", "dropped", "outside"
]

_NAMES_SHOWN = 2
_ALARMS: dict[MarkKind, tuple[str, str, str]] = {
    "alarm": ("alarm", "suspects", "bad data"),
    "topology": ("topology_alarm", "wrong_branches", "wrong topology"),
    "model": ("model_alarm", "wrong_parameters", "wrong model"),
}
"""For each kind of alarm: its column, the column of what it names, and its words."""
_NO_TROUBLE = (CommandStatus.IDLE, CommandStatus.AFTER_END, CommandStatus.FALLBACK)


class Mark(TypedDict):
    """A period in which something held in many steps, or the instant of a single one."""

    kind: MarkKind
    start: float
    end: float
    share: float
    """The share of the period's steps in which it held, since close ones are merged."""
    text: str


class Lane(TypedDict):
    """One row of the timeline."""

    label: str
    estimator: str | None
    marks: list[Mark]
    remark: str
    """What stands in the lane if it has no marks."""


class Timeline(TypedDict):
    """The lanes of the set-points, the objectives and the estimators, from the time `start`."""

    start: float
    lanes: list[Lane]


def timeline_of(records: Records) -> Timeline:
    """Return the timeline of all that the records hold."""
    manifest = records.manifest
    lanes = [_set_point_lane(records)] if manifest.control else []
    for name, objective in manifest.objectives.items():
        if objective.band:
            lanes.append(_objective_lane(records, name, objective))
    lanes += [_estimator_lane(records, estimator) for estimator in records.estimators.values()]
    times = records.truth.times
    return Timeline(start=float(times[0]) if len(times) else 0.0, lanes=lanes)


def _estimator_lane(records: Records, estimator: EstimatorRecords) -> Lane:
    steps = estimator.steps
    marks = []
    for kind, (column, names, words) in _ALARMS.items():
        for mark, rows in _marks(records, kind, estimator.times, steps[column].to_numpy(bool)):
            mark["text"] = _alarm_text(words, steps[names].iloc[rows].tolist())
            marks.append(mark)
    has_failed = (steps["status"] != Status.OK).to_numpy(bool)
    for mark, rows in _marks(records, "failed", estimator.times, has_failed):
        mark["text"] = _statuses(steps["status"].iloc[rows])
        marks.append(mark)
    remark = "does not test its data" if estimator.record.detects is False else "no alarm"
    if steps.empty:
        remark = "no step"
    return Lane(label=estimator.name, estimator=estimator.name, marks=marks, remark=remark)


def _set_point_lane(records: Records) -> Lane:
    """A frame is marked by the worst that happened to any of its set-points."""
    commands = records.table("commands")
    commands = commands[commands["status"] != CommandStatus.FALLBACK]
    times = np.unique(commands["time"].to_numpy())
    status = commands["status"]
    has_acted = status.isin([CommandStatus.APPLIED, CommandStatus.CLIPPED])
    selections: dict[MarkKind, pd.Series[bool]] = {
        "applied": has_acted,
        "clipped": status == CommandStatus.CLIPPED,
        "dropped": ~has_acted & ~status.isin(_NO_TROUBLE),
    }
    marks = []
    for kind, selected in selections.items():
        chosen = commands[selected].sort_values("time", kind="stable")
        frame_times = chosen["time"].to_numpy()
        for mark, _ in _marks(records, kind, times, np.isin(times, frame_times)):
            first = frame_times.searchsorted(mark["start"])
            rows = chosen.iloc[first : frame_times.searchsorted(mark["end"], side="right")]
            if kind == "clipped":
                mark["text"] = f"clipped: {listing(rows['set_point'].unique(), _NAMES_SHOWN)}"
            else:
                mark["text"] = "acting" if kind == "applied" else _statuses(rows["status"])
            marks.append(mark)
    return Lane(label="Set-points", estimator=None, marks=marks, remark="none was sent")


def _objective_lane(records: Records, name: str, objective: ObjectiveRecord) -> Lane:
    assert objective.band is not None
    low, high = (limit - objective.reference for limit in objective.band)
    is_outside = np.zeros(len(records.truth.times), dtype=bool)
    for signal in objective.signals:
        deviation = records.truth[signal] - objective.reference
        if records.signals[signal].angle:
            deviation = wrap_angle(deviation)
        is_outside |= (deviation < low) | (deviation > high)
    marks = [mark for mark, _ in _marks(records, "outside", records.truth.times, is_outside)]
    for mark in marks:
        mark["text"] = "outside its band"
    remark = "always within its band" if len(records.truth.times) else "not recorded"
    return Lane(label=name, estimator=None, marks=marks, remark=remark)


def _marks(
    records: Records, kind: MarkKind, times: Floats, holds: Mask
) -> Iterator[tuple[Mark, list[int]]]:
    """Yield a mark without its text for each period in which something holds, and those rows."""
    rows = np.flatnonzero(holds)
    marked = times[rows]
    periods = merged_spans(marked, usual_period(times), records.manifest.duration)
    if kind == "outside":  # the truth's rows are uneven, and only one within the band ends a period
        unbroken = [(times[int(a)], times[int(b)]) for a, b in spans(rows.astype(float), gap=1)]
        periods = list(joined_spans([*periods, *unbroken], gap=0.0))
    for start, end in periods:
        own = rows[marked.searchsorted(start) : marked.searchsorted(end, side="right")]
        share = len(own) / int(own[-1] - own[0] + 1)
        yield Mark(kind=kind, start=start, end=end, share=share, text=""), own.tolist()


def _alarm_text(words: str, names_by_step: Sequence[Sequence[str]]) -> str:
    """The names that most of the steps give come first, since a narrow bar cuts its text."""
    counts = Counter(name for names in names_by_step for name in names)
    usual = [name for name, count in counts.most_common() if 2 * count > len(names_by_step)]
    if usual:
        return f"{listing(usual, _NAMES_SHOWN)} ({words})"
    is_mostly_unnamed = 2 * sum(len(names) > 0 for names in names_by_step) <= len(names_by_step)
    return f"{'not located' if is_mostly_unnamed else 'changing suspects'} ({words})"


def _statuses(statuses: "pd.Series[str]") -> str:
    return listing(str(status).replace("_", " ") for status in statuses.value_counts().index)
