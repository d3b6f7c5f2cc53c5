"""Chooses the instants that a network diagram holds, and the one at which it opens."""

from collections.abc import Iterator, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np

from gridloop.core.arrays import Floats
from gridloop.results.report.happenings import Happening

_STEPS_TO_REACT = 4  # the opening view leaves the estimators this many steps after a happening
_KINDS_BY_WEIGHT = ("event", "fault", "outage", "plant")


class ErrorCourse(NamedTuple):
    """One estimator's largest error among the buses, in each of its steps."""

    times: Floats
    errors: Floats


class Opening(NamedTuple):
    """The instant at which a diagram opens."""

    time: float
    happening: int | None
    """The index of the happening that it shows."""


def opening_of(
    times: Floats, happenings: Sequence[Happening], courses: Sequence[ErrorCourse], warmup: float
) -> Opening:
    """Return one of the ascending `times`, a few steps after the main happening.

    That is an event if there is one, and otherwise a fault. Among several, one with a place comes
    first, then one after the warm-up, and then the one that is followed by the largest error. A
    run without a happening opens at its end.
    """
    event_times = [own["spans"][0][0] for own in happenings if own["kind"] == "event"]
    ranked = []
    for index, happening in enumerate(happenings):
        later = (start for start in event_times if start > happening["spans"][0][0])
        time = _telling_time(times, happening, next_event=min(later, default=np.inf))
        if time is None:
            continue
        rank = (
            bool(happening["places"]),
            time >= warmup,
            -_KINDS_BY_WEIGHT.index(happening["kind"]),
            max((_error_at(course, time) for course in courses), default=0.0),
        )
        ranked.append((rank, Opening(time, index)))
    if not ranked:
        return Opening(float(times[-1]), None)
    return max(ranked, key=lambda entry: entry[0])[1]


def chosen_instants(
    times: Floats,
    most: int,
    *,
    opening: float,
    happenings: Sequence[Happening],
    courses: Sequence[ErrorCourse],
    warmup: float,
) -> Floats:
    """Return about `most` of the ascending `times`, or all of them if they are no more.

    They include both ends, the opening, the steps around each event, and the worst step of each
    course after the warm-up. A quarter is for the other happenings. The rest are spread over the
    run: in each stretch its first step, and the one with the largest error.
    """
    if len(times) <= most:
        return times
    kept = {times[0], times[-1], opening}
    for course in courses:
        scored = np.where(course.times >= warmup, course.errors, np.nan)
        if np.isfinite(scored).any():
            kept.add(course.times[np.nanargmax(scored)])
    events = [happening for happening in happenings if happening["kind"] == "event"]
    kept.update(islice(_around(times, events), 4 * most))
    others = [happening for happening in happenings if happening["kind"] != "event"]
    kept.update(islice(_around(times, others), most // 4))

    # Each course is measured against its own usual error, or the worst would hide all others.
    badness = np.zeros(len(times))
    for course in courses:
        is_known = np.isfinite(course.errors)
        if is_known.any() and (usual := np.median(course.errors[is_known])) > 0:
            positions = np.searchsorted(times, course.times[is_known])
            badness[positions] = np.maximum(badness[positions], course.errors[is_known] / usual)
    stretches = max(most - len(kept), most // 2) // 2
    for stretch in np.array_split(np.arange(len(times)), stretches):
        kept.update((times[stretch[0]], times[stretch[badness[stretch].argmax()]]))
    return np.array(sorted(kept))


def _first_step_of(times: Floats, happening: Happening, start: float) -> int:
    """An event acts after the frame of its own instant, and a fault is in that frame already."""
    acts_later = happening["kind"] in ("event", "plant")
    return int(np.searchsorted(times, start, side="right" if acts_later else "left"))


def _telling_time(times: Floats, happening: Happening, next_event: float) -> float | None:
    """Return a time in the happening's longest span, or None if the run ends before it."""
    start, end = max(happening["spans"], key=lambda span: span[1] - span[0])
    first = _first_step_of(times, happening, start)
    if first >= len(times):
        return None
    if end == start and happening["kind"] != "fault":
        end = next_event  # a step lasts until then
    last = max(int(np.searchsorted(times, end, side="right")) - 1, first)
    if happening["kind"] == "fault" and len(happening["spans"]) > 1:
        last = first  # a span of a recurring fault may have sound steps within it
    return float(times[min(first + _STEPS_TO_REACT, last)])


def _error_at(course: ErrorCourse, time: float) -> float:
    step = np.searchsorted(course.times, time, side="right") - 1
    return float(np.nan_to_num(course.errors[step])) if step >= 0 else 0.0


def _around(times: Floats, happenings: Sequence[Happening]) -> Iterator[float]:
    """Yield the steps before and after each start and end, with all first spans first."""
    longest = max((len(happening["spans"]) for happening in happenings), default=0)
    for number in range(longest):
        for happening in happenings:
            for start, end in happening["spans"][number : number + 1]:
                first = _first_step_of(times, happening, start)
                after = int(np.searchsorted(times, end, side="right"))
                steps = {first - 1, first, after - 1, after}
                yield from (times[step] for step in sorted(steps) if 0 <= step < len(times))
