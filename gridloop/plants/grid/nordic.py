"""The Nordic test system as a plant.

The data are those of operating point B in the report IEEE PES-TR19 (2015); see
docs/reference/references.md.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from gridloop.core.arrays import Floats
from gridloop.core.control import SetPoint
from gridloop.core.diagram import Diagram
from gridloop.core.errors import RunError, listing
from gridloop.core.ticks import to_seconds, to_ticks
from gridloop.models.diagrams.parameters import BusesWith, balanced_diagram, nominal_kv
from gridloop.models.grid.admittance import Network
from gridloop.plants.actuators import Actuators, ActuatorTable
from gridloop.plants.base import Event, Plant, Surroundings
from gridloop.plants.bundled import bundled_data, rows_of
from gridloop.plants.grid.electromechanical import (
    ElectromechanicalGrid,
    machine_data_of,
    network_of,
)
from gridloop.plants.grid.events import (
    ACTIONS,
    Breakers,
    LoadStep,
    ShortCircuit,
    Switching,
    buses_cut_off,
    element_of,
    supply_notes,
)
from gridloop.plants.grid.machines import ANGLE, ED, EQ, FIELD, LEAD_LAG, SPEED_DEVIATION
from gridloop.plants.grid.signals import grid_signals, grid_values, machine_signals
from gridloop.plants.inputs.load_noise import LoadNoise, LoadNoiseOptions

# At 10 ms, the stabilisers' fast lags make the response to a heavy trip inaccurate.
_INTEGRATION_STEP = to_ticks(0.005)
# At 5 ms, the rotor angles after a short circuit are off by 1.5e-3 rad.
_FINE_STEP = to_ticks(0.0025)
# How often the loads' noise moves, and synchronism is checked.
_LOAD_INTERVAL = to_ticks(0.02)
_VREF_REACH = 0.1  # pu; how far a set-point may move an exciter's reference from its start


class NordicOptions(LoadNoiseOptions):
    """The keys of the `nordic` plant."""

    machines: bool = False
    """Whether the machines' states are signals (`gen.ID.delta`, `.w`, `.eq`, `.ed`, `.efd` and
    `.tm`), and the operator's model has the machines' parameters and equations."""
    actuators: ActuatorTable = {}
    """Narrower limits and ramp rates for set-points, by name or pattern."""


class NordicGrid(Plant):
    """The 77-bus Nordic test system, with its 23 machines, exciters, stabilisers and governors.

    The machines are integrated in fixed steps of 5 ms, or of 2.5 ms in a scenario that has a fault
    or `machines`. The loads are constant impedances. Like an event, a set-point ends the present
    step. An exciter's reference is constant within a step.
    """

    Options = NordicOptions
    actions = {**ACTIONS, "fault": ShortCircuit}
    model_kind = "grid"

    def __init__(self, options: NordicOptions, surroundings: Surroundings) -> None:
        case = bundled_data("nordic")
        self._base_mva: float = case["base_mva"]
        self._note = surroundings.note
        self._warn = surroundings.warn
        self._data = network_of(case)
        self._network = Network(self._data)
        self._grid = ElectromechanicalGrid(case, self._network)
        base_kv = [bus["base_kv"] for bus in rows_of(case, "buses")]
        self.signals = grid_signals(self._network, base_kv, self._base_mva, case["frequency"])
        self._shows_machines = options.machines
        self._step = _FINE_STEP if options.machines else _INTEGRATION_STEP
        if options.machines:
            self.model_kind = "machine-grid"
            self._data = machine_data_of(case)
            self.signals += machine_signals(self._network.names(self._grid.machine_buses))
        self._has_noise = options.load_noise > 0
        self._noise = LoadNoise(
            options,
            count=len(base_kv),
            step=to_seconds(_LOAD_INTERVAL),
            streams=surroundings.streams,
        )
        self._breakers = Breakers(self._network, self._grid.closed)
        self._state = self._grid.machines.start
        self._state_tick = 0  # the instant of `_state`: the last step's end, or the last event
        self._tick = 0
        self._actuators = Actuators(self._exciter_references(), options.actuators)
        self.set_points = self._actuators.set_points
        self._scheduled = {point.name: point.initial for point in self.set_points}

    def model_parameters(self) -> dict[str, Any]:
        return self._data.model_dump()

    def network_diagram(self) -> Diagram:
        buses_with: BusesWith = {
            "generator": self._network.names(self._grid.machine_buses),
            "load": self._network.names(np.flatnonzero(self._grid.loads)),
        }
        return balanced_diagram(self._data, nominal_kv(self.signals), buses_with)

    def foresee_events(self, events: Sequence[Event]) -> None:
        if any(isinstance(event, ShortCircuit) for event in events):
            self._step = _FINE_STEP

    def advance(self, tick: int) -> None:
        # Like an event, the clearing of a fault shows just after its instant.
        while self._grid.faults and (end := min(fault.end for fault in self._grid.faults)) < tick:
            self._integrate(end)
            self._clear_faults()
        self._integrate(tick)
        self._breakers.advance(tick)

    def observe(self) -> Floats:
        state = self._state_at(self._tick)
        values = grid_values(
            self._network,
            self._grid.voltages(state),
            self._grid.frequencies(state),
            self._grid.closed,
            self._breakers.reported,
        )
        if not self._shows_machines:
            return values
        torques = self._grid.machines.mechanical_torques(state)
        machines = np.column_stack([state[:, [ANGLE, SPEED_DEVIATION, EQ, ED, FIELD]], torques])
        return np.concatenate([values, machines.ravel()])

    def check(self, event: Event) -> None:
        index = element_of(event, self._network)
        draws_current = isinstance(event, LoadStep | ShortCircuit)
        if self._shows_machines and draws_current and index in self._grid.machine_buses:
            self._warn(
                f"The {event.action} at bus {self._network.buses[index]} draws a current that no "
                "PMU measures. While it lasts, that machine's stator current is not the current "
                "in its transformer, as estimators of its states take it to be."
            )

    def de_energised_by(self, events: Sequence[Event]) -> list[str]:
        return buses_cut_off(self._network, self._grid.machine_buses, events)

    def apply(self, event: Event) -> None:
        self._cut_step()
        grid = self._grid
        index = element_of(event, self._network)
        if isinstance(event, LoadStep):
            # Add the admittance conj(S) / |V|^2, which draws that power at the initial voltage.
            conjugate_power = complex(event.p_mw, -event.q_mvar) / self._base_mva
            grid.loads[index] += conjugate_power / abs(grid.initial_voltages[index]) ** 2
        elif isinstance(event, Switching):
            self._breakers.switch(event, self._tick)
            has_machine = np.isin(np.arange(len(grid.supplied)), grid.machine_buses)
            supplied = self._breakers.require_supply(needed=has_machine)
            for text in supply_notes(self._network, grid.supplied, supplied):
                self._note(event.at, text)
            grid.supplied = supplied
        elif isinstance(event, ShortCircuit):
            self.foresee_events([event])  # in case the plant was not told of it
            grid.faults = [*grid.faults, event]
            if not grid.supplied[index]:
                self._note(event.at, f"Bus {event.element} has no supply to feed its fault.")
        grid.reconnect(self._noise.factors)

    def command(self, values: Mapping[str, float]) -> None:
        self._cut_step()
        for name, value in values.items():
            self._actuators.command(name, to_seconds(self._tick), value, self._scheduled[name])
        self._move_references()

    def release(self, names: Sequence[str]) -> None:
        if not self._actuators.moved:
            return
        self._cut_step()
        for name in names:
            self._actuators.release(name, to_seconds(self._tick), self._scheduled[name])
        self._move_references()

    def _exciter_references(self) -> list[SetPoint]:
        """Return each exciter's Vref, which in equilibrium is |V| + Efd / k."""
        buses = self._grid.machine_buses
        references = np.abs(self._grid.initial_voltages[buses]) + self._state[:, LEAD_LAG]
        return [
            SetPoint(
                name=f"gen.{bus}.vref",
                unit="pu",
                description="Voltage reference of the exciter",
                low=initial - _VREF_REACH,
                high=initial + _VREF_REACH,
                initial=initial,
            )
            for bus, initial in zip(self._network.names(buses), references.tolist(), strict=True)
        ]

    def _move_references(self) -> None:
        """Give the exciters their references for the step that starts at `_state_tick`."""
        time = to_seconds(self._state_tick)
        shifts = [
            self._actuators.value(name, time, scheduled) - scheduled
            for name, scheduled in self._scheduled.items()
        ]
        self._grid.machines.reference_shifts = np.array(shifts)

    def _integrate(self, tick: int) -> None:
        """Take every whole step that ends by this tick."""
        step_end = (self._state_tick // self._step + 1) * self._step
        while step_end <= tick:
            self._state = self._state_at(step_end)
            self._state_tick = step_end
            if self._actuators.moved:
                self._move_references()
            if step_end % _LOAD_INTERVAL == 0:
                if self._has_noise:
                    self._noise.step()
                    self._grid.reconnect(self._noise.factors)
                self._require_synchronism()
            step_end += self._step
        self._tick = tick

    def _cut_step(self) -> None:
        """End the present step at the tick reached, since the equations are about to change."""
        self._state = self._state_at(self._tick)
        self._state_tick = self._tick

    def _clear_faults(self) -> None:
        """Remove the faults that end at the tick reached."""
        self._cut_step()
        grid = self._grid
        for fault in grid.faults:
            if fault.end <= self._tick:
                self._note(to_seconds(self._tick), f"The fault at bus {fault.element} is cleared.")
        grid.faults = [fault for fault in grid.faults if fault.end > self._tick]
        grid.reconnect(self._noise.factors)

    def _state_at(self, tick: int) -> Floats:
        """Return the state at an instant within the present step.

        Nothing is stored, so the trajectory does not depend on when the plant is observed.
        """
        if tick == self._state_tick:
            return self._state
        machines = self._grid.machines
        stepped = machines.stepped_finely if self._step == _FINE_STEP else machines.stepped
        return stepped(self._state, to_seconds(tick - self._state_tick))

    def _require_synchronism(self) -> None:
        if buses := self._grid.out_of_step(self._state):
            error = RunError(
                f"the grid loses synchronism at {to_seconds(self._state_tick):g} s, "
                f"first at {listing(buses, 5)}"
            )
            raise self._actuators.explained(error)
