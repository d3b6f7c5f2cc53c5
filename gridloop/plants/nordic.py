"""The Nordic test system as a plant."""

import math
import tomllib
from functools import cache
from importlib.resources import files
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import Field

from gridloop.core.arrays import Floats
from gridloop.core.errors import OptionError, RunError, listing, suggest
from gridloop.core.options import Name, Options, Positive, Seconds
from gridloop.core.ticks import to_seconds, to_ticks
from gridloop.models.network import Network
from gridloop.plants.base import Event, Plant, Surroundings
from gridloop.plants.dynamic_grid import DynamicGrid, network_of, rows_of
from gridloop.plants.grid_signals import grid_signals, grid_values

_STEP = to_ticks(0.005)  # at 10 ms the stabilisers' fast lags spoil the heavy trip
_LOAD_STEP = 4 * _STEP


class Switching(Event):
    element: str
    """`4032-4044`, or `1042-1044:2` for one of several circuits."""
    report: Seconds | Literal["never"] = 0.0
    """How long the breaker takes to report its new status."""


class LoadStep(Event):
    element: Name
    """A bus."""
    p_mw: float = 0.0
    """Added to its load, at the voltage that it started with."""
    q_mvar: float = 0.0


class NordicOptions(Options):
    load_noise: Annotated[float, Field(ge=0, le=0.2)] = 0.0
    """The standard deviation of each load's random variation, as a share of that load."""
    load_noise_time: Positive = 5.0
    """Its correlation time."""


@cache
def _case() -> dict[str, Any]:
    return tomllib.loads((files("gridloop.plants") / "data/nordic.toml").read_text(encoding="utf-8"))


class NordicGrid(Plant):
    """The 77-bus Nordic test system, with its 23 machines, exciters, stabilisers and governors."""

    Options = NordicOptions
    actions: ClassVar = {"trip": Switching, "reclose": Switching, "load": LoadStep}
    model_kind = "grid"

    def __init__(self, options: NordicOptions, surroundings: Surroundings) -> None:
        case = _case()
        self._data = network_of(case)
        self._network = Network(self._data)
        self._grid = DynamicGrid(case, self._network)
        base_kv = [bus["base_kv"] for bus in rows_of(case, "buses")]
        self.signals = grid_signals(self._network, base_kv, case["base_mva"], case["frequency"])
        self._options = options
        self._random = surroundings.streams.generator("loads")
        self._variation = np.zeros(len(self._network.buses))
        self._reported = self._grid.closed.copy()
        self._reports_due: dict[int, tuple[int, bool]] = {}
        self._state = self._grid.machines.start
        self._state_tick = self._tick = 0

    def model_parameters(self) -> dict[str, Any]:
        return self._data.model_dump()

    def advance(self, tick: int) -> None:
        while (boundary := (self._state_tick // _STEP + 1) * _STEP) <= tick:
            self._state, self._state_tick = self._state_at(boundary), boundary
            if boundary % _LOAD_STEP == 0:
                self._vary_loads()
                if lost := self._grid.out_of_step(self._state):
                    raise RunError(
                        f"the grid loses synchronism at {to_seconds(boundary):g} s, first at {listing(lost, 5)}"
                    )
        self._tick = tick
        for branch, (due, closed) in list(self._reports_due.items()):
            if due < tick:  # like an event, it shows just after its instant
                self._reported[branch] = closed
                del self._reports_due[branch]

    def observe(self) -> Floats:
        grid, state = self._grid, self._state_at(self._tick)
        return grid_values(self._network, grid.voltages(state), grid.frequencies(state), grid.closed, self._reported)

    def check(self, event: Event) -> None:
        self._element(event)

    def apply(self, event: Event) -> None:
        self._state, self._state_tick = self._state_at(self._tick), self._tick
        grid, index = self._grid, self._element(event)
        if isinstance(event, LoadStep):
            added = complex(event.p_mw, -event.q_mvar) / _case()["base_mva"]
            grid.loads[index] += added / abs(grid.initial_voltages[index]) ** 2
        elif isinstance(event, Switching):
            grid.closed[index] = closed = event.action == "reclose"
            islands = self._network.islands(grid.closed)
            if islands.any():
                apart = self._network.names(np.flatnonzero(islands != np.bincount(islands).argmax()))
                raise RunError(
                    f"the trip of {event.element} splits the grid, and leaves an island of {listing(apart, 8)}"
                )
            if event.report != "never":
                # This takes the place of a report that is still under way, which would be out of date.
                self._reports_due[index] = self._tick + to_ticks(event.report), closed
        grid.reconnect(1 + self._variation)

    def _state_at(self, tick: int) -> Floats:
        """Within the present step. It changes nothing, so the course does not depend on who looks."""
        if tick == self._state_tick:
            return self._state
        return self._grid.machines.stepped(self._state, to_seconds(tick - self._state_tick))

    def _vary_loads(self) -> None:
        """An Ornstein-Uhlenbeck process for each load, from rest."""
        if self._options.load_noise:
            kept = math.exp(-to_seconds(_LOAD_STEP) / self._options.load_noise_time)
            fresh = (
                self._options.load_noise * math.sqrt(1 - kept**2) * self._random.standard_normal(len(self._variation))
            )
            self._variation = kept * self._variation + fresh
            self._grid.reconnect(1 + self._variation)

    def _element(self, event: Event) -> int:
        assert isinstance(event, LoadStep | Switching)
        if isinstance(event, LoadStep):
            if event.element not in self._network.buses:
                raise OptionError(
                    ("element",), f"there is no bus '{event.element}'. {suggest(event.element, self._network.buses)}"
                )
            return self._network.bus_index[event.element]
        names = self._network.branches
        ends, _, circuit = event.element.partition(":")
        either_way = (ends, "-".join(reversed(ends.split("-"))))
        circuits = [name for name in names if name.partition(":")[0] in either_way]
        if len(circuits) > 1 and not circuit:
            raise OptionError(("element",), f"{ends} has several circuits: name one of {listing(circuits)}")
        for name in circuits:
            if (name.partition(":")[2] or "1") == (circuit or "1"):
                return names.index(name)
        raise OptionError(("element",), f"there is no branch '{event.element}'. {suggest(event.element, names)}")
