"""A grid in quasi-steady state: a power flow at each instant, with loads, PV and batteries."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Annotated, Any, ClassVar, NamedTuple

import numpy as np
from pydantic import Field

from gridloop.core.arrays import Complexes, Floats
from gridloop.core.diagram import Diagram
from gridloop.core.errors import OptionError, RunError
from gridloop.core.options import NonNegative, Positive
from gridloop.core.signals import Signal
from gridloop.core.ticks import to_seconds, to_ticks
from gridloop.models.battery.converters import SystemData, inverter_bus
from gridloop.models.diagrams.parameters import BusesWith, balanced_diagram, nominal_kv
from gridloop.models.grid.admittance import Network, NetworkData
from gridloop.plants.actuators import Actuators, ActuatorTable
from gridloop.plants.base import Event, Plant, Surroundings
from gridloop.plants.grid.battery_options import SystemOptions
from gridloop.plants.grid.battery_system import BatterySystem
from gridloop.plants.grid.case_flow import CaseFlow
from gridloop.plants.grid.cases.case import Case
from gridloop.plants.grid.continuation import Factors
from gridloop.plants.grid.events import (
    ACTIONS,
    Breakers,
    LoadStep,
    Switching,
    bus_named,
    buses_cut_off,
    element_of,
    supply_notes,
    zero_injection_warning,
)
from gridloop.plants.grid.forecasts import expected_injections
from gridloop.plants.grid.generation_control import GenerationControl
from gridloop.plants.grid.injections import BusSchedule, InjectionOptions, Injections
from gridloop.plants.grid.no_solution import start_or_explain
from gridloop.plants.grid.signals import (
    current_magnitude_signals,
    current_magnitudes,
    grid_signals,
    grid_values,
    power_signals,
)


class QuasiStaticOptions(InjectionOptions):
    """The options that the plants `grid` and `ieee33` share."""

    step: Annotated[float, Field(ge=1e-4, le=1e6)] = 1.0
    """How often the batteries take a new current and the loads' noise changes, in seconds."""
    batteries: dict[str, SystemOptions] = {}
    """The battery systems, by name."""
    generation_factor: NonNegative = 1.0
    """A constant factor on the power of every generator of the case. It does not apply to `pv_mw`,
    or to the powers in `generators`."""
    reactive_limits: bool = False
    """Whether a generator that reaches its reactive power limit stays at that limit, and stops
    holding its voltage."""
    current_magnitudes: bool = False
    """Whether the grid has the signals `branch.NAME.from.i_abs` and `branch.NAME.to.i_abs`, which
    are the magnitudes of the currents."""
    pv_mva: dict[str, Positive] = {}
    """The ratings of the PV inverters by bus, in MVA, which limit their set-points. By default each
    is the grid file's rating, or 1.1 times the PV's peak power."""
    actuators: ActuatorTable = {}
    """Narrower limits and ramp rates for set-points, by name or pattern."""


class _Terminals(NamedTuple):
    """The indices of the buses on the two sides of a battery's transformer."""

    inverter: int
    grid: int


class QuasiStaticGrid(Plant):
    """A plant that solves an AC power flow whenever it is observed.

    The network has no dynamics, and the frequency is nominal. Only the batteries and the loads'
    noise have states, which move once in each `step`. Each battery adds a bus for its inverter and
    a branch for its transformer. The signals are those of the batteries, then `grid_signals`, then
    `power_signals`, and then `current_magnitude_signals` if they are asked for.
    """

    Options: ClassVar[type[QuasiStaticOptions]] = QuasiStaticOptions
    actions = ACTIONS

    def __init__(self, case: Case, options: QuasiStaticOptions, surroundings: Surroundings) -> None:
        factor = options.generation_factor
        generation = {bus: factor * power for bus, power in case.generation.items()}
        if factor != 1 and not any(case.generation.values()):
            surroundings.warn("generation_factor has no effect, since the case has no generation.")
        case = self._case = replace(case, generation=generation)
        self._options = options
        self._warn = surroundings.warn
        self._note = surroundings.note
        self._step = to_ticks(options.step)
        self._step_tick = 0  # the start of the present step
        self._tick = 0

        self._batteries = [
            BatterySystem(name, battery_options, options.step, surroundings)
            for name, battery_options in options.batteries.items()
            if battery_options.enabled
        ]
        self.model_kind = "battery-grid" if self._batteries else "grid"
        self._data = self._with_batteries(case.network)
        network = self._network = Network(self._data)
        self._inverter_buses = {inverter_bus(battery.name) for battery in self._batteries}
        self._terminals = [
            _Terminals(
                inverter=network.bus_index[inverter_bus(battery.name)],
                grid=network.bus_index[battery.options.bus],
            )
            for battery in self._batteries
        ]

        self._injections = Injections(network, case, options, options.step, surroundings)
        self._closed = network.normally_closed.copy()
        self._breakers = Breakers(network, self._closed)
        self._flow = CaseFlow(
            case,
            network,
            reactive_limits=options.reactive_limits,
            added_at={
                inverter_bus(battery.name): battery.options.bus for battery in self._batteries
            },
        )
        self._has_switched = False  # since `_flow` last got the statuses
        bus_count = len(network.buses)
        self._frequency_and_rocof = np.full(bus_count, case.frequency), np.zeros(bus_count)

        self.signals = self._signals(self._solve_nominal())

        self._generation = GenerationControl(case, self._injections, options.pv_mva)
        set_points = [point for battery in self._batteries for point in battery.set_points()]
        set_points += self._generation.set_points()
        set_points = [
            replace(point, model_base=case.base_mva) if point.unit in ("MW", "Mvar") else point
            for point in set_points
        ]
        self._actuators = Actuators(set_points, options.actuators)
        self.set_points = self._actuators.set_points
        for battery in self._batteries:
            battery.actuators = self._actuators

    def model_parameters(self) -> dict[str, Any]:
        """Return the network, its zero-injection buses, the load forecasts and the batteries."""
        parameters = self._data.model_dump()
        parameters |= expected_injections(self._case, self._injections, self._inverter_buses)
        if self._batteries:
            parameters["base_mva"] = self._case.base_mva
            parameters["batteries"] = {
                battery.name: battery.options.model_dump(include=set(SystemData.model_fields))
                for battery in self._batteries
            }
        return parameters

    def network_diagram(self) -> Diagram:
        case = self._case
        options = self._options
        inverters = {inverter_bus(each.name): [f"bess.{each.name}"] for each in self._batteries}
        stated = case.devices or {"generator": [*case.setpoints, *case.generation]}
        buses_with: BusesWith = {
            "generator": stated.get("generator", ()),
            "pv": [*stated.get("pv", ()), *options.pv_mw],
            "battery": [*stated.get("battery", ()), *inverters],
            "load": [*(bus for bus, load in case.loads.items() if load), *options.loads],
        }
        kv = nominal_kv(self.signals)
        return balanced_diagram(self._data, kv, buses_with, case.positions, inverters)

    def advance(self, tick: int) -> None:
        self._complete_switching()
        while self._step_tick + self._step <= tick:
            self._step_tick += self._step
            self._injections.noise.step()
            for battery in self._batteries:
                battery.complete_step(to_seconds(self._step_tick))
        self._tick = tick
        self._breakers.advance(tick)

    def observe(self) -> Floats:
        self._complete_switching()
        time = to_seconds(self._tick)
        into_step = to_seconds(self._tick - self._step_tick)
        base_mva = self._case.base_mva
        schedule = self._injections.at(time)
        if self._actuators.moved:
            self._generation.apply(self._actuators, time, schedule)
        dc_sides = [battery.observe(time, into_step) for battery in self._batteries]
        for terminals, (_, output_mva) in zip(self._terminals, dc_sides, strict=True):
            schedule.generation[terminals.inverter] = output_mva

        voltages = self._solve(schedule)
        powers = self._flow.powers(voltages)

        battery_values = []
        for battery, terminals, (dc_values, output_mva) in zip(
            self._batteries, self._terminals, dc_sides, strict=True
        ):
            ac_values = battery.ac_values(
                complex(voltages[terminals.inverter]),
                complex(voltages[terminals.grid]),
                output_mva / base_mva,
            )
            battery_values.append(dc_values + ac_values)
        network_values = grid_values(
            self._network,
            voltages,
            self._frequency_and_rocof,
            self._closed,
            self._breakers.reported,
        )
        values: list[Sequence[float] | Floats] = [
            *battery_values,
            network_values,
            powers.view(float),
        ]
        if self._options.current_magnitudes:
            values.append(current_magnitudes(self._network, voltages, self._closed))
        return np.concatenate(values)

    def check(self, event: Event) -> None:
        element_of(event, self._network)
        if (
            isinstance(event, LoadStep)
            and event.element in self.model_parameters()["zero_injection"]
        ):
            self._warn(zero_injection_warning(event.element, "p_mw"))

    def de_energised_by(self, events: Sequence[Event]) -> list[str]:
        slacks = np.array([self._network.bus_index[bus] for bus in self._data.references])
        return buses_cut_off(self._network, slacks, events)

    def apply(self, event: Event) -> None:
        if isinstance(event, LoadStep):
            bus = element_of(event, self._network)
            self._injections.add_load(bus, complex(event.p_mw, event.q_mvar))
        elif isinstance(event, Switching):
            self._breakers.switch(event, self._tick)
            self._has_switched = True

    def command(self, values: Mapping[str, float]) -> dict[str, float]:
        self._complete_switching()
        time = to_seconds(self._tick)
        into_step = to_seconds(self._tick - self._step_tick)
        reachable: dict[str, float] = {}
        for battery in self._batteries:
            prefix = f"bess.{battery.name}."
            if own := {name: value for name, value in values.items() if name.startswith(prefix)}:
                reachable |= battery.command(own, time, into_step)
        if others := {name: value for name, value in values.items() if name in self._generation}:
            schedule = self._injections.at(time)
            for name, value in others.items():
                scheduled = self._generation.scheduled(name, schedule)
                self._actuators.command(name, time, value, scheduled)
            self._generation.apply(self._actuators, time, schedule)
            for name, value in others.items():
                supplied = self._flow.supplied
                reachable[name] = self._generation.reachable(name, value, schedule, supplied)
        return {name: value for name, value in reachable.items() if value != values[name]}

    def release(self, names: Sequence[str]) -> None:
        self._complete_switching()
        time = to_seconds(self._tick)
        for battery in self._batteries:
            battery.release(names, time, to_seconds(self._tick - self._step_tick))
        schedule = self._injections.at(time)
        for name in names:
            if name in self._generation:
                self._actuators.release(name, time, self._generation.scheduled(name, schedule))

    def _complete_switching(self) -> None:
        """Find the buses that have lost or regained their supply, after all events of an instant.

        So two events of one instant can move a load to another feeder in either order.
        """
        if not self._has_switched:
            return
        self._has_switched = False
        before = self._flow.supplied
        self._flow.switch(self._closed)
        for text in supply_notes(self._network, before, self._flow.supplied):
            self._note(to_seconds(self._tick), text)
        into_step = to_seconds(self._tick - self._step_tick)
        for battery, terminals in zip(self._batteries, self._terminals, strict=True):
            battery.set_supply(bool(self._flow.supplied[terminals.inverter]), into_step)

    def _solve(self, schedule: BusSchedule) -> Complexes:
        try:
            return self._flow.solve(schedule)
        except RunError as error:
            if self._actuators.moved:
                raise self._actuators.explained(error) from None
            if self._tick:
                raise
        return start_or_explain(self._flow, schedule, self._factors())

    def _solve_nominal(self) -> Complexes:
        """Return the voltages of the unchanged case, with batteries at rated power.

        Every later power flow starts from these voltages, and meters are rated for their powers.
        If they cannot be found, the scenario's own schedule at its start takes the case's place.
        """
        nominal = self._injections.nominal
        for battery, terminals in zip(self._batteries, self._terminals, strict=True):
            nominal.generation[terminals.inverter] = battery.rated_mw
        try:
            return self._flow.start_at(nominal)
        except RunError:
            return start_or_explain(self._flow, self._injections.at(0.0), self._factors())

    def _factors(self) -> Factors | None:
        """Return the options that scale the case, or None if others change its powers too."""
        options = self._options
        has_others = options.loads or options.pv_mw or options.generators or self._batteries
        if has_others or not isinstance(options.load_factor, float):
            return None
        return Factors(load=options.load_factor, generation=options.generation_factor)

    def _signals(self, nominal_voltages: Complexes) -> list[Signal]:
        case = self._case
        signals = []
        base_kv = [case.base_kv[bus] for bus in case.network.buses]
        for battery in self._batteries:
            signals += battery.signals(case.base_mva)
            base_kv.append(battery.options.ac_voltage / 1e3)
        for signal in grid_signals(self._network, base_kv, case.base_mva, case.frequency):
            # An inverter's voltage does not count in the scores of the groups `vm` and `va`.
            is_at_inverter = signal.place in self._inverter_buses
            signals.append(replace(signal, group=None) if is_at_inverter else signal)
        signals += power_signals(self._network, self._flow.powers(nominal_voltages), case.base_mva)
        if self._options.current_magnitudes:
            nominal = current_magnitudes(self._network, nominal_voltages, self._closed)
            signals += current_magnitude_signals(self._network, nominal, base_kv, case.base_mva)
        return signals

    def _with_batteries(self, data: NetworkData) -> NetworkData:
        """Return the network with each battery's inverter bus and transformer added."""
        network = Network(data)
        for battery in self._batteries:
            if not re.fullmatch(r"\w[\w-]{0,63}", battery.name):
                raise OptionError(
                    ("batteries", battery.name),
                    "a name may have up to 64 letters, digits, '_' and '-'",
                )
            bus_named(network, battery.options.bus, "batteries", battery.name, "bus")
        # A transformer has the same name as its inverter's bus.
        transformers = {
            inverter_bus(battery.name): battery.transformer(self._case.base_mva)
            for battery in self._batteries
        }
        return data.model_copy(
            update={"buses": [*data.buses, *transformers], "branches": data.branches | transformers}
        )
