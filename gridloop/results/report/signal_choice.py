"""Chooses the signals whose plots come first, and the angle against which others are shown."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from itertools import zip_longest
from typing import TypeVar

import numpy as np

from gridloop.core.arrays import wrap_angle
from gridloop.core.signals import Signal
from gridloop.results.report.happenings import Happening
from gridloop.results.report.signal_sources import Source
from gridloop.results.storage.aligned_tables import Records

SHOWN_FIRST = 9
_MOST_OF_A_KIND = 3
_MOST_HAPPENINGS = 4
_MOST_NEAR_A_PLACE = 30
_FAULTED = "has an injected fault"
_STATUS_ROLES = ("status", "breaker")

Item = TypeVar("Item")
Candidate = tuple[str, str]
"""A signal's name, and a few words on why it is shown."""


def kind_of(signal: Signal) -> str:
    """Return what a signal has in common with its like at other places, such as `vm`."""
    quantity = signal.name.rpartition(".")[2]
    return quantity.removesuffix("_re").removesuffix("_im") if signal.phasor else quantity


def is_bus_voltage(signal: Signal) -> bool:
    """Return whether a signal is a part of a voltage phasor, or a DC voltage."""
    return signal.role == "dc_voltage" or (signal.phasor is not None and signal.phasor.unit == "V")


class SignalChoice:
    """Ranks a run's signals. `faulty` are those with an injected fault."""

    def __init__(
        self, records: Records, sources: Sequence[Source], faulty: Collection[str]
    ) -> None:
        self._records = records
        self._signals = records.signals
        self._truth = sources[0]
        self._estimators = [source for source in sources if source.kind == "estimator"]
        self._faulty = faulty
        self._measured = {channel.signal for channel in records.manifest.channels}
        self._estimated = Counter(
            plot for source in self._estimators for plot in {one.plot for one in source.columns}
        )

    @cached_property
    def ranked(self) -> list[str]:
        """All signals: the faulty, the estimated, the measured, and statuses last."""

        def rank(signal: Signal) -> tuple[bool, ...]:
            return (
                signal.name not in self._faulty,
                signal.role in _STATUS_ROLES,
                signal.name not in self._estimated,
                signal.name not in self._measured,
            )

        return [signal.name for signal in sorted(self._signals.values(), key=rank)]

    def first(self, happenings: Sequence[Happening]) -> dict[str, str]:
        """Return the signals to show first, each with its reason. The reasons take turns."""
        events = [found for found in happenings if found["kind"] != "fault" and found["places"]]
        faults = [found for found in happenings if found["kind"] == "fault"]
        queues = [
            _in_turn(map(self._near, events[:_MOST_HAPPENINGS])),
            _in_turn(map(self._faulted, faults)),
            _in_turn(map(self._in_objective, self._records.manifest.objectives)),
            self._worst_estimated(),
        ]
        chosen: dict[str, str] = {}
        counts: Counter[str] = Counter()

        def take(candidates: Iterator[Candidate], most_of_a_kind: int) -> bool:
            for name, reason in candidates:
                kind = kind_of(self._signals[name])
                if name not in chosen and counts[kind] < most_of_a_kind:
                    chosen[name] = reason
                    counts[kind] += 1
                    return True
            return False

        while queues and len(chosen) < SHOWN_FIRST:
            queues = [queue for queue in queues if take(queue, _MOST_OF_A_KIND)]
        for most_of_a_kind in (1, 2, _MOST_OF_A_KIND):
            others = self._others()
            while len(chosen) < SHOWN_FIRST and take(others, most_of_a_kind):
                pass
        return dict(list(chosen.items())[:SHOWN_FIRST])

    def reference(self) -> str | None:
        """Return a bus's voltage angle against which the others can be shown, if there is any.

        It should be energised, free of faults, and known to many sources. Among such angles it is
        the one that moves least, which is the slack bus's if the grid has one.
        """
        angles = [
            signal
            for signal in self._signals.values()
            if signal.angle and (is_bus_voltage(signal) or signal.name.startswith("bus."))
        ]
        if len(angles) < 2:
            return None
        times = self._records.truth.times
        travel = {
            column.name: float(np.nansum(np.abs(wrap_angle(np.diff(series.values)))))
            for column, series in self._truth.read({signal.name for signal in angles})
        }

        def rank(signal: Signal) -> tuple[float, ...]:
            return (
                not self._records.energised(signal, times).all(),
                signal.name in self._faulty,
                -self._estimated[signal.name],
                signal.name not in self._measured,
                travel.get(signal.name, 0.0),
            )

        return min(angles, key=rank).name

    def _near(self, happening: Happening) -> Iterator[Candidate]:
        """Yield what changes at a happening's places, and at the buses that they connect."""
        prefixes = tuple(f"{place}." for place in happening["places"])
        own = [signal for name, signal in self._signals.items() if f"{name}.".startswith(prefixes)]
        buses = [signal.place for signal in own if signal.place]
        for place in happening["places"]:
            if place.startswith("branch."):
                buses += place.removeprefix("branch.").partition(":")[0].split("-")
        at_buses = tuple(f"bus.{bus}." for bus in buses)
        nearby = [signal for name, signal in self._signals.items() if name.startswith(at_buses)]
        found = [signal for signal in own + nearby if signal.role not in _STATUS_ROLES]
        found.sort(key=lambda signal: signal.name not in self._estimated)
        names = list(dict.fromkeys(signal.name for signal in found))[:_MOST_NEAR_A_PLACE]
        changing = {
            column.name
            for column, series in self._truth.read(set(names))
            if (series.values != series.values[:1]).any()
        }
        noun = "outage" if happening["kind"] == "outage" else "event"
        reason = f"near the {noun} at {happening['spans'][0][0]:g} s"
        own_kinds = self._by_kind(signal.name for signal in own if signal.name in changing)
        telling = changing & {*self._estimated, *(alike[0] for alike in own_kinds.values())}
        for wanted in (telling, changing - telling):
            # One signal of each kind comes before the second of any.
            by_kind = self._by_kind(name for name in names if name in wanted)
            yield from ((name, reason) for name in _in_turn(by_kind.values()))

    def _faulted(self, happening: Happening) -> Iterator[Candidate]:
        names = sorted(happening["places"], key=lambda name: name not in self._estimated)
        yield from ((name, _FAULTED) for name in _in_turn(self._by_kind(names).values()))

    def _in_objective(self, name: str) -> Iterator[Candidate]:
        """Yield the signals of an objective that rise highest and that fall lowest."""
        signals = self._records.manifest.objectives[name].signals
        scored = self._records.scored(self._records.truth.times)
        if not scored.any():
            return
        highest, lowest = {}, {}
        for column, series in self._truth.read(set(signals)):
            highest[column.name] = series.values[scored].max()
            lowest[column.name] = series.values[scored].min()
        if len(highest) == 1:
            yield signals[0], f"in the objective '{name}'"
        elif highest:
            yield max(highest, key=highest.__getitem__), f"highest in the objective '{name}'"
            yield min(lowest, key=lowest.__getitem__), f"lowest in the objective '{name}'"

    def _worst_estimated(self) -> Iterator[Candidate]:
        """Yield each estimator's signal with the largest RMSE in each group, in per unit."""
        by_group: dict[str, dict[str, Candidate]] = defaultdict(dict)
        worst: dict[str, dict[str, float]] = defaultdict(dict)
        for source in self._estimators:
            for group, errors in self._errors_by_group(source).items():
                name = max(errors, key=errors.__getitem__)
                if len(errors) > 1 and errors[name] > 0:
                    reason = f"the {group} signal that '{source.name}' estimates worst"
                    by_group[group][source.name] = (name, reason)
                    worst[group][source.name] = errors[name]
        queues = {
            group: [by_group[group][name] for name in sorted(own, key=own.__getitem__)[::-1]]
            for group, own in worst.items()
        }
        groups = {signal.group for signal in self._signals.values()}
        yield from _in_turn(queue for name, queue in queues.items() if name in groups)
        yield from _in_turn(queue for name, queue in queues.items() if name not in groups)

    def _errors_by_group(self, source: Source) -> Mapping[str, Mapping[str, float]]:
        """Return the mean square errors in per unit. Signals without a group go by their kind."""
        scored = self._records.estimators[source.name].scored
        by_group: dict[str, dict[str, float]] = defaultdict(dict)
        for column, series in source.read(self._signals):
            errors = series.errors[scored & ~np.isnan(series.errors)]
            if column.signal and len(errors) and column.signal.role not in _STATUS_ROLES:
                per_unit = errors / column.signal.base
                group = column.signal.group or kind_of(column.signal)
                by_group[group][column.plot] = float(per_unit @ per_unit) / len(errors)
        return by_group

    def _others(self) -> Iterator[Candidate]:
        for name in self.ranked:
            if self._signals[name].role in _STATUS_ROLES:
                continue
            if name in self._faulty:
                yield name, _FAULTED
            elif name in self._estimated:
                yield name, "is estimated"
            elif name in self._measured:
                yield name, "measured, but not estimated"

    def _by_kind(self, names: Iterable[str]) -> dict[str, list[str]]:
        by_kind = defaultdict(list)
        for name in names:
            by_kind[kind_of(self._signals[name])].append(name)
        return by_kind


def _in_turn(queues: Iterable[Iterable[Item]]) -> Iterator[Item]:
    """Yield the first item of each queue, then the second of each, and so on."""
    return (item for items in zip_longest(*queues) for item in items if item is not None)
