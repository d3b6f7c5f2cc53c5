"""A grid in quasi-steady state: a power flow at each instant, with loads, PV and battery systems."""

import re
from dataclasses import dataclass, field, replace
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from gridloop.core.arrays import Complexes, Floats
from gridloop.core.errors import OptionError
from gridloop.core.ticks import to_seconds, to_ticks
from gridloop.models.converters import SystemData, inverter_bus
from gridloop.models.network import Network, NetworkData
from gridloop.plants.base import Event, Plant, Surroundings
from gridloop.plants.battery_system import BatterySystem, SystemOptions
from gridloop.plants.grid_events import ACTIONS, Breakers, LoadStep, Switching, bus_named, element_of
from gridloop.plants.grid_signals import grid_signals, grid_values, power_signals
from gridloop.plants.injections import InjectionOptions, Injections
from gridloop.plants.power_flow import PowerFlow


@dataclass(frozen=True)
class Case:
    """A grid at its operating point. Powers are in MVA, by bus."""

    network: NetworkData
    base_mva: float
    base_kv: list[float]
    frequency: float
    loads: dict[str, complex]
    setpoints: dict[str, float]
    """The voltages that generators hold, the slack's among them."""
    generation: dict[str, complex] = field(default_factory=dict)


class SteadyGridOptions(InjectionOptions):
    step: Annotated[float, Field(ge=1e-4, le=1e6)] = 1.0
    """How often batteries take a new current and the loads' noise moves, in seconds."""
    batteries: dict[str, SystemOptions] = {}


class SteadyGrid(Plant):
    Options = SteadyGridOptions
    actions = ACTIONS

    def __init__(self, case: Case, options: SteadyGridOptions, surroundings: Surroundings) -> None:
        self._case, self._step = case, to_ticks(options.step)
        self._systems = [
            BatterySystem(name, own, options.step, surroundings)
            for name, own in options.batteries.items()
            if own.enabled
        ]
        self.model_kind = "battery-grid" if self._systems else "grid"
        self._data = self._with_batteries(case.network)
        self._network = network = Network(self._data)
        self._at = [(network.bus_index[inverter_bus(s.name)], network.bus_index[s.options.bus]) for s in self._systems]
        self._injections = Injections(network, case.loads, case.generation, options, options.step, surroundings)
        self._closed = network.normally_closed.copy()
        self._breakers = Breakers(network, self._closed)
        self._held, self._slack = (np.isin(network.buses, list(b)) for b in (case.setpoints, case.network.references))

        # Meters are rated for the case's own operating point, with the batteries at their rated power.
        rated = self._injections.nominal.copy()
        rated[[inverter for inverter, _ in self._at]] = [system.rated_mw for system in self._systems]
        self._start = self._first_guess()
        self._flow: PowerFlow | None = None
        self._start = self._solved(rated)
        self._flow = None
        self._at_rest = np.full(len(rated), case.frequency), np.zeros(len(rated))
        base_kv = [*case.base_kv, *(system.options.ac_voltage / 1e3 for system in self._systems)]
        inverters = {inverter_bus(system.name) for system in self._systems}
        self.signals = [
            *(signal for system in self._systems for signal in system.signals(case.base_mva)),
            *(
                replace(signal, group=None) if signal.place in inverters else signal
                for signal in grid_signals(network, base_kv, case.base_mva, case.frequency)
            ),
            *power_signals(network, self._powers(self._start), case.base_mva),
        ]
        self._tick = self._step_tick = 0

    def model_parameters(self) -> dict[str, Any]:
        case, injections = self._case, self._injections
        others = {*case.setpoints, *(inverter_bus(system.name) for system in self._systems)}
        known = self._data.model_dump() | {
            "zero_injection": [bus for bus in injections.idle_buses if bus not in others],
            "forecasts": {
                bus: [-load.real / case.base_mva, -load.imag / case.base_mva]
                for bus, load in case.loads.items()
                if load and bus not in others and bus not in injections.generating_buses
            },
        }
        batteries = {s.name: s.options.model_dump(include=set(SystemData.model_fields)) for s in self._systems}
        return known | {"base_mva": case.base_mva, "batteries": batteries} if batteries else known

    def advance(self, tick: int) -> None:
        while self._step_tick + self._step <= tick:
            self._step_tick += self._step
            self._injections.noise.step()
            for system in self._systems:
                system.complete_step(to_seconds(self._step_tick))
        self._tick = tick
        self._breakers.advance(tick)

    def observe(self) -> Floats:
        time, base = to_seconds(self._tick), self._case.base_mva
        injections = self._injections.at(time)
        dc_sides = [system.observe(time, to_seconds(self._tick - self._step_tick)) for system in self._systems]
        for (inverter, _), (_, output) in zip(self._at, dc_sides, strict=True):
            injections[inverter] = output
        voltages = self._solved(injections)
        batteries = [
            values + system.ac_values(complex(voltages[inverter]), complex(voltages[bus]), output / base)
            for system, (inverter, bus), (values, output) in zip(self._systems, self._at, dc_sides, strict=True)
        ]
        grid = grid_values(self._network, voltages, self._at_rest, self._closed, self._breakers.reported)
        return np.concatenate([*batteries, grid, self._powers(voltages).view(float)])

    def check(self, event: Event) -> None:
        element_of(event, self._network)

    def apply(self, event: Event) -> None:
        if isinstance(event, LoadStep):
            self._injections.add_load(element_of(event, self._network), complex(event.p_mw, event.q_mvar))
        elif isinstance(event, Switching):
            # Supply is checked at the next solution, so that events of one instant may move a load in any order.
            self._breakers.switch(event, self._tick)
            self._flow = None

    def _solved(self, injections: Complexes) -> Complexes:
        if self._flow is None:
            self._breakers.require_supply(self._slack)
            self._flow = PowerFlow(self._network, self._closed, self._start, self._held, self._slack)
            self._to_points = self._network.point_matrix(self._closed)
        return self._flow.solve(injections / self._case.base_mva)

    def _powers(self, voltages: Complexes) -> Complexes:
        powers: Complexes = voltages[self._network.point_buses] * (self._to_points @ voltages).conj()
        return powers

    def _first_guess(self) -> Complexes:
        index = self._network.bus_index
        angles = {index[bus]: angle for bus, angle in self._data.references.items()}
        guess = self._network.unloaded(self._closed, angles)
        guess[list(angles)] = 1j * np.array(list(angles.values()))
        guess[[index[bus] for bus in self._case.setpoints]] += np.log(list(self._case.setpoints.values()))
        return np.exp(guess)

    def _with_batteries(self, data: NetworkData) -> NetworkData:
        network = Network(data)
        for system in self._systems:
            if not re.fullmatch(r"\w[\w-]{0,63}", system.name):
                raise OptionError(("batteries", system.name), "a name may have up to 64 letters, digits, '_' and '-'")
            bus_named(network, system.options.bus, "batteries", system.name, "bus")
        added = {inverter_bus(system.name): system.transformer(self._case.base_mva) for system in self._systems}
        return data.model_copy(update={"buses": [*data.buses, *added], "branches": data.branches | added})
