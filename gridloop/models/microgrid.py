"""The IEEE 5-bus network as a DC microgrid under droop control, in volts and amperes.

The DC microgrid paper (see docs/reference/references.md) gives the lines but not its state-space
model, so this one is derived from the circuit. Each line is a series R-L branch. Each bus has a
capacitor and a converter, whose current loop follows a PI controller on the drooped voltage:

    L di_line/dt = v_from - v_to - R i_line
    C dv/dt = i_converter - i_load - (the currents that leave on the lines)
    e = vref - droop i_converter - v
    d(integral)/dt = ki e
    current_time di_converter/dt = kp e + integral - i_converter
    load_time di_load/dt = demand / 110 V - i_load

The 25 states are 5 bus voltages, 7 line currents, 5 converter currents, 5 integrals and 3 load
currents. The unknown inputs are the changes in the three demands. Each converter's no-load voltage
vref is 110 V, unless a controller sets it.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from pydantic import field_validator

from gridloop.core.arrays import Floats
from gridloop.core.errors import OptionError, suggest
from gridloop.core.options import NonNegative, Options, Positive
from gridloop.core.signals import Channel
from gridloop.models.grid.admittance import LINE_TOLERANCES
from gridloop.models.linear import Dynamics, LinearModel

VOLTS = 110.0
"""The nominal voltage, and the base of the per-unit system."""
WATTS = 10_000.0
"""The base power."""
BUSES = "12345"
"""Each character is the name of a bus."""
LOADS = {"3": 4.5, "4": 4.0, "5": 6.0}
"""The demand in kW by bus. These are the IEEE case's per-unit loads times the base power."""
LINES = {
    "1-2": (0.02, 0.06, 0.03),
    "1-3": (0.08, 0.24, 0.025),
    "2-3": (0.06, 0.25, 0.02),
    "2-4": (0.06, 0.18, 0.02),
    "2-5": (0.04, 0.12, 0.015),
    "3-4": (0.01, 0.03, 0.01),
    "4-5": (0.08, 0.24, 0.025),
}
"""The paper's Table I: resistance, reactance, and susceptance at each end, in per unit at 50 Hz."""
STATES = [
    *(f"bus.{bus}.v" for bus in BUSES),
    *(f"branch.{line}.i" for line in LINES),
    *(f"converter.{bus}.i" for bus in BUSES),
    *(f"converter.{bus}.integral" for bus in BUSES),
    *(f"load.{bus}.i" for bus in LOADS),
]
SET_POINTS = [f"converter.{bus}.vref" for bus in BUSES]

_BASE_OHMS = VOLTS**2 / WATTS
_OMEGA = 100 * math.pi  # rad/s, at which Table I gives reactances and susceptances
_TYPICAL_STEP = 2.0  # kW


class DcLine(Options):
    """A line of the DC microgrid, in per unit at 50 Hz as the paper gives it."""

    r: Positive
    """The resistance."""
    x: Positive
    """The reactance, which sets the inductance."""
    b: NonNegative
    """The susceptance at each end, which adds to the capacitance of the bus."""


_TABLE_I = {line: DcLine(r=r, x=x, b=b) for line, (r, x, b) in LINES.items()}


class MicrogridData(Options):
    """The microgrid's parameters. The paper gives none for the converters, so they are assumed."""

    capacitance: Positive = 4.7e-3
    """The capacitance at each bus, in farads. That of the bus's lines is added to it."""
    kp: NonNegative = 0.5
    """The proportional gain of each converter's voltage controller, in A/V."""
    ki: Positive = 20.0
    """The integral gain of each converter's voltage controller, in A/(V s)."""
    droop: Positive = 0.3
    """How far a converter lowers its voltage for each ampere that it supplies, in ohms."""
    current_time: Positive = 0.002
    """The time constant of each converter's current loop, in seconds."""
    load_time: Positive = 0.01
    """The time constant with which a load's current follows its demand, in seconds."""
    loads_kw: dict[str, float] = {}
    """The demand at 110 V by bus, in kW. It replaces the 4.5, 4 and 6 kW of buses 3, 4 and 5."""
    process_noise: NonNegative = 0.1
    """The intensity of the white noise on each state, in V^2/s or A^2/s."""
    start_sigma: NonNegative = 5.0
    """The standard deviation of each state's initial distance from equilibrium, in V or A."""
    branches: dict[str, DcLine] = _TABLE_I
    """The seven lines by name, such as `1-2`. What is left out keeps the paper's value."""

    @field_validator("branches", mode="before")
    @classmethod
    def _completed(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        lines: dict[str, Any] = dict(_TABLE_I)
        for name, line in given.items():
            if name not in LINES:
                raise OptionError((name,), f"there is no such line. {suggest(name, LINES)}")
            lines[name] = _TABLE_I[name].model_dump() | line if isinstance(line, dict) else line
        return lines


def load_inputs(data: MicrogridData) -> Floats:
    """Return dx/dt for 1 kW of demand at each load, shape (states, loads)."""
    return np.eye(len(STATES))[:, -len(LOADS) :] * 1e3 / VOLTS / data.load_time


def set_point_inputs(data: MicrogridData) -> Floats:
    """Return dx/dt for 1 V more of each converter's vref, shape (states, converters)."""
    inputs = np.zeros((len(STATES), len(BUSES)))
    for column, bus in enumerate(BUSES):
        inputs[STATES.index(f"converter.{bus}.i"), column] = data.kp / data.current_time
        inputs[STATES.index(f"converter.{bus}.integral"), column] = data.ki
    return inputs


def signal_rows() -> dict[str, Floats]:
    """Return, by name, the row that gives each signal from the state.

    The signals are the states, then each bus's injection: its converter's current less its load's.
    """
    rows = dict(zip(STATES, np.eye(len(STATES)), strict=True))
    for bus in BUSES:
        rows[f"bus.{bus}.i"] = rows[f"converter.{bus}.i"] - rows.get(f"load.{bus}.i", 0)
    return rows


def dynamics_of(data: MicrogridData) -> Dynamics:
    """Return the module's equations as dx/dt = A x + d + w.

    Raises `OptionError` if the parameters make the microgrid unstable.
    """
    for bus in data.loads_kw:
        if bus not in LOADS:
            raise OptionError(("loads_kw", bus), f"that bus has no load. {suggest('', LOADS)}")
    rows = signal_rows()
    derivatives: dict[str, Floats] = {}  # the rows of A, by state
    drift = dict.fromkeys(STATES, 0.0)

    for line in LINES:
        derivatives[f"branch.{line}.i"] = _line_derivative(line, data.branches[line], rows)
    for bus in BUSES:
        voltage = f"bus.{bus}.v"
        current = f"converter.{bus}.i"
        integral = f"converter.{bus}.integral"
        derivatives[voltage] = _voltage_derivative(bus, rows, data)
        # The error's constant part, the nominal voltage, goes into the drift.
        error = -data.droop * rows[current] - rows[voltage]
        set_point = data.kp * error + rows[integral]
        derivatives[integral] = data.ki * error
        drift[integral] = data.ki * VOLTS
        derivatives[current] = (set_point - rows[current]) / data.current_time
        drift[current] = data.kp * VOLTS / data.current_time
    for bus in LOADS:
        derivatives[f"load.{bus}.i"] = -rows[f"load.{bus}.i"] / data.load_time

    matrix = np.array([derivatives[state] for state in STATES])
    if np.linalg.eigvals(matrix).real.max() >= 0:
        raise OptionError((), "with these gains and time constants the microgrid is unstable")
    demand = load_inputs(data) @ list((LOADS | data.loads_kw).values())
    return Dynamics(
        matrix=matrix,
        drift=demand + list(drift.values()),
        noise=np.full(len(STATES), data.process_noise),
    )


def _line_derivative(line: str, data: DcLine, rows: dict[str, Floats]) -> Floats:
    """Return the row of A for a line's current."""
    from_bus, to_bus = line.split("-")
    across = rows[f"bus.{from_bus}.v"] - rows[f"bus.{to_bus}.v"]
    inductance = data.x * _BASE_OHMS / _OMEGA
    return (across - data.r * _BASE_OHMS * rows[f"branch.{line}.i"]) / inductance


def _voltage_derivative(bus: str, rows: dict[str, Floats], data: MicrogridData) -> Floats:
    """Return the row of A for a bus's voltage."""
    outflow = np.zeros(len(STATES))
    susceptances = []
    for line in LINES:
        from_bus, to_bus = line.split("-")
        if bus in (from_bus, to_bus):
            direction = 1 if bus == from_bus else -1
            outflow += direction * rows[f"branch.{line}.i"]
            susceptances.append(data.branches[line].b)
    total_capacitance = data.capacitance + sum(susceptances) / _BASE_OHMS / _OMEGA
    return (rows[f"bus.{bus}.i"] - outflow) / total_capacitance


class MicrogridModel(LinearModel):
    """The operator's model of the DC microgrid.

    A typical step is 2 kW for an unknown input, and 1 V for a set-point.
    """

    Parameters = MicrogridData
    states = STATES
    field_tolerances = {  # all assumed
        **LINE_TOLERANCES,
        "capacitance": 0.1,
        "droop": 0.05,
        "k[pi]": 0.05,
        "current_time": 0.1,
        "load_time": 0.2,
    }

    def __init__(self, parameters: MicrogridData, channels: Sequence[Channel]) -> None:
        super().__init__(parameters, channels, signal_rows())
        self.dynamics = dynamics_of(parameters)
        self.inputs = _TYPICAL_STEP * load_inputs(parameters)
        self.set_point_inputs = dict(zip(SET_POINTS, set_point_inputs(parameters).T, strict=True))
        self.initial_covariance = parameters.start_sigma**2 * np.eye(len(STATES))
