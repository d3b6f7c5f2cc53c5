"""Synchronous machines with their exciters, stabilisers and governors.

Values are in per unit of the machine's own rating, times in seconds and angles in radians. The
parameters are named as in the tables of `plants/data/nordic.toml`, and s is the Laplace variable.

The machine's own equations, with its six states, are in `models.grid.machine_equations`.

The exciter is SEXS, the stabiliser IEEEST with the speed as its input, and the governor TGOV1:

    Efd   = k / (1 + s te) * (1 + s ta) / (1 + s tb) * (Vref - |V| + Vs)
    Vs    = kp s / (1 + s tw) * (1 + s t1) / (1 + s t2) * (1 + s t3) / (1 + s t4) * w
    valve = (Tref - w / r) / (1 + s t1)
    Tm    = (1 + s t2) / (1 + s t3) * valve

Efd, Vs and the valve position have limits. Vref and Tref are set so that the start is an
equilibrium. A controller's set-point moves Vref from there.

Apart from the network and the limits, all this is linear. So each machine's derivatives are one
constant matrix times the vector of its 13 states and 6 inputs.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from gridloop.core.arrays import Complexes, Floats
from gridloop.models.grid.machine_equations import MachineEquations

Row = Mapping[str, float]
"""The parameters of one machine or controller, by name."""

# The position of each state.
ANGLE, SPEED_DEVIATION, EQ, ED, FD, FQ = range(6)  # the machine: delta, w, eq, ed, fd, fq
LEAD_LAG, FIELD = range(6, 8)  # the exciter; FIELD is Efd
WASHOUT, LEAD_1, LEAD_2 = range(8, 11)  # the stabiliser
VALVE, TURBINE = range(11, 13)  # the governor
STATES = 13
# The inputs follow the states: id, iq, Te, |V|, Vs, and the constant 1 that carries set points.
ID, IQ, TORQUE, VOLTAGE, STABILISER_SIGNAL, ONE = range(STATES, STATES + 6)
_VARIABLES = ONE + 1

# The position of each output of `Unit.taps`.
_D_VOLTAGE, _Q_VOLTAGE, _STABILISER_SIGNAL = range(3)

_CORNER_STEPS = 4  # the parts of a step in which a limit is reached or left

_NO_STABILISER = {
    "kp": 0.0,
    "tw": 1.0,
    "t1": 1.0,
    "t2": 1.0,
    "t3": 1.0,
    "t4": 1.0,
    "vs_min": 0.0,
    "vs_max": 0.0,
}
# An infinite droop holds the torque constant.
_NO_GOVERNOR = {"r": np.inf, "t1": 1.0, "t2": 1.0, "t3": 1.0, "v_min": -np.inf, "v_max": np.inf}


@dataclass(frozen=True)
class Unit:
    """A generating unit is one machine with its controls, as a linear system with limits."""

    slopes: Floats
    """The matrix from the states and inputs to the states' derivatives, shape (13, 19)."""
    taps: Floats
    """The matrix from the states to the d and q parts of E and the unlimited Vs, shape (3, 13)."""
    lowest: Floats
    """The lower limit of each state."""
    highest: Floats
    """The upper limit of each state."""
    boost_limits: tuple[float, float]
    """The lower and upper limits of the stabiliser's signal Vs."""
    state: Floats
    """The equilibrium at which the unit starts."""


def build_unit(
    machine: Row,
    exciter: Row,
    stabiliser: Row | None,
    governor: Row | None,
    voltage: complex,
    current: complex,
    frequency: float,
) -> Unit:
    """Return a unit that is in equilibrium at this terminal voltage and current.

    Both phasors are in per unit, in the network's frame. `frequency` is the nominal one, in Hz.
    """
    stabiliser = stabiliser or _NO_STABILISER
    governor = governor or _NO_GOVERNOR
    equations = MachineEquations([""], frequency, machine)

    state = _equilibrium(equations, exciter["k"], voltage, current)
    voltage_reference = abs(voltage) + state[LEAD_LAG]
    torque_reference = state[VALVE]

    # A signal is written as its row of coefficients, and x[k] is the row of variable k alone.
    # So each equation below gives one row of the matrix.
    x = np.eye(_VARIABLES)
    slopes = np.zeros((STATES, _VARIABLES))

    def lead_lag(index: int, signal: Floats, *, lead: float = 0.0, lag: float) -> Floats:
        """Make state `index` that of the block (1 + s lead) / (1 + s lag); return its output."""
        slopes[index] = (signal - x[index]) / lag
        output: Floats = x[index] + lead * slopes[index]
        return output

    # The rotor's windings.
    windings = (x[EQ], x[ED], x[FD], x[FQ])
    slopes[[EQ, ED, FD, FQ]] = equations.winding_derivatives(windings, x[ID], x[IQ], x[FIELD])
    d_voltage, q_voltage = equations.subtransient_voltages(*windings)

    # The exciter.
    voltage_error = voltage_reference * x[ONE] - x[VOLTAGE] + x[STABILISER_SIGNAL]
    compensated = lead_lag(LEAD_LAG, voltage_error, lead=exciter["ta"], lag=exciter["tb"])
    lead_lag(FIELD, exciter["k"] * compensated, lag=exciter["te"])

    # The stabiliser. The derivative of a lag's state is the washout s / (1 + s tw).
    lead_lag(WASHOUT, x[SPEED_DEVIATION], lag=stabiliser["tw"])
    washed_out = stabiliser["kp"] * slopes[WASHOUT]
    first_stage = lead_lag(LEAD_1, washed_out, lead=stabiliser["t1"], lag=stabiliser["t2"])
    stabiliser_signal = lead_lag(LEAD_2, first_stage, lead=stabiliser["t3"], lag=stabiliser["t4"])

    # The governor and the swing equation.
    lead_lag(
        VALVE, torque_reference * x[ONE] - x[SPEED_DEVIATION] / governor["r"], lag=governor["t1"]
    )
    mechanical_torque = lead_lag(TURBINE, x[VALVE], lead=governor["t2"], lag=governor["t3"])
    slopes[SPEED_DEVIATION] = (mechanical_torque - x[TORQUE]) / (2 * machine["h"])
    slopes[ANGLE] = 2 * np.pi * frequency * x[SPEED_DEVIATION]

    lowest = np.full(STATES, -np.inf)
    lowest[FIELD] = exciter["efd_min"]
    lowest[VALVE] = governor["v_min"]
    highest = np.full(STATES, np.inf)
    highest[FIELD] = exciter["efd_max"]
    highest[VALVE] = governor["v_max"]
    return Unit(
        slopes=slopes,
        taps=np.array([d_voltage, q_voltage, stabiliser_signal])[:, :STATES],
        lowest=lowest,
        highest=highest,
        boost_limits=(stabiliser["vs_min"], stabiliser["vs_max"]),
        state=state,
    )


def _equilibrium(
    equations: MachineEquations, exciter_gain: float, voltage: complex, current: complex
) -> Floats:
    """Return the state of a unit at which all derivatives vanish."""
    machine = equations.equilibrium(voltage, current)
    state = np.zeros(STATES)
    state[:LEAD_LAG] = machine.state
    state[FIELD] = machine.efd
    state[LEAD_LAG] = machine.efd / exciter_gain
    state[[VALVE, TURBINE]] = machine.tm
    return state


class Machines:
    """All of a grid's m machines are integrated together. A state has the shape (m, 13)."""

    def __init__(self, units: list[Unit], reactance: Floats) -> None:
        """Join the units. `reactance` holds each one's subtransient reactance x2."""
        self.start: Floats = np.array([unit.state for unit in units])
        """The equilibrium."""
        self.network: Complexes = np.zeros((len(units), len(units)), dtype=complex)
        """The reduced admittance matrix Y of I = Y E, shape (m, m). The grid sets it."""
        self.reference_shifts: Floats | None = None
        """How far each exciter's Vref is above its starting value, shape (m,), if any is."""
        self._dynamics = np.array([unit.slopes for unit in units])
        self._outputs = np.array([unit.taps for unit in units])
        self._lowest = np.array([unit.lowest for unit in units])
        self._highest = np.array([unit.highest for unit in units])
        self._vs_min, self._vs_max = np.array([unit.boost_limits for unit in units]).T
        self._impedance = 1j * reactance
        # Work space for the states and inputs. The column ONE is never overwritten.
        self._variables = np.ones((len(units), _VARIABLES))

    def inner_voltages(self, state: Floats) -> Complexes:
        """Return each machine's subtransient voltage E, in the network's frame."""
        outputs = (self._outputs @ state[:, :, None])[:, :, 0]
        in_rotor_frame = outputs[:, _Q_VOLTAGE] - 1j * outputs[:, _D_VOLTAGE]
        voltages: Complexes = in_rotor_frame * np.exp(1j * state[:, ANGLE])
        return voltages

    def mechanical_torques(self, state: Floats) -> Floats:
        """Return each machine's Tm, from its row of dw/dt = (Tm - Te) / (2 h)."""
        swing = self._dynamics[:, SPEED_DEVIATION]
        torques: Floats = (swing[:, :STATES] * state).sum(axis=1) / -swing[:, TORQUE]
        return torques

    def derivatives(self, state: Floats) -> Floats:
        """Return the state's derivative with respect to time, with the network solved."""
        variables = self._variables
        variables[:, :STATES] = self._limited(state)
        outputs = (self._outputs @ variables[:, :STATES, None])[:, :, 0]
        # In each rotor's frame, with the q axis real: the d axis is then -j.
        inner = outputs[:, _Q_VOLTAGE] - 1j * outputs[:, _D_VOLTAGE]
        rotation = np.exp(1j * state[:, ANGLE])
        current = (self.network @ (inner * rotation)) / rotation
        variables[:, ID] = -current.imag
        variables[:, IQ] = current.real
        variables[:, TORQUE] = (inner * current.conj()).real
        variables[:, VOLTAGE] = np.abs(inner - self._impedance * current)
        if self.reference_shifts is not None:
            variables[:, VOLTAGE] -= self.reference_shifts  # |V| enters only as Vref - |V|
        variables[:, STABILISER_SIGNAL] = np.minimum(
            np.maximum(outputs[:, _STABILISER_SIGNAL], self._vs_min), self._vs_max
        )
        derivatives: Floats = (self._dynamics @ variables[:, :, None])[:, :, 0]
        return derivatives

    def stepped(self, state: Floats, dt: float) -> Floats:
        """Return the state `dt` seconds later, by one step of the classical Runge-Kutta method.

        The result is clipped to the limits, so a limited state does not wind up.
        """
        k1 = self.derivatives(state)
        k2 = self.derivatives(state + dt / 2 * k1)
        k3 = self.derivatives(state + dt / 2 * k2)
        k4 = self.derivatives(state + dt * k3)
        return self._limited(state + dt / 6 * (k1 + 2 * (k2 + k3) + k4))

    def stepped_finely(self, state: Floats, dt: float) -> Floats:
        """Return what `stepped` does, but divide a step in which a limit is reached or left.

        The derivatives have a corner there, at which the method loses its fourth order.
        """
        whole = self.stepped(state, dt)
        if self._limits_held(whole) == self._limits_held(state):
            return whole
        for _ in range(_CORNER_STEPS):
            state = self.stepped(state, dt / _CORNER_STEPS)
        return state

    def _limits_held(self, state: Floats) -> bytes:
        """Return a key that tells which states and stabilisers are at which limit."""
        signal = (self._outputs[:, _STABILISER_SIGNAL] * state).sum(axis=1)
        held = (state <= self._lowest, state >= self._highest)
        clipped = (signal < self._vs_min, signal > self._vs_max)
        return b"".join(mask.tobytes() for mask in (*held, *clipped))

    def _limited(self, state: Floats) -> Floats:
        limited: Floats = np.minimum(np.maximum(state, self._lowest), self._highest)
        return limited
