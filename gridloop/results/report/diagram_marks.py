"""Finds what a network diagram marks: meters, open branches, faults and estimators' findings."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence

import numpy as np

from gridloop.core.arrays import Floats, Indices
from gridloop.core.diagram import Diagram
from gridloop.core.errors import listing
from gridloop.results.scoring.topology import CLOSED_ABOVE, misreported_branches
from gridloop.results.storage.aligned_tables import EstimatorRecords, Records

Mark = tuple[int, str]
"""An element, and the name of what is marked there. The element is -1 if it has no place."""

Changes = list[tuple[int, list[int]]]
"""Each instant at which a set of marks changes, with the new marks' indices in `Marker.marks`."""

_NAMES_AT_ELEMENT = 3
_METERS_NAMED = 8
_UNDETERMINED = re.compile(r"nothing determines (?:the \w+ at )?(.+?)(?: and \d+ more)?(?:;|$)")
"""How a step's message lists its unobservable buses or states: see `estimators.failures`."""


class Marker:
    """Finds the marks at the ascending `instants`, and collects them.

    An element is the index of a bus, or the number of buses plus the index of a branch.
    """

    def __init__(self, records: Records, diagram: Diagram, instants: Floats) -> None:
        self._records = records
        self._diagram = diagram
        self._instants = instants
        self._indices: dict[Mark, int] = {}
        self._element_by_place = {
            place: index for index, bus in enumerate(diagram.buses) for place in bus.places
        }
        self._element_by_branch: dict[str, int] = {}
        for element, branch in enumerate(diagram.branches, start=len(diagram.buses)):
            self._element_by_branch[branch.name] = element
            if branch.place:
                self._element_by_place[branch.place] = element

    @property
    def marks(self) -> list[Mark]:
        """All marks that were found."""
        return list(self._indices)

    def element_of(self, name: str) -> int | None:
        """Return the element of a signal, or of the beginning of a signal's name."""
        while name and name not in self._element_by_place:
            name = name.rpartition(".")[0]
        return self._element_by_place.get(name)

    def meters(self, estimator: EstimatorRecords) -> list[tuple[int, str, str]]:
        """Return each element that the estimator measures, the branch's end, and the quantities.

        The end is `from`, `to` or empty. A breaker's report is no meter.
        """
        quantities: dict[tuple[int, str], dict[str, None]] = defaultdict(dict)
        buses = self._diagram.buses
        for channel in estimator.channels:
            element = self.element_of(channel.signal)
            if element is None or channel.role == "breaker":
                continue
            if element < len(buses):
                end = ""
                quantity = channel.signal.removeprefix(f"bus.{buses[element].name}.")
            else:
                place = self._diagram.branches[element - len(buses)].place
                quantity = channel.signal.removeprefix(f"{place}.")
                end = next((end for end in ("from", "to") if quantity.startswith(f"{end}.")), "")
            quantities[element, end][quantity] = None
        return [(*key, listing(list(names), _METERS_NAMED)) for key, names in quantities.items()]

    def open_branches(self) -> Changes:
        """Mark the branches that are truly open, or before any instant those normally open."""
        if not len(self._instants):
            normally_open = [own.name for own in self._diagram.branches if own.normally_open]
            return self._branch_changes([normally_open])
        rows = np.searchsorted(self._records.truth.times, self._instants)
        found: list[list[str]] = [[] for _ in rows]
        for branch in self._diagram.branches:
            is_open = np.full(len(rows), branch.normally_open)
            if (status := f"{branch.place}.status") in self._records.signals:
                is_open = self._records.truth[status][rows] <= CLOSED_ABOVE
            for instant in np.flatnonzero(is_open):
                found[instant].append(branch.name)
        return self._branch_changes(found)

    def faults(self) -> Changes:
        """Mark the channels whose newest sample an injected fault has changed or removed."""
        channels = {channel.name: channel for channel in self._records.manifest.channels}
        found: list[list[tuple[int | None, str]]] = [[] for _ in self._instants]
        for key, rows in self._records.table("faults").groupby(["channel", "kind"], sort=False):
            name, kind = map(str, key)
            faulty = rows["time"].to_numpy()
            samples = np.union1d(self._records.sent(channels[name]).times, faulty)
            newest = np.searchsorted(samples, self._instants, side="right") - 1
            mark = (self.element_of(channels[name].signal), f"{name} ({kind})")
            for instant in np.flatnonzero((newest >= 0) & np.isin(samples[newest], faulty)):
                found[instant].append(mark)
        return self._changes(found)

    def misreported(self, estimator: EstimatorRecords, steps: Indices) -> Changes:
        """Mark the branches whose true status is not the one that the estimator was told."""
        by_step = misreported_branches(self._records, estimator)
        return self._branch_changes(sorted(by_step[step]) if step >= 0 else () for step in steps)

    def named_branches(self, estimator: EstimatorRecords, steps: Indices) -> Changes:
        """Mark the branches whose status the estimator believes to be wrong."""
        by_step = estimator.steps["wrong_branches"].to_numpy()
        return self._branch_changes(by_step[step] if step >= 0 else () for step in steps)

    def suspects(self, estimator: EstimatorRecords, steps: Indices) -> Changes:
        """Mark the channels that the estimator believes to be bad."""
        signal_of = {channel.name: channel.signal for channel in estimator.channels}
        by_step = estimator.steps["suspects"].to_numpy()
        return self._changes(
            [(self.element_of(signal_of[name]), name) for name in by_step[step]]
            if step >= 0
            else []
            for step in steps
        )

    def undetermined(self, estimator: EstimatorRecords, steps: Indices) -> Changes:
        """Mark the buses that a step's message names as unobservable, as after a meter's loss."""
        buses = {bus.name: index for index, bus in enumerate(self._diagram.buses)}
        messages = estimator.steps["message"].to_numpy()

        def named_in(message: str) -> list[tuple[int | None, str]]:
            names = [name for part in _UNDETERMINED.findall(message) for name in part.split(", ")]
            places = ((buses.get(name, self.element_of(name)), name) for name in names)
            return [(bus, name) for bus, name in places if bus is not None and bus < len(buses)]

        return self._changes(named_in(messages[step]) if step >= 0 else [] for step in steps)

    def _branch_changes(self, by_instant: Iterable[Sequence[str]]) -> Changes:
        return self._changes(
            [(self._element_by_branch.get(name), name) for name in names] for names in by_instant
        )

    def _changes(self, by_instant: Iterable[Sequence[tuple[int | None, str]]]) -> Changes:
        changes: Changes = []
        before: list[int] = []
        for instant, marks in enumerate(by_instant):
            counts: Counter[int] = Counter()
            indices = []
            for place, name in marks:
                element = -1 if place is None else place
                counts[element] += 1
                if counts[element] <= _NAMES_AT_ELEMENT + 1:
                    mark = (element, name if counts[element] <= _NAMES_AT_ELEMENT else "and more")
                    indices.append(self._indices.setdefault(mark, len(self._indices)))
            if indices != before:
                changes.append((instant, indices))
                before = indices
        return changes
