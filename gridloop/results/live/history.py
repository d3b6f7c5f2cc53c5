"""Keeps the happenings and the timeline of the rows that have left the window."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

from gridloop.results.report.happenings import Happening, happenings_of, joined_spans, usual_period
from gridloop.results.report.timeline import Lane, Mark, Timeline, timeline_of
from gridloop.results.storage.aligned_tables import Records

_MOST_OF_A_KIND = 200
_MOST_SPANS = 800
_THE_REST = "More of this kind, which the report will tell apart"


@dataclass(frozen=True)
class History:
    """What happened from the start of a run to some time. Its size has a bound."""

    happenings: list[Happening] = field(default_factory=list)
    timeline: Timeline | None = None

    def followed_by(self, records: Records) -> "History":
        """Return the history that goes on to the end of these records, which come next."""
        timeline = timeline_of(records)
        if self.timeline is None:
            return History(happenings_of(records), timeline)
        lanes = [
            _joined_lane(earlier, later, records)
            for earlier, later in zip(self.timeline["lanes"], timeline["lanes"], strict=True)
        ]
        happenings = _joined_happenings(self.happenings, records)
        return History(happenings, {**self.timeline, "lanes": lanes})


def _joined_happenings(earlier: Sequence[Happening], records: Records) -> list[Happening]:
    """A fault or an outage with the words of an earlier one continues it."""
    joined = list(earlier)
    positions = {(known["kind"], known["text"]): row for row, known in enumerate(joined)}
    counts = Counter(known["kind"] for known in joined)
    narrowest = records.manifest.duration / _MOST_SPANS
    for happening in happenings_of(records):
        kind = happening["kind"]
        continues = kind in ("fault", "outage") and (kind, happening["text"]) in positions
        if not continues and counts[kind] >= _MOST_OF_A_KIND:
            happening = {**happening, "text": _THE_REST, "places": []}
            continues = (kind, _THE_REST) in positions
        if not continues:
            positions[kind, happening["text"]] = len(joined)
            counts[kind] += 1
            joined.append(happening)
            continue
        row = positions[kind, happening["text"]]
        known = joined[row]
        gap = max(1.5 * _sample_period(happening, records), narrowest)
        joined[row] = {
            **known,
            "spans": list(joined_spans([*known["spans"], *happening["spans"]], gap)),
            "places": list(dict.fromkeys([*known["places"], *happening["places"]])),
        }
    return joined


def _sample_period(happening: Happening, records: Records) -> float:
    """Return the seconds between two rows that can show this happening."""
    for channel in records.manifest.channels:
        if channel.signal in happening["places"][:1]:
            return usual_period(records.sent(channel).times)
    if happening["places"]:
        return usual_period(records.truth.times)
    rates = [record.timing.rate for record in records.manifest.estimators.values()]
    return 1 / min(rates, default=1.0)


def _joined_lane(earlier: Lane, later: Lane, records: Records) -> Lane:
    """A mark at the end of the earlier lane goes on in one of its kind at the later's start."""
    manifest = records.manifest
    pacer = later["estimator"] or (manifest.control and manifest.control.estimator)
    period = usual_period(records.estimators[pacer].times if pacer else records.truth.times)
    narrowest = manifest.duration / _MOST_SPANS
    marks = list(earlier["marks"])
    last_of_kind = {mark["kind"]: row for row, mark in enumerate(marks)}
    for mark in later["marks"]:
        row = last_of_kind.pop(mark["kind"], None)
        if row is not None and mark["start"] - marks[row]["end"] <= max(1.5 * period, narrowest):
            before = marks[row]
            if before["text"] == mark["text"] or before["end"] - before["start"] < narrowest:
                marks[row] = _joined_mark(before, mark, period)
                continue
        marks.append(mark)
    return {**later, "marks": marks}


def _joined_mark(first: Mark, second: Mark, period: float) -> Mark:
    """Return one mark for both. `period` is the time between two steps, in seconds."""
    lengths = [mark["end"] - mark["start"] + period for mark in (first, second)]
    held = first["share"] * lengths[0] + second["share"] * lengths[1]
    gap = second["start"] - first["end"]
    whole = sum(lengths) + (gap - period if gap > 1.5 * period else 0.0)
    # Of two texts, only what stands before their lists of names is true of the whole.
    texts = {first["text"], second["text"]}
    if len(texts) > 1:
        texts = {text.replace(":", ",").partition(",")[0] for text in texts}
    return {
        **first,
        "end": second["end"],
        "share": held / whole if whole else 1.0,
        "text": texts.pop() if len(texts) == 1 else first["kind"],
    }
