"""The events of a grid (switching, load steps and short circuits), and its breakers."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Literal, NamedTuple

import numpy as np
from pydantic import Field

from gridloop.core.arrays import Indices, Mask
from gridloop.core.errors import OptionError, RunError, listing, suggest
from gridloop.core.options import Name, NonNegative, Seconds
from gridloop.core.signals import Channel
from gridloop.core.ticks import to_ticks
from gridloop.models.grid.admittance import Network
from gridloop.plants.base import Event

_BUSES_NAMED = 8  # in one message
_NO_IMPEDANCE = 1e-9  # pu


class Switching(Event):
    """A branch is opened (`trip`) or closed (`reclose`)."""

    element: Name
    """The branch, such as `4032-4044`, or `1042-1044:2` for one of several parallel circuits."""
    report: Seconds | Literal["never"] = 0.0
    """How long the breaker takes to report its new status, in seconds. With `"never"` it goes on
    reporting the old one."""

    def scenario_warnings(self, channels: Mapping[str, Sequence[Channel]]) -> list[str]:
        """Warn if the breaker reports the switching, but no sensor carries the report.

        An estimator that measures the grid without any breaker's status would then work with the
        wrong topology.
        """
        uninformed = []
        for estimator, received in channels.items():
            on_grid = any(channel.signal.startswith(("bus.", "branch.")) for channel in received)
            gets_status = any(channel.role == "breaker" for channel in received)
            if on_grid and not gets_status:
                uninformed.append(estimator)
        if self.report == "never" or not uninformed:
            return []
        return [
            f"A branch is switched, but no breaker's status reaches {listing(uninformed)}. "
            'Add a sensor with signals = "branch.*.breaker" to those read, '
            'or set the event\'s report = "never".'
        ]


class LoadStep(Event):
    """The load at a bus changes by a step."""

    element: Name
    """The bus."""
    p_mw: float = 0.0
    """The active power that is added to its load, in MW."""
    q_mvar: float = 0.0
    """The reactive power that is added to its load, in Mvar."""


class ShortCircuit(Event):
    """A balanced three-phase fault joins a bus to the ground for some time. No branch opens."""

    element: Name
    """The bus."""
    x: NonNegative = 0.0
    """The fault's reactance, in per unit of the system's base. With x = r = 0 it is bolted."""
    r: NonNegative = 0.0
    """The fault's resistance, in per unit of the system's base."""
    length: Annotated[float, Field(ge=1e-9, le=1e9)]
    """How long it lasts, in seconds."""

    @property
    def impedance(self) -> complex:
        """r + j x, in per unit."""
        return complex(self.r, self.x)

    @property
    def is_bolted(self) -> bool:
        """Whether it has no impedance, so that its bus has no voltage."""
        return abs(self.impedance) < _NO_IMPEDANCE

    @property
    def end(self) -> int:
        """The tick at which it is cleared."""
        return to_ticks(self.at) + to_ticks(self.length)


ACTIONS: Mapping[str, type[Event]] = {"trip": Switching, "reclose": Switching, "load": LoadStep}


def bus_named(network: Network, name: str, *key: str) -> int:
    """Return the index of a bus, or raise `OptionError` for the option at `key`."""
    if name not in network.bus_index:
        raise OptionError(key, f"there is no bus '{name}'. {suggest(name, network.buses)}")
    return network.bus_index[name]


def element_of(event: Event, network: Network) -> int:
    """Return the index of the event's bus or branch, or raise `OptionError` if there is none."""
    assert isinstance(event, LoadStep | ShortCircuit | Switching)
    if not isinstance(event, Switching):
        return bus_named(network, event.element, "element")
    return _branch_named(network, event.element)


def _branch_named(network: Network, wanted: str) -> int:
    """Return a branch's index. Its ends may be in either order, and a lone circuit is number 1."""
    names = network.branches
    if wanted in names:
        return names.index(wanted)
    ends, _, circuit = wanted.partition(":")
    reversed_ends = "-".join(reversed(ends.split("-")))
    parallel = [name for name in names if name.partition(":")[0] in (ends, reversed_ends)]
    if len(parallel) > 1 and not circuit:
        raise OptionError(
            ("element",), f"{ends} has several circuits: name one of {listing(parallel)}"
        )
    for name in parallel:
        if (name.partition(":")[2] or "1") == (circuit or "1"):
            return names.index(name)
    raise OptionError(("element",), f"there is no branch '{wanted}'. {suggest(wanted, names)}")


class _Report(NamedTuple):
    """A status that a breaker has yet to report."""

    due: int  # ticks
    closed: bool


class Breakers:
    """The breakers switch a grid's branches, and report each status at once, late or never."""

    def __init__(self, network: Network, closed: Mask) -> None:
        """Take the plant's own array of branch statuses, which `switch` changes in place."""
        self._network = network
        self._closed = closed
        self.reported = closed.copy()
        """The status of each branch, as its breaker reports it."""
        self._pending: dict[int, _Report] = {}  # by branch
        self._last_trip = ""

    def switch(self, event: Switching, tick: int) -> None:
        """Open or close the event's branch at this instant, and schedule the breaker's report."""
        branch = element_of(event, self._network)
        closed = event.action == "reclose"
        self._closed[branch] = closed
        if not closed:
            self._last_trip = event.element
        if event.report != "never":
            # This replaces a report that is still pending, which would be out of date.
            self._pending[branch] = _Report(due=tick + to_ticks(event.report), closed=closed)

    def advance(self, tick: int) -> None:
        """Update `reported` with the reports that were due before this instant."""
        for branch, report in list(self._pending.items()):
            if report.due < tick:  # like an event, it shows just after its instant
                self.reported[branch] = report.closed
                del self._pending[branch]

    def require_supply(self, sources: Mask | None = None, needed: Mask | None = None) -> Mask:
        """Mark the buses that are joined to any bus of `sources`, or else the largest island.

        Raises `RunError` if that leaves out a bus of `needed`, which by default are all buses.
        """
        islands = self._network.islands(self._closed)
        main = np.bincount(islands).argmax() if sources is None else islands[sources]
        supplied = np.isin(islands, main)
        stranded = ~supplied & (True if needed is None else np.isin(islands, islands[needed]))
        if stranded.any():
            raise RunError(
                f"the trip of {self._last_trip} splits the grid, and leaves an island of "
                f"{listing(self._network.names(np.flatnonzero(stranded)), _BUSES_NAMED)}"
            )
        return supplied


def live_buses(
    network: Network, sources: Indices, closed: Mask, faults: Sequence[ShortCircuit]
) -> Mask:
    """Mark the buses that are joined to any bus of `sources`, other than through a bolted fault."""
    grounded = [network.bus_index[fault.element] for fault in faults if fault.is_bolted]
    is_grounded = np.isin(np.arange(len(network.buses)), grounded)
    conducts = closed & ~is_grounded[network.ends].any(axis=1)
    return network.joined_to(sources, conducts) & ~is_grounded


def buses_cut_off(network: Network, sources: Indices, events: Sequence[Event]) -> list[str]:
    """Return the buses that these events at some time part from all of the buses `sources`."""
    closed = network.normally_closed.copy()
    is_cut_off = np.zeros(len(network.buses), dtype=bool)
    faults = [event for event in events if isinstance(event, ShortCircuit)]
    changes: dict[int, list[Switching]] = {to_ticks(fault.at): [] for fault in faults}
    for event in sorted(events, key=lambda event: event.at):
        if isinstance(event, Switching):
            changes.setdefault(to_ticks(event.at), []).append(event)
    for tick, switchings in sorted(changes.items()):
        for event in switchings:
            closed[element_of(event, network)] = event.action == "reclose"
        present = [fault for fault in faults if to_ticks(fault.at) <= tick < fault.end]
        is_cut_off |= ~live_buses(network, sources, closed, present)
    return network.names(np.flatnonzero(is_cut_off))


def supply_notes(network: Network, before: Mask, after: Mask) -> list[str]:
    """Return the journal's lines for a change in which buses have a supply."""
    changes = {"De-energised": before & ~after, "Energised again": after & ~before}
    return [
        f"{change}: bus {listing(network.names(np.flatnonzero(buses)), _BUSES_NAMED)}."
        for change, buses in changes.items()
        if buses.any()
    ]


def zero_injection_warning(bus: str, key: str) -> str:
    """Return the warning for a load step at a zero-injection bus. `key` is the load's option."""
    return (
        f"An event puts a load at bus {bus}, where estimators are told that nothing is ever "
        f"injected. Unless you mean to mislead them, set plant.loads.{bus}.{key} = 0."
    )
