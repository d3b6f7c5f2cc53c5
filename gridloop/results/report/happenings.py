"""Finds what happened in a run: its events, faults and outages, each with a time and a place."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Literal, TypedDict

import numpy as np

from gridloop.core.arrays import Floats
from gridloop.core.control import CONTROL
from gridloop.core.errors import listing
from gridloop.results.report.series import spans
from gridloop.results.scoring.outages import outages_of
from gridloop.results.storage.aligned_tables import Records

Span = tuple[float, float]
"""A start and an end, in seconds. They are equal for an instant."""

_MOST_OF_A_KIND = 200
_MOST_FAULTS_TOLD_APART = 12
_MOST_SPANS = 800
_NAMES_SHOWN = 3
_SWITCHING = {"trip": "trips", "reclose": "closes"}


class Happening(TypedDict):
    """Something that happened to the plant, its sensors or their links."""

    kind: Literal["event", "plant", "fault", "outage"]
    """An event of the scenario, a note of the plant, an injected fault, or a loss of service."""
    spans: list[Span]
    """When it happened, in order. There is at least one."""
    text: str
    """A short sentence without its full stop, and without the time."""
    places: list[str]
    """Where it happened: signals, or their names' beginnings such as `branch.4032-4044`."""


def happenings_of(records: Records) -> list[Happening]:
    """Return a run's happenings in the order of their starts. Very many are merged."""
    found = [*_from_journal(records), *_faults(records), *_outages(records)]
    return sorted(found, key=lambda happening: happening["spans"][0][0])


def merged_spans(times: Floats, period: float, duration: float) -> list[Span]:
    """Return the periods that these ascending times fill, if they follow each other by `period`."""
    return spans(times, gap=max(1.5 * period, duration / _MOST_SPANS))


def usual_period(times: Floats) -> float:
    """Return the median distance of ascending times, or 0 if there are fewer than two."""
    return float(np.median(np.diff(times))) if len(times) > 1 else 0.0


def _from_journal(records: Records) -> Iterator[Happening]:
    journal = records.table("journal").sort_values("time", kind="stable")
    by_kind: dict[str, list[Happening]] = defaultdict(list)
    for time, source, text in zip(journal["time"], journal["source"], journal["text"], strict=True):
        happening = Happening(kind="outage", spans=[(time, time)], text=text.rstrip("."), places=[])
        if source == "event":
            happening = _event(time, text, records)
        elif source == "plant":
            if time == 0:  # it describes the plant, as an FMU's step does
                continue
            happening["kind"] = "plant"
            happening["places"] = [f"bus.{bus}" for bus in re.findall(r"at bus ([\w-]+)", text)]
        elif source != CONTROL or source in records.estimators:
            happening["text"] = f"'{source}' {happening['text'].removeprefix('It ')}"
        by_kind[happening["kind"]].append(happening)
    for alike in by_kind.values():
        yield from alike[:_MOST_OF_A_KIND]
        if rest := alike[_MOST_OF_A_KIND:]:
            times = np.array([happening["spans"][0][0] for happening in rest])
            yield Happening(
                kind=rest[0]["kind"],
                spans=merged_spans(times, 0.0, records.manifest.duration),
                text=f"{len(rest):,} more, which journal.parquet lists",
                places=[],
            )


def _event(time: float, line: str, records: Records) -> Happening:
    """Describe the journal's line for an event, which is its action followed by `key=value`s."""
    action, *parts = re.split(r" (\w+)=", line)
    keys = dict(zip(parts[::2], parts[1::2], strict=True))
    element = keys.pop("element", "")
    place = _place_of(element, action, records) if element else ""
    end = time
    if action in _SWITCHING and place.startswith("branch."):
        text = f"Branch {element} {_SWITCHING[action]}{_breaker_report(keys.get('report'))}"
    elif action == "fault" and re.fullmatch(r"[\d.e+-]+", keys.get("length", "")):
        text = f"A short circuit at bus {element} lasts {float(keys['length']):g} s"
        end = time + float(keys["length"])
    elif action == "load" and element:
        text = f"The load at bus {element} steps{_details(keys)}"
    else:
        where = f" at {place.replace('.', ' ', 1) or element}" if element else ""
        text = f"The event '{action}' happens{where}{_details(keys)}"
    return Happening(kind="event", spans=[(time, end)], text=text, places=[place] if place else [])


def _place_of(element: str, action: str, records: Records) -> str:
    """Return the beginning of the names of the element's signals, or "" if none is recorded."""
    if action in _SWITCHING:
        # An event may give a branch's ends in either order, and 1 for a lone circuit.
        ends, colon, circuit = element.partition(":")
        both = (ends, "-".join(reversed(ends.split("-"))))
        names = [*(name + colon + circuit for name in both), *both]
        candidates = [f"branch.{name}" for name in names]
    else:
        candidates = [f"{family}.{element}" for family in (action, "bus", "converter")]
    for place in candidates:
        if any(name.startswith(f"{place}.") for name in records.signals):
            return place
    return candidates[0] if action in _SWITCHING else ""


def _breaker_report(delay: str | None) -> str:
    if delay == "never":
        return ", and its breaker does not report it"
    if delay in (None, "0.0", "0"):
        return ""
    return f", and its breaker reports it {delay} s late"


def _details(keys: Mapping[str, str]) -> str:
    values = {key: re.sub(r"^\[([^,]*)\]$", r"\1", value) for key, value in keys.items()}
    stated = [f"{key} = {text}" for key, text in values.items() if text != "0.0" or len(keys) == 1]
    return f" ({', '.join(stated)})" if stated else ""


def _faults(records: Records) -> Iterator[Happening]:
    """Yield one happening for the channels that have a fault of one kind at the same times."""
    channels = {channel.name: channel for channel in records.manifest.channels}
    duration = records.manifest.duration
    periods: dict[str, float] = {}
    together: dict[tuple[str, tuple[Span, ...]], list[str]] = defaultdict(list)
    for key, rows in records.table("faults").groupby(["kind", "channel"], sort=False):
        kind, name = map(str, key)
        channel = channels[name]
        if not periods.get(channel.sensor):
            periods[channel.sensor] = usual_period(records.sent(channel).times)
        found = merged_spans(rows["time"].to_numpy(), periods[channel.sensor], duration)
        together[kind, tuple(found)].append(name)
    if len(together) > _MOST_FAULTS_TOLD_APART:
        together = _by_kind_alone(together, duration)
    for (kind, found_spans), names in together.items():
        where = listing(names, _NAMES_SHOWN)
        text = f"Bad data ({kind}) on {where}"
        yield Happening(
            kind="fault",
            spans=list(found_spans),
            text=f"No values from {where}" if kind == "missing" else text,
            places=list(dict.fromkeys(channels[name].signal for name in names)),
        )


def _by_kind_alone(
    together: Mapping[tuple[str, tuple[Span, ...]], Sequence[str]], duration: float
) -> dict[tuple[str, tuple[Span, ...]], list[str]]:
    spans_by_kind: dict[str, list[Span]] = defaultdict(list)
    names_by_kind: dict[str, list[str]] = defaultdict(list)
    for (kind, found), names in together.items():
        spans_by_kind[kind] += found
        names_by_kind[kind] += names
    return {
        (kind, joined_spans(spans_by_kind[kind], duration / _MOST_SPANS)): names
        for kind, names in names_by_kind.items()
    }


def joined_spans(periods: Sequence[Span], gap: float) -> tuple[Span, ...]:
    """Return the periods in order, with those joined that are at most `gap` seconds apart."""
    joined: list[Span] = []
    for start, end in sorted(periods):
        if joined and start <= joined[-1][1] + gap:
            joined[-1] = (joined[-1][0], max(end, joined[-1][1]))
        else:
            joined.append((start, end))
    return tuple(joined)


def _outages(records: Records) -> Iterator[Happening]:
    duration = records.manifest.duration
    for outage in outages_of(records)[:_MOST_OF_A_KIND]:
        buses = outage["buses"]
        subject = "Bus {} has" if len(buses) == 1 else "Buses {} have"
        yield Happening(
            kind="outage",
            spans=[(outage["start"], records.end if outage["end"] is None else outage["end"])],
            text=f"{subject.format(listing(buses, _NAMES_SHOWN))} no supply",
            places=[f"bus.{bus}" for bus in buses],
        )
    messages = records.messages
    for sensor, lost in messages[messages["loss"] == "outage"].groupby("sensor"):
        sent = np.unique(messages["time"][messages["sensor"] == sensor])
        # Events are sent at uneven times, so an outage ends only where a message got through.
        positions = np.searchsorted(sent, np.unique(lost["time"])).astype(float)
        periods = [(sent[int(first)], sent[int(last)]) for first, last in spans(positions, gap=1)]
        yield Happening(
            kind="outage",
            spans=list(
                joined_spans([(float(a), float(b)) for a, b in periods], duration / _MOST_SPANS)
            ),
            text=f"The link of the sensor '{sensor}' is down",
            places=[],
        )
