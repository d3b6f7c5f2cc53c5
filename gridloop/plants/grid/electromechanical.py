"""The electromechanical (transient stability) model of a grid with constant-impedance loads.

The network is algebraic. Each of the m machines is its subtransient voltage E behind the reactance
x2 (see `machines`), which as a Norton source has the admittance y = rating / (j x2) on the system
base. With the admittance matrix Y of the n buses, and B of shape (n, m) holding each y at its
machine's bus:

    (Y + diag(load admittances + row sums of B)) V = B E
    I = (E - V at the machines' buses) / (j x2)

Both V and I are thus linear in E. Their matrices are computed only when the network changes.

A short circuit adds its admittance 1 / (r + j x) to the diagonal. One without an impedance replaces
its bus's equation by V = 0.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from gridloop.core.arrays import Complexes, Floats
from gridloop.models.grid.admittance import Branch, Network, NetworkData
from gridloop.models.grid.machine_data import MachineGridData
from gridloop.plants.bundled import rows_of
from gridloop.plants.grid.events import ShortCircuit, live_buses
from gridloop.plants.grid.machines import ANGLE, Machines, Unit, build_unit
from gridloop.plants.grid.power_flow import PowerFlow

_DIFFERENCE_STEP = 1e-4  # s, for the derivatives of the bus angles


def network_of(case: Mapping[str, Any]) -> NetworkData:
    """Return the network of a case that is laid out as `plants/data/nordic.toml` is.

    A branch is named `FROM-TO`, with `:CIRCUIT` where there are several.
    """
    rows = rows_of(case, "branches")
    circuits = Counter((row["from"], row["to"]) for row in rows)
    branches = {}
    for row in rows:
        name = f"{row['from']}-{row['to']}"
        if circuits[row["from"], row["to"]] > 1:
            name += f":{row['circuit']}"
        branches[name] = Branch(
            from_bus=row["from"],
            to_bus=row["to"],
            r=row["r"],
            x=row["x"],
            b=row["b"],
            tap=row["tap"],
        )
    buses = rows_of(case, "buses")
    shunts = {
        bus["bus"]: [0.0, bus["shunt_mvar"] / case["base_mva"]]
        for bus in buses
        if bus["shunt_mvar"]
    }
    return NetworkData(buses=[bus["bus"] for bus in buses], branches=branches, shunts=shunts)


def machine_data_of(case: Mapping[str, Any]) -> MachineGridData:
    """Return the case's network with the data sheets of its machines, each named after its bus.

    The dispatch and the voltage set points are left out, since they give the operating point.
    """

    def by_bus(table: str, *left_out: str) -> dict[str, dict[str, Any]]:
        return {
            row["bus"]: {key: value for key, value in row.items() if key not in left_out}
            for row in rows_of(case, table)
        }

    machines = by_bus("machines", "p_mw", "v_set")
    for machine in machines.values():
        if machine["xq1"] == machine["xq"]:  # a salient rotor
            del machine["xq1"]
    controls = {table: by_bus(table, "bus") for table in ("exciters", "stabilisers", "governors")}
    system = {"base_mva": case["base_mva"], "frequency": case["frequency"], "machines": machines}
    return MachineGridData.model_validate(network_of(case).model_dump() | system | controls)


class ElectromechanicalGrid:
    """A network with its loads and machines, which starts in equilibrium at its power flow.

    After a change to `closed`, `supplied`, `loads` or `faults`, call `reconnect`.
    """

    def __init__(self, case: Mapping[str, Any], network: Network) -> None:
        self.network = network
        self.frequency: float = case["frequency"]
        """The nominal frequency, in Hz."""
        self.closed = np.ones(len(network.branches), dtype=bool)
        """The status of each branch."""
        self.supplied = np.ones(len(network.buses), dtype=bool)
        """Whether each bus is joined to a machine. Any other has no voltage."""
        self.faults: Sequence[ShortCircuit] = ()
        """The short circuits that are present."""

        base_mva = case["base_mva"]
        machines = rows_of(case, "machines")
        self.machine_buses = np.array([network.bus_index[machine["bus"]] for machine in machines])
        self._ratings = np.array([machine["s_mva"] for machine in machines]) / base_mva
        self._reactances = np.array([machine["x2"] for machine in machines])
        self._inertias = self._ratings * [machine["h"] for machine in machines]

        demand_mva = [complex(bus["load_mw"], bus["load_mvar"]) for bus in rows_of(case, "buses")]
        demand = np.array(demand_mva) / base_mva
        self.initial_voltages = self._power_flow(case, demand)
        self.loads: Complexes = demand.conj() / np.abs(self.initial_voltages) ** 2
        """Each bus's load as the admittance conj(S) / |V|^2, in per unit."""
        self.machines = Machines(self._units(case), self._reactances)

        # The dense Y, and the branch statuses that it was built for.
        self._admittance: Complexes = np.zeros(0, dtype=complex)
        self._admittance_statuses = b""
        self.reconnect()

    def reconnect(self, load_factors: Floats | float = 1.0) -> None:
        """Reduce the network to the machines' subtransient voltages, with the loads so scaled."""
        if self._admittance_statuses != self.closed.tobytes():
            self._admittance_statuses = self.closed.tobytes()
            self._admittance = self.network.admittance(self.closed).toarray()
        count = len(self.machine_buses)
        sources = np.zeros((len(self.loads), count), dtype=complex)  # B
        sources[self.machine_buses, np.arange(count)] = self._ratings / (1j * self._reactances)
        diagonal = self.loads * load_factors + sources.sum(axis=1)
        for fault in self.faults:
            if not fault.is_bolted:
                diagonal[self.network.bus_index[fault.element]] += 1 / fault.impedance
        diagonal[~self.supplied] = 1.0  # an island without a load would make the matrix singular
        matrix = self._admittance + np.diag(diagonal)
        self._live = self.supplied  # the buses that have a voltage
        if any(fault.is_bolted for fault in self.faults):
            self._live = live_buses(self.network, self.machine_buses, self.closed, self.faults)
            matrix[~self._live] = np.eye(len(matrix))[~self._live]
            sources[~self._live] = 0.0
        self._to_bus_voltages = np.linalg.solve(matrix, sources)
        to_voltage_drops = np.eye(count) - self._to_bus_voltages[self.machine_buses]
        self.machines.network = to_voltage_drops / (1j * self._reactances[:, None])

    def voltages(self, state: Floats) -> Complexes:
        """Return the bus voltages in per unit, in a frame that turns at the nominal frequency."""
        voltages: Complexes = self._to_bus_voltages @ self.machines.inner_voltages(state)
        voltages[~self._live] = 0.0  # a negative zero would have the angle pi
        return voltages

    def frequencies(self, state: Floats) -> tuple[Floats, Floats]:
        """Return each bus's frequency in Hz, and its rate of change (ROCOF) in Hz/s.

        They are central differences of the voltage angle a. The states at t + h and t - h come
        from a second-order Taylor series, so a switching or a fault causes no spike:

            f     = nominal + (a(t + h) - a(t - h)) / (4 pi h)
            ROCOF = (a(t + h) - 2 a(t) + a(t - h)) / (2 pi h^2)
        """
        h = _DIFFERENCE_STEP
        slope = self.machines.derivatives(state)
        second_order = h / 2 * (self.machines.derivatives(state + h * slope) - slope)
        now = np.where(self._live, self.voltages(state), 1.0)  # the angle of 0 / 1 is 0
        ahead = np.angle(self.voltages(state + h * slope + second_order) / now)
        behind = np.angle(self.voltages(state - h * slope + second_order) / now)
        frequency = self.frequency + (ahead - behind) / (4 * np.pi * h)
        rocof = (ahead + behind) / (2 * np.pi * h**2)
        return frequency, rocof

    def out_of_step(self, state: Floats) -> list[str]:
        """Return the buses of the machines that are over 180 degrees from the centre of inertia."""
        centre = self._inertias @ state[:, ANGLE] / self._inertias.sum()
        in_step = np.abs(state[:, ANGLE] - centre) <= np.pi  # false for NaN too
        return self.network.names(self.machine_buses[~in_step])

    def _power_flow(self, case: Mapping[str, Any], demand: Complexes) -> Complexes:
        """Return the bus voltages at which each machine gives its power and holds its voltage."""
        machines = rows_of(case, "machines")
        injections = -demand
        injections[self.machine_buses] += [row["p_mw"] / case["base_mva"] for row in machines]
        start = np.ones(len(demand), dtype=complex)
        start[self.machine_buses] = [row["v_set"] for row in machines]
        held = np.isin(np.arange(len(demand)), self.machine_buses)
        slack = np.array(self.network.buses) == case["slack"]
        return PowerFlow(self.network, self.closed, start, held, slack).solve(injections)

    def _units(self, case: Mapping[str, Any]) -> list[Unit]:
        """Return the machines with their controls, in equilibrium at the initial voltages."""
        voltages = self.initial_voltages
        generated = self.network.admittance(self.closed) @ voltages + self.loads * voltages
        currents = generated[self.machine_buses] / self._ratings  # on each machine's rating
        exciters = {row["bus"]: row for row in rows_of(case, "exciters")}
        stabilisers = {row["bus"]: row for row in rows_of(case, "stabilisers")}
        governors = {row["bus"]: row for row in rows_of(case, "governors")}
        return [
            build_unit(
                machine=machine,
                exciter=exciters[machine["bus"]],
                stabiliser=stabilisers.get(machine["bus"]),
                governor=governors.get(machine["bus"]),
                voltage=voltage,
                current=current,
                frequency=self.frequency,
            )
            for machine, voltage, current in zip(
                rows_of(case, "machines"), voltages[self.machine_buses], currents, strict=True
            )
        ]
